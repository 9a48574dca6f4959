"""The LCU-Trotter step of arXiv:2401.17255."""

import math

from dqme.backends.circuits.angles import Angles
from dqme.backends.circuits.parts import local_parts
from dqme.backends.circuits.step import Step
from dqme.backends.circuits.synthesis.gates import blocks_of
from dqme.backends.circuits.synthesis.network import rotation_network
from dqme.backends.circuits.synthesis.operations import Measurement, Operation, Rotation, mirrored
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
    parts = local_parts(encoded)
    unitary = [angles.of(h, dt / order) for h, _ in parts]
    dissipative = [
        angles.of({word | on_ancilla: value for word, value in d.items()}, epsilon * dt)
        for _, d in parts
    ]

    operations: list[Operation] = [Rotation(ancilla, X, 2 * epsilon - math.pi)]
    if order == 1:
        operations += rotation_network(h | d for h, d in zip(unitary, dissipative, strict=True))
    else:
        half = rotation_network(unitary)
        operations += [*half, *mirrored(half), *rotation_network(dissipative)]
    return Step(
        blocks=blocks_of([*operations, Measurement(ancilla)], ancilla + 1),
        num_ancillas=1,
        dt=dt,
        order=1 if any(dissipative) else order,
        log_scale=math.log(math.sin(epsilon)),
        drives=angles.drives,
    )
