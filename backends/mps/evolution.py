"""An MPS on its way through time, and how far it can be trusted."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from math import ceil, inf, log
from typing import Any, TypeVar

import numpy as np

from dqme._support.jit import Array
from dqme.algebra import Equation, Superoperator
from dqme.algebra.sampling import find_panels
from dqme.backends.common.backend import Stride, TruncationWarning
from dqme.backends.common.inputs import dimension
from dqme.backends.mps import arithmetic
from dqme.backends.mps.chain import MOST_QUANTA
from dqme.backends.mps.readout import MPSReadout, lowest_eigenvalue
from dqme.backends.mps.state import TrainState
from dqme.backends.mps.tdvp.stepping import Stepper
from dqme.backends.mps.tdvp.sweeps import DivergenceError, Sweeper

_DEGREES_PER_STEP = 6  # of a drive's polynomial, so that no feature falls between the samples
_LARGEST_TAIL = 0.003  # which has left errors between 5e-4 and 2e-2
_MOST_DILUTION = 50  # beyond what a run was asked for
_FINEST_DILUTION = 2e9  # which leaves four digits above round-off
_UNPHYSICAL = -0.05  # an eigenvalue that no converged run comes near
_LARGEST_GROWTH = 1e100  # of the norm, whose square must not overflow

_Sweeper = TypeVar("_Sweeper", bound=Sweeper)


class MPSEvolution:
    """The evolution of `state` under `equation`, whose chain it must be on.

    Attributes:
        sensitivities: For each value, about how much a relative error of 1 in the MPS changes it.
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
        self._stepper = Stepper(equation, state.chain, state.parity)
        self._readout = MPSReadout(state.chain, numbers, matrices)
        resolution, self._dilution = _resolution(state, numbers)
        cores = arithmetic.rounded(state.cores, state.truncation.bond_dim)
        self._state = replace(state, cores=cores, resolution=resolution)
        self._sweeper: Sweeper | None = None
        self._norm = float(np.linalg.norm(self._state.cores[0]))
        self._bond_dim = self._state.rank
        self._quanta = list(state.quanta)
        self._tail = 0.0
        self._watches_sites = not matrices and state.is_density_matrix()
        self._fault = ""
        elements = len(matrices) * dimension(equation) ** 2
        sizes = [max(map(abs, map(complex, s.terms.values())), default=0) for s in numbers]
        self.sensitivities = np.array(sizes + [1.0] * elements)

    @property
    def unknowns(self) -> int:
        """How many numbers the MPS holds."""
        return sum(core.size for core in self._state.cores)

    @property
    def reached(self) -> dict[str, Any]:
        """The largest bond dimension, and the most quanta in each bosonic dissipaton, so far."""
        cutoffs = {
            mode: min(count, top)
            for site, count in zip(self._state.chain.sites, self._quanta, strict=True)
            for (mode, _), top in zip(site.slots, site.tops, strict=True)
            if site.grows
        }
        n_max = {mode.name: cutoffs[mode] for mode in sorted(cutoffs)}
        return {"rank": self._bond_dim, "n_max": n_max}

    @property
    def warning(self) -> str:
        """Why the run should not be trusted, if there is a plain reason."""
        if self._fault:
            return f"{self._fault}: raise `bond_dim` or `n_max`, or check the bath's exponentials"
        if self._state.truncation.n_max is None and self._sweeper and self._sweeper.overflows:
            return (
                f"a dissipaton has filled {MOST_QUANTA} levels: give a larger `n_max`, or check "
                "the bath's exponentials"
            )
        if self._tail > _LARGEST_TAIL:
            return TruncationWarning(
                f"the MPS has not converged at the bond dimension {self._bond_dim}, where it cuts "
                f"off singular values of {self._tail:.2g}: raise `bond_dim`, or give `tol`"
            )
        return ""

    def state(self) -> TrainState:
        """Return the state after the latest stride."""
        return self._state

    def advance(self, start: float, times: Array, rtol: float) -> Iterator[Stride]:
        """Go from `start` through `times`, keeping all whose relative weight is above `rtol`."""
        self._state = replace(self._state, time=start)
        now = float(start)
        done = 0
        drives = self._stepper.drives if times[-1] > start else []
        panels = find_panels(drives, start, float(times[-1]), times)
        while True:
            passed = int(np.searchsorted(times, now, "right")) - done
            row = self._values() if passed else self.sensitivities
            yield Stride(now, np.tile(row, (passed, 1)))
            done += passed
            if done == len(times):
                return
            panel = np.searchsorted(panels.edges, now, "right") - 1
            low, high = panels.edges[panel : panel + 2].tolist()
            degree = panels.degrees[panel]
            longest = (high - low) / ceil(degree / _DEGREES_PER_STEP) if degree else inf
            end = min(high, float(times[done]))
            try:
                sweeper = self._sweeper or self._begin(now, end, rtol)
                sweeper, now = self._stepper.step(sweeper, now, end, longest)
                self._record(sweeper, now)
            except DivergenceError:
                self._fault = f"the MPS blows up at t = {now:.6g}"
                self._state = replace(self._state, cores=[c * np.nan for c in self._state.cores])
                return

    def _values(self) -> Array:
        watches = self._watches_sites and not self._fault
        if watches and (lowest := lowest_eigenvalue(self._state)) < _UNPHYSICAL:
            when = "" if self._state.time is None else f" at t = {self._state.time:.6g}"
            self._fault = (
                f"the result leaves the physical range{when}, where the "
                f"state of one mode has the eigenvalue {lowest:.3g}"
            )
        return self._readout(self._state)

    def _begin(self, now: float, end: float, rtol: float) -> Sweeper:
        """Return a sweeper whose bonds already have room for what the first step will bring."""
        amplitudes = self._stepper.amplitudes(now, end - now)
        return self._new_sweeper(Sweeper, rtol).stepped(0, amplitudes).stepped(0, amplitudes)

    def _new_sweeper(self, kind: type[_Sweeper], rtol: float, is_complex: bool = False) -> _Sweeper:
        state = self._state
        is_real = state.chain.is_self_adjoint and not is_complex
        dtype = np.result_type(*state.cores, float if is_real else complex)
        return kind(
            self._stepper.liouvillian,
            [core.astype(dtype) for core in state.cores],
            state.quanta,
            self._readout.least_quanta,
            max(rtol / self._dilution, arithmetic.ROUND_OFF),
            state.truncation.bond_dim or inf,
        )

    def _record(self, sweeper: Sweeper, now: float | None) -> None:
        growth = float(np.linalg.norm(sweeper.cores[0])) / (self._norm or 1)
        if not growth <= _LARGEST_GROWTH:
            raise DivergenceError
        self._sweeper = sweeper
        self._state = replace(self._state, cores=sweeper.cores, quanta=sweeper.quanta, time=now)
        self._bond_dim = max(self._bond_dim, self._state.rank)
        self._tail = max(self._tail, sweeper.tail * self._dilution * max(growth, 1))
        self._quanta = list(map(max, self._quanta, sweeper.quanta))


def _resolution(state: TrainState, numbers: Sequence[Superoperator]) -> tuple[float, float]:
    """Return the dilution that a run is good for, and how much that shrinks beside its norm.

    Raises:
        ValueError: If round-off, or an earlier run, drops what the `numbers` read.
    """
    chain = state.chain
    is_odd = state.parity == -1
    needed = max(map(chain.dilution, numbers), default=1.0)
    if needed > _FINEST_DILUTION:
        most = int(log(_FINEST_DILUTION, chain.discount))
        raise ValueError(
            f"an observable of this MPS must be a product of at most {most} Pauli or "
            "fermion operators, since longer ones are lost in round-off"
        )
    if needed > _MOST_DILUTION * state.resolution:
        raise ValueError(
            "the result needs longer products of operators than the MPS has kept on its "
            "way here: give the earlier run an observable with as many operators in one product"
        )
    needed = max(needed, chain.discount ** (1 if is_odd else 2))  # currents are always resolved
    return min(needed, state.resolution), needed / chain.discount**is_odd
