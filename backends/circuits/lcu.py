"""The LCU-Trotter step of arXiv:2401.17255."""

import math

from dqme.backends.circuits.angles import Angles
from dqme.backends.circuits.parts import Terms, local_parts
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
from dqme.backends.circuits.synthesis.words import X, word_of
from dqme.compile import Encoded


def lcu_step(encoded: Encoded, *, dt: float, epsilon: float, order: int) -> Step:
    """Return the step sin(ε(1 + δt·D))·exp(−iΛ₀δt), where Λ = Λ₀ + iD.

    The paper's two controlled unitaries and the basis changes around them are together
    exp(−i X ⊗ (ε(1 + δt·D) − π/2)), with X on the ancilla: a product of plain rotations.

    Args:
        encoded: The equation on qubits.
        dt: The length δt of the step.
        epsilon: The expansion parameter ε.
        order: The order of the product formula for Λ₀, 1 or 2. At first order the rotations of
            Λ₀ and D are interleaved, which saves gates and changes the step by O(δt²).

    Returns:
        One block with one ancilla. As 1 + δt·D is exp(δt·D) to first order only, the step is of
        first order unless D vanishes.

    Raises:
        ValueError: If a free symbol cannot stay free.
    """
    angles, ancilla = Angles(encoded.equation, dt), encoded.num_qubits
    on_ancilla = word_of([(ancilla, X)])
    runs = local_parts(encoded)

    def unitary(h: Terms) -> dict[int, list[Angle]]:
        return angles.of(h, dt / order)

    def dissipative(d: Terms) -> dict[int, list[Angle]]:
        return angles.of({word | on_ancilla: value for word, value in d.items()}, epsilon * dt)

    operations: list[Operation] = [Rotation(ancilla, X, 2 * epsilon - math.pi)]
    if order == 1:
        operations += rotation_network([unitary(h) | dissipative(d) for h, d in r] for r in runs)
    else:
        half = rotation_network([unitary(h) for h, _ in run] for run in runs)
        operations += [*half, *mirrored(half)]
        operations += rotation_network([dissipative(d) for _, d in run] for run in runs)
    return Step(
        blocks=blocks_of([*operations, Measurement(ancilla)], ancilla + 1),
        num_ancillas=1,
        dt=dt,
        order=1 if any(d for run in runs for _, d in run) else order,
        log_scale=math.log(math.sin(epsilon)),
        drives=angles.drives,
    )
