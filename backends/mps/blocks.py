"""An MPS in plain Fock bases and in any order, by way of which states enter and leave a chain.

All fermions share one Jordan-Wigner string, in the order of the slots.
"""

from collections.abc import Mapping, Sequence
from math import prod
from typing import NamedTuple

import numpy as np

from dqme._support.jit import Array
from dqme._support.memory import require_memory
from dqme.algebra import Kind
from dqme.backends.mps import arithmetic
from dqme.backends.mps.chain import Chain
from dqme.backends.mps.sites import Site, Slot

_NEGLIGIBLE = 1e-10  # the relative weight that a change of order may drop
_TABLE_BYTES = 112  # for each complex entry of a matrix, with its singular value decomposition


class FockBlock(NamedTuple):
    """A `core` with an axis for each of its `slots`, between those of its two bonds."""

    slots: tuple[Slot, ...]
    core: Array

    def scaled(self, scales: Mapping[Slot, complex], power: int = 1) -> "FockBlock":
        """Return the block with each quantum in a slot multiplied by that power of its scale."""
        core = self.core
        for axis, slot in enumerate(self.slots, 1):
            weights = (scales.get(slot, 1.0) ** power) ** np.arange(core.shape[axis])
            core = core * weights.reshape(-1, *[1] * (core.ndim - axis - 1))
        return FockBlock(self.slots, core)

    def discounted(self, discount: float) -> "FockBlock":
        """Return the block with each σ or c of the system divided by `discount`."""
        kind = self.slots[0][0].kind
        if discount == 1 or kind not in (Kind.SPIN, Kind.FERMION):
            return self
        identity = np.eye(2)[..., None]
        mean = np.einsum("aiib->ab", self.core)[:, None, None] * identity / 2
        weights = discount ** -(1 + identity * (kind is Kind.FERMION))
        return FockBlock(self.slots, mean + weights * (self.core - mean))


def to_blocks(chain: Chain, cores: Sequence[Array], quanta: Sequence[int]) -> list[FockBlock]:
    """Return the ρ̃ that `cores` hold, without the bases and scales of `chain`."""
    blocks = []
    for site, core, count in zip(chain.sites, cores, quanta, strict=True):
        levels = site.levels(count)
        block = np.zeros((len(core), *levels.max(axis=0) + 1, core.shape[2]), dtype=complex)
        block[:, *levels.T] = site.to_fock(core, count)
        blocks.append(FockBlock(site.slots, block).scaled(chain.scales))
    return blocks


def from_blocks(chain: Chain, blocks: Sequence[FockBlock]) -> tuple[list[Array], list[int]]:
    """Return the cores and quanta on `chain`. A dissipaton that no block holds is empty."""
    blocks = [block.scaled(chain.scales, -1) for block in blocks]
    if [block.slots for block in blocks] != [site.slots for site in chain.sites]:
        # Compression must weigh as a run does, or it would keep what the run has let go to waste.
        blocks = _regrouped([block.discounted(chain.discount) for block in blocks], chain.sites)
        blocks = [block.discounted(1 / chain.discount) for block in blocks]
    cores = []
    quanta = []
    for site, (_, block) in zip(chain.sites, blocks, strict=True):
        occupied = np.argwhere(block.any(axis=(0, -1))).sum(axis=1).max(initial=1)
        quanta.append(min(int(occupied), sum(site.tops)))
        levels = site.levels(quanta[-1])
        missing = np.maximum(levels.max(axis=0) + 1 - block.shape[1:-1], 0)
        block = np.pad(block, [(0, count) for count in (0, *missing, 0)])
        cores.append(site.from_fock(block[:, *levels.T], quanta[-1]))
    return cores, quanta


def with_one_string(blocks: Sequence[FockBlock]) -> list[FockBlock]:
    """Turn a Jordan-Wigner string for each side into one string through both.

    Each fermion of the bra takes the sign of the parity of all later sites, which the bonds carry.
    """
    cores = []
    for slots, core in blocks:
        signs = np.zeros((2, *core.shape[1:-1], 2))
        if slots[0][0].is_fermionic:
            ket, bra, later = np.indices(signs.shape[1:])
            signs[(ket + bra + later) % 2, ket, bra, later] = 1 - 2 * bra * later
        else:
            signs[0, ..., 0] = signs[1, ..., 1] = 1
        doubled = np.einsum("p...q,a...b->pa...qb", signs, core)
        cores.append(doubled.reshape(2 * len(core), *core.shape[1:-1], -1))
    cores[0] = cores[0].sum(axis=0, keepdims=True)
    cores[-1] = cores[-1][..., :1]
    return [FockBlock(block.slots, core) for block, core in zip(blocks, cores, strict=True)]


