"""Fermionic monomials as Pauli strings, multiplied out from OpenFermion's ladder operators.

Only ladder operators of weight 1 go through OpenFermion, which drops terms below 1e-8 and is slow
on whole operators.
"""

from functools import reduce
from itertools import compress

from dqme.compile.qubits.codes import FermionCode
from dqme.compile.qubits.words import WordSum, masks_of, multiplied, word_of_masks


class FermionRegister:
    """The qubits of `num_modes` fermions that anticommute with each other."""

    def __init__(self, code: FermionCode, num_modes: int) -> None:
        self._code = code
        self._num_modes = num_modes
        self._ladders: dict[int, tuple[WordSum, WordSum]] = {}

    def _ladder(self, index: int) -> tuple[WordSum, WordSum]:
        """Return c† and c."""
        if index not in self._ladders:
            image = self._code.annihilator(index, self._num_modes)
            lowering = {word_of_masks(*masks): weight for masks, weight in image.items()}
            raising = {word: weight.conjugate() for word, weight in lowering.items()}
            self._ladders[index] = (raising, lowering)
        return self._ladders[index]

    def flips(self, index: int) -> int:
        """Return the bits that change when mode `index` is filled."""
        raising, _ = self._ladder(index)
        return masks_of(next(iter(raising)))[0]

    def product(self, factors: list[tuple[int, int, int]]) -> WordSum:
        """Return the product of c†^p c^q over `factors`, each given as (index, p, q)."""
        ladders = [each for i, p, q in factors for each in compress(self._ladder(i), (p, q))]
        return reduce(multiplied, ladders)
