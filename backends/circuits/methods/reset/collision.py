"""A Lindblad jump as a brief meeting with an ancilla, which is then reset."""

import math
from functools import partial
from itertools import combinations

import numpy as np

from dqme.algebra import Coefficient, Operator
from dqme.algebra.scalars import is_number, to_plain
from dqme.backends.circuits.methods.reset.register import Register
from dqme.backends.circuits.methods.reset.splitting import Clock, Stage, evolution, words_of
from dqme.backends.circuits.synthesis.operations import Angle, Measurement, Operation
from dqme.compile.qubits.words import anticommute

_MOST_JUMP_STATES = 256  # a larger jump is not diagonalised, and is taken to the first order


class Collision:
    """A jump L as exp(−iθ(Lσ₊ + L†σ₋)) with an ancilla in |0⟩, where θ² is about γ·δt.

    Attributes:
        span: If some θ makes that exact, the s for which it is cos(sθ) = exp(−s²γδt/2); else 0.
        is_exact: Whether the gates are exact too, which needs Pauli strings that commute.
    """

    def __init__(self, register: Register, index: int, rate: Coefficient, jump: Operator) -> None:
        self._rate = rate
        self._ancilla = register.jump_ancillas[index]
        on_qubits = register.jump(index, jump)
        emission = on_qubits * register.ketbra([self._ancilla], 1, 0)
        self._energy = emission + emission.dag()
        self._words = list(words_of(on_qubits))
        self.span = _exact_span(jump)
        pairs = combinations(words_of(self._energy), 2)
        self.is_exact = bool(self.span) and not any(anticommute(*pair) for pair in pairs)

    def _theta(self, rate_times_time: float) -> float:
        exposure = max(rate_times_time, 0.0)
        if not self.span:
            return math.sqrt(exposure)
        return math.asin(math.sqrt(-math.expm1(-exposure * self.span**2))) / self.span

    def stage(self, clock: Clock, begin: float, end: float) -> Stage:
        """Return the jump at its mean rate between `begin` and `end`."""

        def gates(time: float) -> list[Operation]:
            def theta(start: float) -> float:
                return self._theta(time * clock.mean(self._rate, begin, end, start))

            def angle_of(coefficient: Coefficient, factor: float) -> Angle:
                return clock.parameter(lambda t: factor * to_plain(coefficient).real * theta(t))

            if is_number(self._rate):
                meeting = evolution(self._energy, partial(clock.angle, begin, end), theta(0))
            else:
                meeting = evolution(self._energy, angle_of, 1, is_constant=False)
            return [*meeting, Measurement(self._ancilla)]

        return Stage(self._words, gates)


def _exact_span(jump: Operator) -> float:
    """Recognise decay between two sets of levels, and dephasing between two."""
    modes = sorted({factor.mode for monomial in jump.terms for factor in monomial})
    if math.prod(mode.size for mode in modes) > _MOST_JUMP_STATES:
        return 0.0
    matrix = Operator(jump.terms).to_matrix(modes)
    size = abs(matrix).max()  # which carries the square root of a rate, in any unit
    matrix = matrix / size
    if np.allclose(matrix @ matrix, 0):
        values = np.linalg.svd(matrix, compute_uv=False)
    elif np.allclose(matrix, matrix.conj().T):
        values = np.linalg.eigvalsh(matrix)
    else:
        return 0.0
    is_extreme = np.isclose(values, values.min()) | np.isclose(values, values.max())
    return float(size * np.ptp(values)) if is_extreme.all() else 0.0
