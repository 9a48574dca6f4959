"""What each qubit of an encoded equation holds."""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Literal

from dqme._support.memory import require_memory
from dqme.algebra import Kind, Mode, ModeLike
from dqme.algebra.modes import as_mode
from dqme.compile.qubits.codes import Binary, BosonCode, FermionCode
from dqme.compile.qubits.fermions import FermionRegister
from dqme.compile.qubits.listing import Listing

Side = Literal["left", "right"]
SIDES: tuple[Side, Side] = ("left", "right")
_BYTES_PER_STRING = 200  # a ladder operator on d levels is collected from about d² strings


class Layout(Listing):
    """The qubits of each mode, on the left (ket) and the right (bra) side of ρ̃.

    From qubit 0 up come the left side, the right side and the bosonic dissipatons, which have one
    side only. A side holds the system's spins, levels and bosons, then its fermions, then the
    fermionic dissipatons. The fermions of a side share one Jordan-Wigner string.

    Attributes:
        sizes: The number of levels of each mode.
        fermions: The position of each fermion in the string of a side.
        num_qubits: The number of qubits.
    """

    def __init__(
        self, sizes: Mapping[Mode, int], boson_code: BosonCode, fermion_code: FermionCode
    ) -> None:
        self.sizes = dict(sizes)
        self.boson_code = boson_code
        self.fermion_code = fermion_code
        modes = sorted(sizes)
        boson_levels = {sizes[mode] for mode in modes if self.code(mode) is boson_code}
        most = max(boson_levels, default=0)
        require_memory(
            _BYTES_PER_STRING * most**2, f"encoding a boson of {most:,} levels", "lower `n_max`"
        )
        self.fermions = {m: i for i, m in enumerate(m for m in modes if m.is_fermionic)}
        self.register = FermionRegister(fermion_code, len(self.fermions))
        one_sided = [mode for mode in modes if mode.kind is Kind.BOSON_DISSIPATON]
        two_sided = [m for m in modes if not m.is_dissipaton and not m.is_fermionic]
        order = [(mode, side) for side in SIDES for mode in (*two_sided, *self.fermions)]
        self._qubits: dict[tuple[Mode, Side], range] = {}
        self.num_qubits = 0
        for mode, side in order + [(mode, SIDES[0]) for mode in one_sided]:
            width = self.code(mode).num_qubits(sizes[mode])
            self._qubits[mode, side] = range(self.num_qubits, self.num_qubits + width)
            self.num_qubits += width
        for levels in boson_levels:
            if len(set(map(boson_code.word, range(levels)))) < levels:
                raise ValueError("`boson_code` must give each level a word of its own")

    def code(self, mode: Mode) -> BosonCode:
        """Return the code of a mode's levels: `boson_code` for bosons, and binary otherwise."""
        return self.boson_code if mode.kind in (Kind.BOSON, Kind.BOSON_DISSIPATON) else Binary()

    def qubits(self, mode: ModeLike, side: Side = "left") -> range:
        """Return the qubits of `mode` on `side`, the least significant first."""
        if (key := (as_mode(mode), side)) not in self._qubits:
            raise ValueError(f"the layout has no qubits for {key[0]!r} on the side {side!r}")
        return self._qubits[key]

    def fermion_offset(self, side: Side) -> int:
        """Return the first qubit of the fermions of `side`."""
        return self._qubits[next(iter(self.fermions)), side].start

    def index(self, left: Mapping[Mode, int], right: Mapping[Mode, int]) -> int:
        """Return the basis state, in Qiskit's bit order, with these levels. Others are at 0."""
        index = 0
        for (mode, side), qubits in self._qubits.items():
            level = (left if side == "left" else right).get(mode, 0)
            if not mode.is_fermionic:
                index ^= self.code(mode).word(level) << qubits.start
            elif level:
                index ^= self.register.flips(self.fermions[mode]) << self.fermion_offset(side)
        return index

    def flipped_bits(self, modes: Sequence[Mode]) -> tuple[list[int], list[int]]:
        """Return the bits that each basis state of `modes` flips, on the left and on the right."""
        vacuum = self.index({}, {})
        levels = product(*(range(self.sizes[mode]) for mode in modes))
        states = [dict(zip(modes, state, strict=True)) for state in levels]
        return (
            [self.index(state, {}) ^ vacuum for state in states],
            [self.index({}, state) ^ vacuum for state in states],
        )

    @property
    def labels(self) -> tuple[str, ...]:
        """What each qubit holds, from qubit 0 up."""
        return tuple(
            mode.name
            + ("" if mode.kind is Kind.BOSON_DISSIPATON else f" {side}")
            + (f" bit {bit}" if len(qubits) > 1 else "")
            for (mode, side), qubits in self._qubits.items()
            for bit in range(len(qubits))
        )

    def _table(self) -> list[tuple[str, ...]]:
        rows = [
            (
                f"{qubits[0]}-{qubits[-1]}" if len(qubits) > 1 else str(qubits[0]),
                mode.name,
                mode.kind.name.lower().replace("_", " "),
                side,
                str(self.sizes[mode]),
                (self.fermion_code if mode.is_fermionic else self.code(mode)).name,
            )
            for (mode, side), qubits in self._qubits.items()
        ]
        return [("qubits", "mode", "kind", "side", "levels", "code"), *rows]
