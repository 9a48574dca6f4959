"""A tensor train on its way through time: the length of its steps, and the drives."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache
from math import ceil, inf, prod, sqrt
from typing import Any

import numpy as np
import sympy as sp
from threadpoolctl import ThreadpoolController

from dqme._support.jit import Array
from dqme.algebra import Equation, Superoperator
from dqme.backends.common.backend import Stride
from dqme.backends.common.drives import evaluator, find_panels
from dqme.backends.mps import trains
from dqme.backends.mps.chain import MOST_QUANTA, Chain
from dqme.backends.mps.operators import OperatorCore, operator_train, real_part
from dqme.backends.mps.readout import TrainReadout, lowest_eigenvalue
from dqme.backends.mps.state import TrainState
from dqme.backends.mps.sweeps import DivergenceError, Sweeper
from dqme.compile.local.cutoff import cut_off
from dqme.compile.local.merging import fewest_drives
from dqme.compile.local.products import Drive, driven_products

# The fourth-order Magnus step without commutators: each sweep takes one mixture of two samples.
_NODES = 0.5 + np.array([-1, 1]) / sqrt(12)
_MIXTURES = 0.5 + np.array([[1, -1], [-1, 1]]) / sqrt(3)

_STEP_ERROR = 1  # of the train's accuracy, for each bond
_STIFFEST = 12  # the step times the largest rate, since a bond's step back amplifies what decays
_CHECK_EVERY = 12  # steps, once their length has settled
_THREADED_RANK = 200  # below it, BLAS threads cost more than they bring
_DOUBTFUL_TAIL = 0.02
_MOST_DILUTION = 50  # beyond what a run was asked for
_UNPHYSICAL = -0.05
_LARGEST_GROWTH = 1e100


class TrainEvolution:
    """The evolution of `state` under `equation`, whose chain it must be on.

    Attributes:
        sensitivities: For each value, about how much a relative error of 1 in the train changes it.
        is_complete: Always false, since every run drops what is below its `rtol`.
    """

    is_complete = False

    def __init__(
        self,
        equation: Equation,
        state: TrainState,
        numbers: Sequence[Superoperator],
        matrices: Sequence[Superoperator],
    ) -> None:
        self._drives, self._generator, rate = _generator(equation, state.chain, state.parity)
        self._readout = TrainReadout(state.chain, numbers, matrices)
        resolution, self._dilution = _resolution(state, numbers)
        cores = trains.rounded(state.cores, state.truncation.rank)
        self._state = replace(state, cores=cores, resolution=resolution)
        self._sweeper: Sweeper | None = None
        self._norm = float(np.linalg.norm(self._state.cores[0]))
        self._step, self._unchecked = 0.5 / rate if rate else inf, 0
        self._rank, self._quanta, self._tail = self._state.rank, list(state.quanta), 0.0
        self._watches_sites = not matrices and state.is_density_matrix()
        self._fault = ""
        elements = len(matrices) * prod(mode.size for mode in equation.system_modes) ** 2
        sizes = [max(map(abs, map(complex, s.terms.values())), default=0) for s in numbers]
        self.sensitivities = np.array(sizes + [1.0] * elements)

    @property
    def unknowns(self) -> int:
        """How many numbers the train holds."""
        return sum(core.size for core in self._state.cores)

    @property
    def reached(self) -> dict[str, Any]:
        """The largest rank, and the most quanta in each bosonic dissipaton, so far."""
        cutoffs = {
            mode: min(count, top)
            for site, count in zip(self._state.chain.sites, self._quanta, strict=True)
            for (mode, _), top in zip(site.slots, site.tops, strict=True)
            if site.grows
        }
        return {"rank": self._rank, "n_max": {mode.name: cutoffs[mode] for mode in sorted(cutoffs)}}

    @property
    def doubt(self) -> str:
        """Why the run should not be trusted, if there is a plain reason."""
        if self._fault:
            return f"{self._fault}: raise `rank` or `n_max`, or check the bath's exponentials"
        if self._tail > _DOUBTFUL_TAIL:
            return (
                f"the tensor train has not converged at rank {self._rank}, where it cuts off "
                f"singular values of {self._tail:.2g}: raise `rank`, or give `tol`"
            )
        if self._state.truncation.n_max is None and MOST_QUANTA in self.reached["n_max"].values():
            return f"a dissipaton has filled {MOST_QUANTA} levels: check the bath's exponentials"
        return ""

    def state(self) -> TrainState:
        """Return the state after the latest stride."""
        return self._state

    def advance(self, start: float, times: Array, rtol: float) -> Iterator[Stride]:
        """Go from `start` through `times`, keeping all whose relative weight is above `rtol`."""
        self._state, done = replace(self._state, time=start), 0
        amplitudes, now = self._amplitudes(), start
        panels = find_panels(self._drives * bool(times[-1] > start), start, float(times[-1]))
        while True:
            passed = int(np.searchsorted(times, now, "right")) - done
            row = self._values() if passed else self.sensitivities
            yield Stride(now, np.tile(row, (passed, 1)))
            if (done := done + passed) == len(times):
                return
            panel = np.searchsorted(panels.edges, now, "right") - 1
            (low, high), degree = panels.edges[panel : panel + 2], panels.degrees[panel]
            longest = (high - low) / ceil(degree / 6) if degree else inf
            try:
                with _blas().limit(limits=1 if self._rank < _THREADED_RANK else None):
                    now = self._take_step(now, min(high, times[done]), longest, amplitudes, rtol)
            except DivergenceError:
                self._fault = f"the tensor train blows up at t = {now:.6g}"
                self._state = replace(self._state, cores=[c * np.nan for c in self._state.cores])
                return

    def _values(self) -> Array:
        watches = self._watches_sites and not self._fault
        if watches and (lowest := lowest_eigenvalue(self._state)) < _UNPHYSICAL:
            self._fault = (
                f"the result leaves the physical range at t = {self._state.time:.6g}, where the "
                f"state of one mode has the eigenvalue {lowest:.3g}"
            )
        return self._readout(self._state)

    def _amplitudes(self) -> Callable[[float, float], Array]:
        """Return a function from the start and length of a step to each sweep's amplitudes."""
        if not self._drives:
            return lambda now, step: np.ones((2, 1))
        evaluate = evaluator(self._drives)

        def amplitudes(now: float, step: float) -> Array:
            values = np.ascontiguousarray(_MIXTURES @ evaluate(now + step * _NODES).T)
            return np.hstack([np.ones((2, 1)), values.view(float)])

        return amplitudes

    def _take_step(
        self,
        now: float,
        end: float,
        longest: float,
        amplitudes: Callable[[float, float], Array],
        rtol: float,
    ) -> float:
        """Take one step towards `end`, and return the new time. Drives limit it to `longest`."""
        sweeper = self._sweeper or self._begin(amplitudes(now, end - now), rtol)
        while True:
            limit = min(
                self._step, longest, _STIFFEST / sweeper.stiffness if sweeper.stiffness else inf
            )
            count = max(ceil((end - now) / limit - 1e-9), 1)
            step = (end - now) / count
            new = sweeper.stepped(step, amplitudes(now, step))
            if new.stiffness * step > 2 * _STIFFEST:
                self._step = _STIFFEST / new.stiffness
                continue
            if longest == inf and (self._unchecked or new.is_exact):
                self._unchecked = max(self._unchecked - 1, 0)
                self._step *= 3 if new.is_exact else 1
                break
            halfway = sweeper.stepped(step / 2, amplitudes(now, step / 2))
            whole, new = new, halfway.stepped(step / 2, amplitudes(now + step / 2, step / 2))
            allowed = (
                _STEP_ERROR * new.accuracy * sqrt(len(new.cores)) * np.linalg.norm(new.cores[0])
            )
            excess = trains.distance(whole.cores, new.cores) / allowed if allowed else 0
            factor = float(np.clip(0.8 * max(excess, 1e-9) ** -0.4, 0.2, 3))
            # Two halves err a third as much as the difference shows, or less.
            if excess <= 3 or step * new.stiffness < 1e-6:
                is_settled = factor < 1.3 or step < limit / 1.5 or limit < self._step
                self._step = max(step * factor, self._step if factor > 1 else 0)
                self._unchecked = _CHECK_EVERY * (is_settled and excess <= 1)
                break
            self._step = step * factor
        if not np.linalg.norm(new.cores[0]) <= _LARGEST_GROWTH * self._norm:
            raise DivergenceError
        now, self._sweeper = end if count == 1 else now + step, new
        self._state = replace(self._state, cores=new.cores, quanta=new.quanta, time=float(now))
        self._rank, self._tail = (
            max(self._rank, self._state.rank),
            max(self._tail, new.tail * self._dilution),
        )
        self._quanta = list(map(max, self._quanta, new.quanta))
        return now

    def _begin(self, amplitudes: Array, rtol: float) -> Sweeper:
        """Return a sweeper whose bonds already have room for what the first step will bring."""
        state, least = self._state, self._readout.least_quanta
        dtype = np.result_type(*state.cores, float if state.chain.is_self_adjoint else complex)
        cores, rank = [core.astype(dtype) for core in state.cores], state.truncation.rank or inf
        threshold = max(rtol / self._dilution, trains.ROUND_OFF)
        sweeper = Sweeper(self._generator, cores, state.quanta, least, threshold, rank)
        return sweeper.stepped(0, amplitudes).stepped(0, amplitudes)


