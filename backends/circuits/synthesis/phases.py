"""The global phase of Clifford gates, which a tableau such as Qiskit's does not keep.

An amplitude of such a circuit is a sum of i^Q(x) over bits x, one for each Hadamard gate, with Q a
quadratic form modulo 4. The bits can be summed over one at a time.
"""

import math
from collections.abc import Iterable, Sequence

from dqme.compile.qubits.words import set_bits


def clifford_phase(gates: Iterable[tuple[str, Sequence[int]]], num_qubits: int) -> float:
    """The phase of ⟨0|C|0⟩ ≠ 0, for the product C of the `h s sdg cx` among `gates`."""
    form = _QuadraticForm()
    parities = [0] * num_qubits
    # ⟨0| is a sum over all outcomes after one more Hadamard gate on each qubit.
    for name, (qubit, *others) in (*gates, *(("h", (qubit,)) for qubit in range(num_qubits))):
        if name == "cx":
            parities[others[0]] ^= parities[qubit]
        elif name in ("s", "sdg"):
            form.add(parities[qubit], 1 if name == "s" else -1)
        elif name == "h":
            bit = form.new_bit()
            form.add_product(parities[qubit], bit)
            parities[qubit] = bit
    return math.remainder(form.summed() * math.pi / 4, 2 * math.pi)


class _QuadraticForm:
    """Q = Σ lᵤxᵤ + 2Σ xᵤxᵥ over linked pairs. A parity of bits is a mask, and bit 0 is always 1."""

    def __init__(self) -> None:
        self._linear = [0]
        self._links = [0]

    def new_bit(self) -> int:
        self._linear.append(0)
        self._links.append(0)
        return 1 << len(self._links) - 1

    def add(self, parity: int, factor: int) -> None:
        """Add `factor` times a parity, which is Σxᵤ − 2Σxᵤxᵥ modulo 4."""
        for bit in set_bits(parity):
            self._linear[bit] += factor
            self._links[bit] ^= (parity ^ 1 << bit) * (factor % 2)

    def add_product(self, first: int, second: int) -> None:
        """Add twice the product of two parities."""
        for one, other in ((first, second), (second, first)):
            for bit in set_bits(one):
                self._links[bit] ^= other
        self.add(first & second, 2)

    def summed(self) -> int:
        """Return the phase of Σ i^Q, in eighths of a turn."""
        eighths = 0
        for bit in range(1, len(self._links)):
            factor, linked = self._take(bit)
            if factor % 2:  # 1 ± i(−1)^p is (1 ± i)·i^(∓p)
                eighths += 2 - factor
                self.add(linked, factor - 2)
            elif (condition := linked ^ factor // 2) > 1:  # this parity must be 0
                solved = next(set_bits(condition & ~1))
                value = condition ^ 1 << solved
                factor, linked = self._take(solved)
                self.add(value, factor)
                self.add_product(value, linked)
        return eighths + 2 * self._linear[0]

    def _take(self, bit: int) -> tuple[int, int]:
        """Remove the terms that hold a bit, and return its factor and what it is linked to."""
        factor = self._linear[bit] % 4
        linked = self._links[bit]
        self._linear[bit] = self._links[bit] = 0
        for other in set_bits(linked):
            self._links[other] ^= 1 << bit
        return factor, linked
