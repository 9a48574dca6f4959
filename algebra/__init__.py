"""Modes, operators, superoperators and equations. Symbolic: this layer knows no qubits."""

from dqme.algebra.coefficients import t
from dqme.algebra.equation import Equation
from dqme.algebra.expressions import (
    Operator,
    Superoperator,
    anticommutator,
    commutator,
    dissipator,
    rho,
)
from dqme.algebra.interchange import as_operator
from dqme.algebra.modes import Boson, BosonDissipaton, Fermion, FermionDissipaton, Levels, Spin
from dqme.algebra.monomials import Factor, Kind, Mode, Monomial
from dqme.algebra.scalars import Coefficient
from dqme.algebra.sums import Sum

__all__ = [
    "Boson",
    "BosonDissipaton",
    "Coefficient",
    "Equation",
    "Factor",
    "Fermion",
    "FermionDissipaton",
    "Kind",
    "Levels",
    "Mode",
    "Monomial",
    "Operator",
    "Spin",
    "Sum",
    "Superoperator",
    "anticommutator",
    "as_operator",
    "commutator",
    "dissipator",
    "rho",
    "t",
]