def _resolution(state: TrainState, numbers: Sequence[Superoperator]) -> tuple[float, float]:
    """Return the dilution that a run is good for, and how much that shrinks beside its norm.

    Raises:
        ValueError: If an earlier run has dropped what the `numbers` read.
    """
    chain, is_odd = state.chain, state.parity == -1
    needed = max(map(chain.dilution, numbers), default=1.0)
    if needed > _MOST_DILUTION * state.resolution:
        raise ValueError(
            "the result needs longer products of operators than the tensor train has kept on its "
            "way here: give the earlier run an observable with as many operators in one product"
        )
    has_pairs = not is_odd and any(site.mode.is_fermionic for site in chain.sites)
    needed = max(needed, chain.discount ** (1 + has_pairs))  # one site is always resolved
    return min(needed, state.resolution), needed / chain.discount**is_odd


def _generator(
    equation: Equation, chain: Chain, parity: int | None
) -> tuple[list[Drive], list[OperatorCore], float]:
    """Return the drives, the train of 𝓛, and its largest coefficient.

    The amplitudes of the train are 1, Re f₁, Im f₁, Re f₂ and so on.
    """
    drives: dict[Drive, int] = {}
    terms = []
    for drive, product in fewest_drives(driven_products(cut_off(equation))):
        placed = chain.place(product, parity)
        number = 0 if drive == 1 else drives.setdefault(drive, 1 + 2 * len(drives))
        terms.append((number, placed))
        if not sp.sympify(drive).is_real:
            terms.append((number + 1, placed._replace(coefficient=1j * placed.coefficient)))
    cores = operator_train(chain.sites, terms, range(len(chain.sites)))
    rate = max((abs(term.coefficient) for _, term in terms), default=0.0)
    return list(drives), real_part(cores) if chain.is_self_adjoint else cores, rate


@cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")
