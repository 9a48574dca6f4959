"""Names for what the public functions take."""

from collections.abc import Mapping
from typing import Any, TypeAlias

from dqme.algebra.expressions import Expression, OperatorLike
from dqme.algebra.fields import BathOperator
from dqme.algebra.modes import MatrixLike

StateLike: TypeAlias = Expression[Any] | MatrixLike
"""A state of the system: an operator expression, a ket or a density matrix."""

ObservableLike: TypeAlias = OperatorLike | MatrixLike | BathOperator
"""An operator, a matrix, a quantity of a bath, or a superoperator S, read as tr ⟨0|Sρ̃|0⟩."""

Observables: TypeAlias = Mapping[str, ObservableLike]
"""Observables by name, such as `{"z": s.z}`."""
