"""The LCU-Trotter step of arXiv:2401.17255."""

import math
from dataclasses import dataclass, field, replace

from dqme._support.checks import real_number, warn, whole_number
from dqme.algebra import StateLike
from dqme.algebra.scalars import is_number, to_plain
from dqme.backends.circuits.angles import Angles
from dqme.backends.circuits.methods.parts import Terms, energy_offset, local_parts
from dqme.backends.circuits.postselected.program import PostSelectedProgram, StepMethod
from dqme.backends.circuits.step import Step
from dqme.backends.circuits.synthesis.gates import blocks_of
from dqme.backends.circuits.synthesis.network import rotation_network
from dqme.backends.circuits.synthesis.operations import (
    Angle,
    Measurement,
    Operation,
    Rotation,
    mirrored,
)
from dqme.compile import Encoded
from dqme.compile.qubits.words import X, word_of

_SMALLEST_EPSILON = 1e-8  # round-off drowns the damping of a smaller one
_LARGEST_DECAY = 0.5  # x = δt·rate, at which 1 − x is 18% below exp(−x)


def lcu_trotter(
    encoded: Encoded,
    rho0: StateLike,
    *,
    dt: float,
    steps: int,
    epsilon: float = 0.05,
    order: int = 2,
) -> PostSelectedProgram:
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

    Examples:
        >>> import dqme
        >>> s = dqme.Spin("s")
        >>> encoded = dqme.encode(dqme.embed(s.x) + 0.5 * dqme.dissipator(s.minus))
        >>> program = dqme.lcu_trotter(encoded, (1 + s.z) / 2, dt=0.01, steps=200)
        >>> result = dqme.simulate(program, observables={"z": s.z})
        >>> print(f"{result.expect['z'][-1]:.2f}, success 10^{result.log10_success:.0f}")
        -0.24, success 10^-521
    """
    epsilon = real_number(epsilon, "epsilon", "positive")
    if not _SMALLEST_EPSILON <= epsilon < math.pi / 2:  # π/2 has no damping
        raise ValueError(f"`epsilon` must be from 1e-8 to below π/2, but is {epsilon}")
    if whole_number(order, "order", 1) > 2:
        raise ValueError(f"`order` must be 1 or 2, but is {order}")
    return LinearCombination(epsilon, order).program(encoded, rho0, dt=dt, steps=steps)


@dataclass(frozen=True)
class LinearCombination(StepMethod):
    """The method of `lcu_trotter`, with its angle and the order of its product formula."""

    epsilon: float = field()
    order: int
    name = "lcu_trotter"
    note = "each LCU step succeeds with probability epsilon^2: on a device use `dilated_trotter`"

    def step(self, encoded: Encoded, dt: float, steps: int) -> tuple[Encoded, Step]:
        """Return the encoding as it is, and the step sin(ε(1 + δt·D))·exp(−iΛ₀δt) of Λ = Λ₀ + iD.

        The paper's two controlled unitaries and the basis changes around them are together
        exp(−i X ⊗ (ε(1 + δt·D) − π/2)), with X on the ancilla: a product of plain rotations.

        At first `order` the rotations of Λ₀ and D are interleaved, which saves gates and changes
        the step by O(δt²). As 1 + δt·D is exp(δt·D) to first order only, the step is of first
        order unless D vanishes.
        """
        angles = Angles(encoded.equation, dt)
        ancilla = encoded.num_qubits
        epsilon = self.epsilon
        order = self.order
        on_ancilla = word_of([(ancilla, X)])
        runs = local_parts(encoded)

        def unitary(h: Terms) -> dict[int, list[Angle]]:
            return angles.of(h, dt / order)

        def dissipative(d: Terms) -> dict[int, list[Angle]]:
            return angles.of({word | on_ancilla: c for word, c in d.items()}, epsilon * dt)

        operations: list[Operation] = [Rotation(ancilla, X, 2 * epsilon - math.pi)]
        if order == 1:
            interleaved = ([unitary(h) | dissipative(d) for h, d in run] for run in runs)
            operations += rotation_network(interleaved)
        else:
            half = rotation_network([unitary(h) for h, _ in run] for run in runs)
            operations += [*half, *mirrored(half)]
            operations += rotation_network([dissipative(d) for _, d in run] for run in runs)
        phase = angles.phase(energy_offset(encoded))
        return encoded, Step(
            blocks=blocks_of([*operations, Measurement(ancilla)], ancilla + 1, phase),
            num_ancillas=1,
            dt=dt,
            order=1 if any(d for run in runs for _, d in run) else order,
            log_scale=math.log(math.sin(epsilon)),
            drives=angles.drives,
        )

    def at(self, epsilon: float) -> StepMethod:
        """Return the method at another angle."""
        return replace(self, epsilon=epsilon)

    def warn_if_unreliable(self, program: PostSelectedProgram) -> None:
        """Warn if 1 + δt·D is far from exp(δt·D)."""
        # A string cP spreads D by 2c. The norm of D would also count states that are never reached.
        terms = program.encoded.generator.terms.items()
        dampings = [abs(to_plain(c).imag) for string, c in terms if string and is_number(c)]
        rate = 2 * max(dampings, default=0)
        if program.dt * rate > _LARGEST_DECAY:
            warn(
                f"the LCU step takes 1 + dt·D for exp(dt·D), which fails at dt = {program.dt:g} "
                f"with a rate of {rate:.3g}: use a `dt` well below {_LARGEST_DECAY / rate:.2g}, "
                "or `dilated_trotter`"
            )
