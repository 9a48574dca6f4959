"""Gates, resets and errors as quantum channels, and their fusion into few."""

from collections.abc import Iterable, Iterator, Sequence
from functools import reduce
from math import prod
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

# What a pass over a density matrix costs beside its arithmetic, in multiplications for each entry.
_PASS = 40
# The limits on the Kraus operators for an ancilla's whole life.
_MOST_ENTRIES = 2**21
_MOST_OPERATORS = 64
_SMALL_CHANNEL = 4  # qubits, on which a product of channels costs less than a call of NumPy
_NEGLIGIBLE = 1e-8  # of a Kraus operator, which acts by its square


class KrausMap(NamedTuple):
    """ρ → Σ KρK† over the `kraus` operators, from the qubits `inputs` to `outputs`.

    The first qubit is the most significant. A qubit that is only an output starts in |0⟩, and one
    that is only an input is traced out.
    """

    kraus: NDArray[np.complex128]
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]

    def then(self, other: "KrausMap") -> "KrausMap":
        """Return this channel followed by `other`."""
        extra = tuple(qubit for qubit in other.inputs if qubit not in self.outputs)
        kraus = np.kron(self.kraus, np.eye(1 << len(extra))) if extra else self.kraus
        held = self.outputs + extra
        rank, _, columns = kraus.shape
        tensor = kraus.reshape(rank, *(2,) * len(held), columns)
        places = [1 + held.index(qubit) for qubit in other.inputs]
        tensor = np.moveaxis(tensor, places, range(1, 1 + len(places)))
        kraus = other.kraus[:, None] @ tensor.reshape(rank, 1 << len(places), -1)
        kraus = kraus.reshape(len(other.kraus) * rank, -1)
        if len(other.kraus) > 1:
            _, weights, rows = np.linalg.svd(kraus, full_matrices=False)
            kraus = (weights[:, None] * rows)[weights > _NEGLIGIBLE * weights[0]]
        outputs = other.outputs + tuple(qubit for qubit in held if qubit not in other.inputs)
        return KrausMap(
            np.asarray(kraus).reshape(len(kraus), -1, columns), self.inputs + extra, outputs
        )


def costs(rank: int, rows: int, columns: int) -> tuple[float, float]:
    """The work for each entry of ρ to apply Kraus operators one by one, and as one matrix."""
    return rank * (rows * (1 + rows / columns) + _PASS / 4), rows**2


def fused(channels: Sequence[KrausMap], ancillas: int) -> list[KrausMap]:
    """Return the same sequence in fewer channels, without the qubits from `ancillas` up if it can.

    An ancilla makes ρ four times larger while it lives. So whatever happens between its first gate
    and its reset becomes one channel on the other qubits.
    """
    result: list[KrausMap] = []
    for episode in _episodes(channels, ancillas):
        for channel in [_composed(episode)] if _is_small(episode, ancillas) else episode:
            if result and _gains(result[-1], channel):
                channel = result.pop().then(channel)
            result.append(channel)
    return result


def _episodes(channels: Iterable[KrausMap], ancillas: int) -> Iterator[list[KrausMap]]:
    """Cut the sequence wherever no ancilla is alive."""
    episode: list[KrausMap] = []
    alive: set[int] = set()
    for channel in channels:
        episode.append(channel)
        alive = alive - {*channel.inputs} | {q for q in channel.outputs if q >= ancillas}
        if not alive:
            yield episode
            episode = []
    if episode:
        yield episode


def _is_small(episode: Sequence[KrausMap], ancillas: int) -> bool:
    qubits = {qubit for channel in episode for qubit in channel.outputs}
    data = sum(qubit < ancillas for qubit in qubits)
    rank = min(prod(len(channel.kraus) for channel in episode), 4**data)
    return rank <= _MOST_OPERATORS and 2 ** (data + len(qubits)) <= _MOST_ENTRIES


def _composed(episode: Sequence[KrausMap]) -> KrausMap:
    """Join neighbours first, so that the few large operators are multiplied few times."""
    runs = [episode[0]]
    for channel in episode[1:]:
        if _width(runs[-1], channel) <= _SMALL_CHANNEL:
            channel = runs.pop().then(channel)
        runs.append(channel)
    return reduce(KrausMap.then, runs)


def _width(first: KrausMap, second: KrausMap) -> int:
    """The number of qubits that two channels act on."""
    return len({*first.inputs, *first.outputs, *second.inputs, *second.outputs})


def _gains(first: KrausMap, second: KrausMap) -> bool:
    """Whether two channels are applied faster as one."""
    size = 2 ** _width(first, second)
    apart = sum(min(costs(*channel.kraus.shape)) for channel in (first, second))
    return min(costs(len(first.kraus) * len(second.kraus), size, size)) <= apart + _PASS
