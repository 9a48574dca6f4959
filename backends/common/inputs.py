"""Checks on what the solvers are given."""

from math import prod
from typing import Any

import numpy as np
import sympy as sp

from dqme._support.checks import real_number, warn
from dqme._support.jit import Array
from dqme.algebra import Equation, Superoperator
from dqme.algebra.coefficients import split_time
from dqme.backends.common.backend import State
from dqme.compile.local.factors import Cutoff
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


def dimension(equation: Equation) -> int:
    """Return the number of levels of the system."""
    return prod(mode.size for mode in equation.system_modes)


def drives(superoperator: Superoperator) -> list[sp.Expr]:
    """Return the functions of time in `superoperator`."""
    found = (f for value in superoperator.terms.values() for f in split_time(value) if f != 1)
    return list(dict.fromkeys(found))


def require_static(equation: Equation, wanted: str, cure: str = "use `solve`") -> None:
    """Raise `ValueError` if `equation` depends on the time."""
    for function in drives(equation.outline.rhs):
        raise ValueError(
            f"`equation` must not depend on the time to have {wanted}, but holds {function}; {cure}"
        )


def require_same_modes(saved: Equation, equation: Equation) -> None:
    """Raise `ValueError` unless `equation` can go on from a state of the equation `saved`."""
    differing = set(saved.modes) ^ set(equation.modes)
    if saved.baths and len(saved.baths) <= len(equation.baths):  # a new fit may add dissipatons
        differing -= set(equation.dissipatons)
    for mode in sorted(differing):
        raise ValueError(f"`rho0` must have the modes of the equation, but only one has {mode!r}")


def warn_if_other_baths(saved: Equation, equation: Equation) -> None:
    """Warn if the dissipatons of `saved` have other exponents in `equation`, or other baths."""
    keys = [bath.key for bath in equation.baths]
    is_other = any(
        (old.key != new.key and old.key in keys)
        or not all(map(np.array_equal, old.exponents, new.exponents))
        for old, new in zip(saved.baths, equation.baths, strict=False)
    )
    if is_other or _decay(saved, saved) != _decay(equation, saved):
        warn(
            "`rho0` holds correlations with baths whose order or exponents differ from the "
            "equation's, so they mean something else here; for a start without them, pass "
            "`rho0.auxiliary()`"
        )


def start_time(
    equation: Equation, rho0: object, start: float | None, times: Array | None = None
) -> float:
    """Return when a run from `rho0` begins, if its output is at `times` or else at delays.

    Drives tie a run to the clock, so a state that was saved under them goes on from its own time.
    Without drives only durations matter, and every run starts its clock at 0.
    """
    if start is not None:
        return real_number(start, "start")
    if not isinstance(rho0, State) or not rho0.time:
        return 0.0
    saved = rho0.time
    is_driven = drives(equation.outline.rhs)
    was_driven = drives(rho0.equation.rhs)
    choice = f"pass `start={saved!r}` to go on from there, or `start=0` to set the clock back"
    if is_driven and was_driven:
        if times is not None and times[0] < saved:
            raise ValueError(f"`times` must not begin before `rho0`, at t = {saved:g}: {choice}")
        return saved
    if is_driven if times is None else (is_driven or was_driven) and times[0] >= saved:
        warn(f"`rho0` was saved at t = {saved:g}, but is taken as the state at 0: {choice}")
    return 0.0


def _decay(equation: Equation, saved: Equation) -> Superoperator:
    """Return the terms −γ b†b, which tell one bath from another, for the dissipatons of `saved`."""
    shared = set(saved.dissipatons)
    return Superoperator(
        {
            (left, right): value
            for (left, right), value in equation.rhs.terms.items()
            if [(f.mode in shared, f.p, f.q) for f in left + right] == [(True, 1, 1)]
        }
    )
