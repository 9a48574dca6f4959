"""Modes, operators, superoperators and equations. Symbolic: this layer knows no qubits."""

from dqme.algebra.coefficients import SymbolValues
from dqme.algebra.drives import drive, t
from dqme.algebra.equation import Equation
from dqme.algebra.expressions import Operator, OperatorLike, Superoperator, dissipator, rho
from dqme.algebra.fields import BathOperator
from dqme.algebra.indexed.expression import Sum
from dqme.algebra.linear import anticommutator, commutator
from dqme.algebra.matrices.arrays import MatrixLike
from dqme.algebra.matrices.functions import apply, exp
from dqme.algebra.matrices.interchange import ObservableLike, Observables, StateLike, as_operator
from dqme.algebra.modes import Boson, BosonDissipaton, Fermion, FermionDissipaton, Levels, Spin
from dqme.algebra.monomials import Factor, Kind, Mode, ModeLike, Monomial
from dqme.algebra.scalars import Coefficient, ScalarLike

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
    "apply",
    "as_operator",
    "commutator",
    "dissipator",
    "drive",
    "exp",
    "rho",
    "t",
]