def _regrouped(blocks: Sequence[FockBlock], sites: Sequence[Site]) -> list[FockBlock]:
    """Take the blocks apart into single slots, sort those, and join them as `sites` say."""
    slots = [slot for block in blocks for slot in block.slots]
    cores = []
    for _, rest in blocks:
        while rest.ndim > 3:
            q, r = np.linalg.qr(rest.reshape(prod(rest.shape[:2]), -1))
            cores.append(q.reshape(*rest.shape[:2], -1))
            rest = r.reshape(-1, *rest.shape[2:])
        cores.append(rest)
    place = {slot: i for i, slot in enumerate(slot for site in sites for slot in site.slots)}
    absent = [slot for slot in place if slot not in slots]
    slots = slots + absent
    cores = arithmetic.rounded(cores + [np.ones((1, 1, 1))] * len(absent))
    i = 0  # a gnome sort, whose position is always next to the core with the weight
    while i < len(cores) - 1:
        pair = np.tensordot(cores[i], cores[i + 1], 1)
        is_sorted = place[slots[i]] < place[slots[i + 1]]
        if not is_sorted:
            if _anticommute(slots[i], slots[i + 1]):
                pair[:, 1:, 1:] *= -1
            pair = pair.swapaxes(1, 2)
            slots[i : i + 2] = (slots[i + 1], slots[i])
        steps_on = is_sorted or i == 0
        pair = pair if steps_on else pair.T
        q, r = arithmetic.split(pair.reshape(prod(pair.shape[:2]), -1), _NEGLIGIBLE)
        halves = [q.reshape(*pair.shape[:2], -1), r.reshape(-1, *pair.shape[2:])]
        cores[i : i + 2] = halves if steps_on else arithmetic.mirrored(halves)
        i += 1 if steps_on else -1
    joined = []
    for site in sites:
        core, *other = (cores[place[slot]] for slot in site.slots)
        joined.append(FockBlock(site.slots, np.tensordot(core, other[0], 1) if other else core))
    return joined


def _anticommute(first: Slot, second: Slot) -> bool:
    return first[0].is_fermionic and second[0].is_fermionic


def reordering_signs(levels: Mapping[Slot, Array], order: Sequence[Slot]) -> Array:
    """Return the sign of each |ket⟩⟨bra| as a Fock state with one string in that `order`.

    Its own fermions are those of the ket in the order of `levels`, then those of the bra reversed.
    """
    slots = [slot for slot in levels if not slot[1]] + [slot for slot in levels if slot[1]][::-1]
    swaps = np.zeros_like(levels[slots[0]])
    for i, first in enumerate(slots):
        for second in slots[i + 1 :]:
            if _anticommute(first, second) and order.index(first) > order.index(second):
                swaps = swaps + levels[first] * levels[second]
    return np.asarray(1 - 2 * (swaps % 2))


def from_entries(
    chain: Chain, levels: Mapping[Slot, Array], values: Array, bond_dim: int | None
) -> list[FockBlock]:
    """Return the blocks, in the order of `chain`, of the `values` at Fock states with `levels`.

    A slot without levels is empty.
    """
    groups = [site.slots for site in chain.sites]
    empty = np.zeros(len(values), dtype=np.int64)
    values = values * reordering_signs(levels, [slot for group in groups for slot in group])
    for slot, scale in chain.scales.items():
        values = values / scale ** levels.get(slot, 0)  # so that compression weighs as a run does
    # Entries that agree from some site on share a column there.
    steps = []
    columns = empty
    width = 1
    for group in reversed(groups):
        occupied = [levels.get(slot, empty) for slot in group]
        shape = [
            mode.size or int(n.max()) + 1 for (mode, _), n in zip(group, occupied, strict=True)
        ]
        own = np.ravel_multi_index([*occupied, columns], [*shape, width])
        distinct, columns = np.unique(own, return_inverse=True)
        steps.append((group, shape, distinct, width))
        width = len(distinct)
    blocks = []
    rest = np.zeros((1, width), dtype=complex)
    rest[0, columns] = values
    for group, shape, distinct, width in reversed(steps):
        require_memory(
            _TABLE_BYTES * len(rest) * prod(shape) * width, "`rho0` as an MPS", arithmetic.SMALLER
        )
        table = np.zeros((len(rest), prod(shape) * width), dtype=complex)
        table[:, distinct] = rest
        q, rest = arithmetic.split(table.reshape(-1, width), _NEGLIGIBLE, bond_dim)
        blocks.append(FockBlock(group, q.reshape(len(table), *shape, -1)).scaled(chain.scales))
    blocks[-1] = FockBlock(blocks[-1].slots, blocks[-1].core * rest[0, 0])
    return blocks
