"""Modes, operators, superoperators and equations. Symbolic: this layer knows no qubits."""

from dqme.algebra.aliases import ObservableLike, Observables, StateLike
from dqme.algebra.coefficients import SymbolValues
from dqme.algebra.drives import drive, t
from dqme.algebra.equation import Equation
from dqme.algebra.expressions import (
    Operator,
    OperatorLike,
    Superoperator,
    anticommutator,
    commutator,
    dissipator,
    rho,
)
from dqme.algebra.fields import BathOperator
from dqme.algebra.interchange import as_operator
from dqme.algebra.modes import (
    Boson,
    BosonDissipaton,
    Fermion,
    FermionDissipaton,
    Levels,
    MatrixLike,
    ModeLike,
    Spin,
)
from dqme.algebra.monomials import Factor, Kind, Mode, Monomial
from dqme.algebra.scalars import Coefficient, ScalarLike
from dqme.algebra.sums import Sum

__all__ = [
    "BathOperator",
    "Boson",
    "BosonDissipaton",
    "Coefficient",
    "Equation",
    "Factor",
    "Fermion",
    "FermionDissipaton",
    "Kind",
    "Levels",
    "MatrixLike",
    "Mode",
    "ModeLike",
    "Monomial",
    "ObservableLike",
    "Observables",
    "Operator",
    "OperatorLike",
    "ScalarLike",
    "Spin",
    "StateLike",
    "Sum",
    "Superoperator",
    "SymbolValues",
    "anticommutator",
    "as_operator",
    "commutator",
    "dissipator",
    "drive",
    "rho",
    "t",
]
