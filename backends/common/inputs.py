"""Checks on what the solvers are given."""

from typing import Any

import numpy as np

from dqme._support.checks import real_number, warn
from dqme._support.jit import Array
from dqme.algebra import Equation, Superoperator
from dqme.compile.fock import HierarchyState
from dqme.compile.local.factors import Cutoff
from dqme.compile.local.space import density_matrix
from dqme.compile.qubits.encoding import Encoded


def unpack(equation: Equation | Encoded, n_max: Cutoff) -> tuple[Equation, Cutoff]:
    """Return the equation, with all its symbols bound, and its cutoff."""
    if isinstance(equation, Encoded):
        if n_max is not None and n_max != equation.n_max:
            raise ValueError(
                f"`n_max` must be that of the encoding, {equation.n_max}, but is {n_max}; "
                "pass `encoded.equation` to use another"
            )
        n_max = equation.n_max
        equation = equation.equation
    if not isinstance(equation, Equation):
        raise TypeError(
            "`equation` must be an `Equation` or come from `encode`, "
            f"but is of type {type(equation).__name__}"
        )
    equation.require_bound()
    return equation, n_max


def tolerance(value: Any, name: str) -> float:
    """Return a relative tolerance that double precision can meet."""
    number = real_number(value, name)
    if not 1e-14 <= number < 1:
        raise ValueError(f"`{name}` must be at least 1e-14 and below 1, but is {value}")
    return number


def initial_state(equation: Equation, rho0: Any) -> HierarchyState | Array:
    """Return `rho0` checked, as a state of the whole hierarchy or a matrix on the system."""
    if not isinstance(rho0, HierarchyState):
        return density_matrix(equation, rho0)
    for mode in sorted(set(rho0.equation.modes) ^ set(equation.modes)):
        raise ValueError(f"`rho0` must have the modes of the equation, but only one has {mode!r}")
    if not rho0.values.any() or not np.isfinite(rho0.values).all():
        raise ValueError("`rho0` must be finite and not zero")
    if _decay(rho0.equation) != _decay(equation):
        warn(
            "`rho0` holds correlations with baths whose exponents differ from the equation's, so "
            "they mean something else here; for a start without them, pass `rho0.auxiliary()`"
        )
    return rho0.rescaled_for(equation)


def _decay(equation: Equation) -> Superoperator:
    """Return the terms −γ b†b, which tell one bath from another."""
    return Superoperator(
        {
            (left, right): value
            for (left, right), value in equation.rhs.terms.items()
            if [(f.mode.is_dissipaton, f.p, f.q) for f in left + right] == [(True, 1, 1)]
        }
    )
