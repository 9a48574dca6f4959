"""Expectation values of an MPS, each from the sites that its operator spans."""

from collections.abc import Sequence

import numpy as np

from dqme._support.jit import Array
from dqme.algebra import Superoperator
from dqme.backends.common.observables import seen_by_vacuum
from dqme.backends.mps.chain import Chain
from dqme.backends.mps.operators import static_mpo
from dqme.backends.mps.state import TrainState


class MPSReadout:
    """The functions tr_S ⟨0|Sρ̃|0⟩ for the `numbers` S, and ⟨0|Sρ̃|0⟩ for the `matrices`.

    Attributes:
        least_quanta: The quanta that each site must hold for them.

    Raises:
        ValueError: If one of them reaches beyond `n_max`.
    """

    def __init__(
        self, chain: Chain, numbers: Sequence[Superoperator], matrices: Sequence[Superoperator]
    ) -> None:
        self._matrices = [seen_by_vacuum(matrix) for matrix in matrices]
        numbers = [seen_by_vacuum(number) for number in numbers]
        self.least_quanta = _least_quanta(chain, [*numbers, *self._matrices])
        self._covectors = []
        for number in numbers:
            span, operator = static_mpo(chain, number)
            cores = [
                part.traced(self.least_quanta[i]) for i, part in zip(span, operator, strict=True)
            ]
            self._covectors.append((span, cores))

    def __call__(self, state: TrainState) -> Array:
        """Return the numbers, and then the elements of the matrices by rows."""
        before, after = traced_sides(state)
        values = []
        for span, covectors in self._covectors:
            carried = np.outer([1, 0], before[span.start])
            for covector, core in zip(covectors, state.cores[span.start :], strict=False):
                acted = np.tensordot(carried, core[:, : covector.shape[1]], 1)
                carried = np.tensordot(covector[:, : core.shape[1]], acted, ([0, 1], [0, 1]))
            values.append(carried[-1] @ after[span.stop])
        states = (state if s.terms == {((), ()): 1} else state.acted_on(s) for s in self._matrices)
        return np.concatenate([values, *(each.reduced().ravel() for each in states)])


def traced_sides(state: TrainState) -> tuple[list[Array], list[Array]]:
    """Return for each bond the trace over all that is before it, and over all that is after it."""
    parts = zip(state.chain.sites, state.cores, state.quanta, strict=True)
    traced = [site.trace(quanta) @ core for site, core, quanta in parts]
    before = [np.ones(1)]
    after = [np.ones(1)]
    for first, last in zip(traced, reversed(traced), strict=True):
        before.append(before[-1] @ first)
        after.append(last @ after[-1])
    return before, after[::-1]


def lowest_eigenvalue(state: TrainState) -> float:
    """Return the lowest eigenvalue among the reduced states of the single modes of the system."""
    before, after = traced_sides(state)
    lowest = np.inf
    for i, site in enumerate(state.chain.sites):
        if not site.mode.is_dissipaton:
            vector = np.tensordot(before[i], state.cores[i] @ after[i + 1], 1)
            matrix = site.as_matrices(vector[None, :, None])[0, ..., 0]
            lowest = min(lowest, np.linalg.eigvalsh(matrix + matrix.conj().T)[0] / 2)
    return lowest


def _least_quanta(chain: Chain, superoperators: Sequence[Superoperator]) -> list[int]:
    least = [1] * len(chain.sites)
    for left, _ in (term for superoperator in superoperators for term in superoperator.terms):
        powers = {factor.mode: factor.q for factor in left}
        for i in {chain.positions[mode] for mode in powers}:
            if (site := chain.sites[i]).grows:
                needed = [powers.get(mode, 0) for mode, _ in site.slots]
                if any(np.greater(needed, site.tops)):
                    raise ValueError(
                        f"the auxiliary operator with {sum(needed)} quanta of {site.mode.name} is "
                        "asked for, but is cut off: raise `n_max`"
                    )
                least[i] = max(least[i], sum(needed))
    return least
