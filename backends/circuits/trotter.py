"""The two ways to turn an encoded equation into a program."""

import math
from typing import Any

from dqme._support.checks import real_number, warn, whole_number
from dqme.backends.circuits.dilation import dilated_step
from dqme.backends.circuits.initial import initial_state
from dqme.backends.circuits.lcu import lcu_step
from dqme.backends.circuits.program import Program
from dqme.compile import Encoded


def lcu_trotter(
    encoded: Encoded, rho0: Any, *, dt: float, steps: int, epsilon: float = 0.05, order: int = 2
) -> Program:
    """Return the LCU-Trotter circuit of arXiv:2401.17255, which has one ancilla.

    With Λ = Λ₀ + iD split into Hermitian parts, a step applies exp(−iΛ₀δt) as a product formula,
    and sin(ε(1 + δt·D)) on the ancilla reading 0. It succeeds with a probability of about ε², so
    a long run can only be simulated; `dilated_trotter` makes circuits for a device.

    Args:
        encoded: The encoded equation. Real free symbols become parameters of the circuit.
        rho0: The system's initial state: an operator expression, a ket or a density matrix.
        dt: The length δt of a step.
        steps: The number of steps.
        epsilon: The angle ε. The damping rates are off by the fraction ε²/3.
        order: The order of the product formula, 1 or 2.

    Returns:
        The program. Its repr and `resources()` give the success probability.

    Raises:
        ValueError: If `rho0` is not a state of the system, or an option is out of range.
    """
    dt, steps = _checked(encoded, dt, steps)
    epsilon = real_number(epsilon, "epsilon", "positive")
    if not 1e-8 <= epsilon < math.pi / 2:  # round-off drowns a smaller one; π/2 has no damping
        raise ValueError(f"`epsilon` must be from 1e-8 to below π/2, but is {epsilon}")
    if whole_number(order, "order", 1) > 2:
        raise ValueError(f"`order` must be 1 or 2, but is {order}")
    start = initial_state(encoded, rho0)
    step = lcu_step(encoded, dt=dt, epsilon=epsilon, order=order)
    return Program(encoded, "lcu_trotter", steps, start, step, epsilon, order)


def dilated_trotter(encoded: Encoded, rho0: Any, *, dt: float, steps: int) -> Program:
    """Return a second-order circuit that succeeds with probability e^(−2μt)·‖ρ̃(t)‖²/‖ρ̃(0)‖².

    The non-unitary part of each step is dilated in local pieces, and the dissipatons are rescaled
    to make the rate μ small. The probability does not fall as the steps get shorter.

    Args:
        encoded: The encoded equation.
        rho0: The system's initial state: an operator expression, a ket or a density matrix.
        dt: The length of a step.
        steps: The number of steps.

    Returns:
        The program. Its `encoded` has the rescaled dissipatons; observables need no change.

    Raises:
        ValueError: If `rho0` is not a state of the system, or an option is out of range.
    """
    dt, steps = _checked(encoded, dt, steps)
    start = initial_state(encoded, rho0)  # scales leave the vacuum as it is
    encoded, step = dilated_step(encoded, dt=dt, duration=dt * steps)
    return Program(encoded, "dilated_trotter", steps, start, step)


def rebuilt(program: Program, steps: int, epsilon: float | None) -> Program:
    """Return the same evolution, without amplification, in `steps` steps and at `epsilon`."""
    encoded, duration = program.encoded, program.dt * program.steps
    if epsilon is None:
        encoded, step = dilated_step(encoded, dt=duration / steps, duration=duration)
    else:
        step = lcu_step(encoded, dt=duration / steps, epsilon=epsilon, order=program._formula_order)
    return Program(
        encoded, program.method, steps, program._start, step, epsilon, program._formula_order
    )


def _checked(encoded: Encoded, dt: float, steps: int) -> tuple[float, int]:
    if not isinstance(encoded, Encoded):
        raise TypeError(
            f"`encoded` must be the result of `encode`, but is of type {type(encoded).__name__}"
        )
    dt, steps = real_number(dt, "dt", "positive"), whole_number(steps, "steps", 1)
    for fault in encoded.equation.faults(span=(0, dt * steps)):
        warn(fault)
    return dt, steps
