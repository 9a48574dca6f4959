"""Fermionic monomials as Pauli strings, multiplied out from OpenFermion's ladder operators.

Only ladder operators of weight 1 go through OpenFermion, which drops terms below 1e-8 and is slow
on whole operators. Here a string is two bit masks: x marks X and Y, z marks Z and Y.
"""

from collections.abc import Iterable

from dqme.compile.codes import FermionCode

MaskSum = dict[tuple[int, int], complex]


class FermionRegister:
    """The qubits of `num_modes` fermions that anticommute with each other."""

    def __init__(self, code: FermionCode, num_modes: int) -> None:
        self._code, self._num_modes = code, num_modes
        self._annihilators: dict[int, MaskSum] = {}

    def _annihilator(self, index: int) -> MaskSum:
        if index not in self._annihilators:
            from openfermion import FermionOperator

            image = self._code.transform(FermionOperator(((index, 0),)), self._num_modes)
            self._annihilators[index] = {
                (
                    sum([1 << qubit for qubit, letter in string if letter != "Z"]),
                    sum([1 << qubit for qubit, letter in string if letter != "X"]),
                ): complex(weight)
                for string, weight in image.terms.items()
            }
        return self._annihilators[index]

    def flips(self, index: int) -> int:
        """Return the bits that change when mode `index` is filled."""
        return next(iter(self._annihilator(index)))[0]

    def product(self, factors: Iterable[tuple[int, int, int]]) -> MaskSum:
        """Return the product of c†^p c^q over `factors`, each given as (index, p, q)."""
        result: MaskSum = {(0, 0): 1}
        for index, p, q in factors:
            annihilator = self._annihilator(index)
            if p:
                result = _multiply(result, {s: w.conjugate() for s, w in annihilator.items()})
            if q:
                result = _multiply(result, annihilator)
        return result


def _multiply(first: MaskSum, second: MaskSum) -> MaskSum:
    result: MaskSum = {}
    for (x1, z1), a in first.items():
        for (x2, z2), b in second.items():
            x, z = x1 ^ x2, z1 ^ z2
            # A string is i^(number of Ys) X^x Z^z, and Z^z1 anticommutes past X^x2.
            ys = (x1 & z1).bit_count() + (x2 & z2).bit_count() - (x & z).bit_count()
            phase = (1, 1j, -1, -1j)[(ys + 2 * (z1 & x2).bit_count()) % 4]
            result[x, z] = result.get((x, z), 0) + phase * a * b
    return {masks: weight for masks, weight in result.items() if weight}
