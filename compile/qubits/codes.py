"""Codes that put the levels of a boson, or the occupations of fermions, on qubits."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

from dqme.compile.qubits.words import masks_of, word_of_string

if TYPE_CHECKING:
    from openfermion import FermionOperator, QubitOperator

_MaskSum = dict[tuple[int, int], complex]


class BosonCode(ABC):
    """A word of bits for each level. Subclass it, and pass an instance as `boson_code`.

    Examples:
        >>> import dqme
        >>> class DomainWall(dqme.BosonCode):
        ...     def word(self, level):
        ...         return 2**level - 1
        >>> dqme.encode(dqme.embed(dqme.Boson("a", 3).n), boson_code=DomainWall()).num_qubits
        6
    """

    name: ClassVar[str] = "custom"

    @abstractmethod
    def word(self, level: int) -> int:
        """Return the bits of `level`, the mode's first qubit being the least significant."""

    def num_qubits(self, levels: int) -> int:
        """Return how many qubits hold the levels from 0 to `levels` − 1."""
        return max(self.word(level).bit_length() for level in range(levels))

    def support(self, row: int, column: int, levels: int) -> Sequence[int]:
        """Return the qubits that |row⟩⟨column| must act on to be right on every code word."""
        return range(self.num_qubits(levels))


class Binary(BosonCode):
    """The standard binary code, as in the paper."""

    name = "binary"

    def word(self, level: int) -> int:
        """Return the level itself."""
        return level


class Gray(BosonCode):
    """The Gray code, in which neighbouring levels differ in one bit."""

    name = "gray"

    def word(self, level: int) -> int:
        """Return the reflected binary word."""
        return level ^ (level >> 1)


class Unary(BosonCode):
    """One qubit for each level: more qubits, but no ladder operator acts on more than two."""

    name = "unary"

    def word(self, level: int) -> int:
        """Return the word with one bit set."""
        return 1 << level

    def support(self, row: int, column: int, levels: int) -> Sequence[int]:
        """Return the qubits of the two levels."""
        return sorted({row, column})


class FermionCode(ABC):
    """A linear map from occupations to bits, with one qubit for each mode and an all-zero vacuum.

    Subclass it, and pass an instance as `fermion_code`.

    Examples:
        >>> import dqme, openfermion
        >>> class Parity(dqme.FermionCode):
        ...     def transform(self, operator, num_modes):
        ...         code = openfermion.parity_code(num_modes)
        ...         return openfermion.binary_code_transform(operator, code)
        >>> c = dqme.Fermion("c")
        >>> encoded = dqme.encode(dqme.embed(c[0].n + c[1].n), fermion_code=Parity())
        >>> sorted(encoded.generator.terms)[1]
        ((0, 'Z'), (1, 'Z'))
    """

    name: ClassVar[str] = "custom"

    @abstractmethod
    def transform(self, operator: FermionOperator, num_modes: int) -> QubitOperator:
        """Return an OpenFermion `FermionOperator` as a `QubitOperator`."""

    def annihilator(self, index: int, num_modes: int) -> _MaskSum:
        """Return one annihilator, with each string as the masks of its X or Y, and its Z or Y."""
        from openfermion import FermionOperator

        image = self.transform(FermionOperator(((index, 0),)), num_modes)
        terms = image.terms.items()
        return {masks_of(word_of_string(string)): complex(weight) for string, weight in terms}


class JordanWigner(FermionCode):
    """The Jordan-Wigner code, as in the paper: a qubit is an occupation."""

    name = "jordan-wigner"

    def transform(self, operator: FermionOperator, num_modes: int) -> QubitOperator:
        """Apply `openfermion.jordan_wigner`."""
        from openfermion import jordan_wigner

        return jordan_wigner(operator)

    @cached_property
    def _second_of_two(self) -> _MaskSum:
        return super().annihilator(1, 2)

    def annihilator(self, index: int, num_modes: int) -> _MaskSum:
        """Stretch the image of the second of two modes, which is far faster on long strings."""
        string = (1 << index) - 1
        return {
            (x >> 1 << index, z >> 1 << index | string * (z & 1)): weight
            for (x, z), weight in self._second_of_two.items()
        }


class BravyiKitaev(FermionCode):
    """The Bravyi-Kitaev code, whose Pauli strings have a logarithmic weight."""

    name = "bravyi-kitaev"

    def transform(self, operator: FermionOperator, num_modes: int) -> QubitOperator:
        """Apply `openfermion.bravyi_kitaev`."""
        from openfermion import bravyi_kitaev

        return bravyi_kitaev(operator, n_qubits=num_modes)


BOSON_CODES: Mapping[str, BosonCode] = {code.name: code for code in (Binary(), Gray(), Unary())}
FERMION_CODES: Mapping[str, FermionCode] = {
    code.name: code for code in (JordanWigner(), BravyiKitaev())
}

_Code = TypeVar("_Code", BosonCode, FermionCode)


def find_code(code: str | _Code, known: Mapping[str, _Code], argument: str) -> _Code:
    """Return the code of that name, or `code` itself if it is one."""
    if isinstance(code, str) and code in known:
        return known[code]
    kind: Any = BosonCode if known is BOSON_CODES else FermionCode
    if isinstance(code, str) or not isinstance(code, kind):
        raise ValueError(
            f"`{argument}` must be one of {', '.join(map(repr, known))} or a `{kind.__name__}`, "
            f"but is {code!r}"
        )
    return code
