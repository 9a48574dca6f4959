"""Correlation functions ⟨A(t)B(0)⟩ from circuits, by interference on one more mode.

The probe d starts empty. It is a fermion if A and B are odd, so that every term below is even, and
the signs of the leads stay right. On the qubits (d + d†)B is a sum Σ b_j σ_j of Pauli strings, each
of which flips the probe. After the gate exp(−iπσ_j/4), the mean of A·d at the time t is −i/2 times
the term of σ_j. So ⟨A(t)B(0)⟩ = 2i Σ_j b_j ⟨A·d⟩_j, from one circuit for each string.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial, reduce
from operator import mul
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dqme.algebra import Equation, Fermion, ObservableLike, Operator, Spin, StateLike, as_operator
from dqme.algebra.expressions import Superoperator
from dqme.algebra.matrices.interchange import is_matrix
from dqme.algebra.monomials import is_odd
from dqme.algebra.scalars import is_number, to_plain
from dqme.backends.circuits.methods.reset.splitting import Clock, evolution
from dqme.backends.circuits.running.simulation import simulate
from dqme.backends.circuits.synthesis.gates import with_resets
from dqme.compile.local.space import SystemSpace
from dqme.compile.local.states import StateFactor, state_factors
from dqme.models.densities.arrays import Complexes, Reals
from dqme.models.pseudomodes.choice import checked_tol, require_equation
from dqme.resets.automatic import checked_times, design, unpolarised
from dqme.resets.program import SystemProgram
from dqme.resets.settling import SETTLING_SHARE, settling_time

_DEFAULT_TOL = 1e-2
_MOST_STATES = 256  # of an operator that is handled as a matrix
_SIGNAL = 0.5  # the entries of the state that hold the correlation function are half of it


def circuit_correlation(
    equation: Equation,
    a: ObservableLike,
    b: ObservableLike,
    times: ArrayLike,
    *,
    rho0: StateLike | None = None,
    tol: float | None = None,
    **options: Any,
) -> tuple[Complexes, Reals]:
    """Return ⟨A(t)B(0)⟩ at `times`, and its errors, from the circuits of `to_circuit`.

    Args:
        equation: The equation.
        a: A, an operator on the system.
        b: B, likewise.
        times: The delays.
        rho0: The state on which B acts. By default the circuit first reaches the steady state.
        tol: The error allowed, as a fraction of ‖A‖·‖B‖.
        options: Passed to `simulate`, such as `shots`, `noise_model` or `backend`.

    Raises:
        ValueError: If A or B is not a constant operator on the system, of one fermion parity.
    """
    require_equation(equation)
    later = _system_operator(equation, a, "a")
    earlier = _system_operator(equation, b, "b")
    outputs = checked_times(times)
    tol = _SIGNAL * checked_tol(_DEFAULT_TOL if tol is None else tol)
    is_fermionic = any(map(is_odd, earlier.terms))
    if is_fermionic != any(map(is_odd, later.terms)):
        raise ValueError("`a` and `b` must have the same fermion parity in a circuit")

    if rho0 is None:
        start = unpolarised(equation.system_modes)
        wait = settling_time(equation, start, outputs[-1], tol)
    else:
        start = state_factors(equation.outline, rho0)
        wait = 0.0
    name = max(mode.name for mode in equation.system_modes) + " probe"
    probe = Fermion(name) if is_fermionic else Spin(name).plus  # both lower level 1 to level 0
    start = [*start, StateFactor(SystemSpace(probe.modes), np.diag([1, 0j]))]
    probed = equation + Superoperator({}, probe.modes)
    kick = (probe + probe.dag()) * earlier
    signal = later * probe

    # A probe that is entangled from the start makes the check of the circuit cover the signal.
    entangled = _kicked(start, 1 + probe.dag() * earlier / _norm(earlier))
    chosen = design(probed, entangled, outputs, tol, wait)
    plan = replace(chosen.plan, start=start, links=kick + signal)
    program = chosen._replace(plan=plan).program()

    values = np.zeros(len(outputs), complex)
    variances = np.zeros(len(outputs))
    seeds = np.random.default_rng(options.get("seed"))
    for string, coefficient in program.register.pauli_sum(kick).terms.items():
        if options.get("seed") is not None:
            options["seed"] = int(seeds.integers(2**31))
        result = simulate(
            _after(program, string), observables={"x": signal}, times=outputs, **options
        )
        weight = 2j * to_plain(coefficient)
        values += weight * result.expect["x"]
        variances += abs(weight * result.errors.get("x", 0)) ** 2
    bias = math.inf if chosen.error is None else chosen.error + SETTLING_SHARE * tol * bool(wait)
    return values, np.sqrt(variances) + bias / _SIGNAL * _norm(later) * _norm(earlier)


def _system_operator(equation: Equation, value: Any, name: str) -> Operator:
    operator = as_operator(value, equation.system_modes) if is_matrix(value) else value
    if not (
        isinstance(operator, Operator)
        and set(operator.modes) <= set(equation.system_modes)
        and all(map(is_number, operator.terms.values()))
        and len(set(map(is_odd, operator.terms))) == 1
    ):
        raise ValueError(
            f"`{name}` must be one constant operator on the system, either even or odd in "
            f"fermions, for method='circuit', but is {value!r}; the other methods take any"
        )
    return operator


def _norm(operator: Operator) -> float:
    """Return the largest singular value, or a bound on it if there are many modes."""
    if math.prod(mode.size for mode in operator.modes) <= _MOST_STATES:
        return float(np.linalg.norm(operator.to_matrix(), 2))
    return sum(_norm(Operator({key: c})) for key, c in operator.terms.items())


def _kicked(start: Sequence[StateFactor], kick: Operator) -> list[StateFactor]:
    """Return the state KρK†, normalised, or `start` itself if K acts on too many modes."""
    touched = [factor for factor in start if set(factor.space.modes) & set(kick.modes)]
    space = SystemSpace(mode for factor in touched for mode in factor.space.modes)
    if math.prod(mode.size for mode in space.modes) > _MOST_STATES:
        return list(start)
    state = reduce(mul, (as_operator(factor.matrix, factor.space.modes) for factor in touched))
    matrix = kick.to_matrix(space.modes)
    kicked = matrix @ state.to_matrix(space.modes) @ matrix.conj().T
    others = [factor for factor in start if not any(factor is other for other in touched)]
    return [*others, StateFactor(space, kicked / kicked.trace())]


def _after(program: SystemProgram, string: Any) -> SystemProgram:
    """Return `program` with the gate exp(−iπσ/4) of a Pauli `string` after its preparation."""
    register = program.register
    angle_of = partial(Clock().angle, 0, 0)
    gates = evolution(register.string(*string), angle_of, math.pi / 4)
    turn = with_resets(gates, register.num_qubits)
    return replace(program, preparation=program.preparation.compose(turn))
