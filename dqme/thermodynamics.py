"""The energy that a bath has taken up, resolved in frequency."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from dqme._support.checks import real_array, time_grid, warn
from dqme._support.convergence import Limit, settle
from dqme._support.jit import Array
from dqme._support.memory import require_memory
from dqme.algebra import Equation, StateLike, rho
from dqme.backends.common import inputs
from dqme.backends.common.backend import State, gravest
from dqme.backends.common.physical import UnphysicalWarning
from dqme.models.baths import Bath
from dqme.models.baths.quanta import Exchange, exchanges
from dqme.solving.arrays import Computed
from dqme.solving.attempts import Attempt
from dqme.solving.job import Job, Run, run_over
from dqme.solving.options import DEFAULT_TOL, Keywords, Options, takes_options
from dqme.solving.pathways import CURE, Pathway
from dqme.solving.states.steps import FIRST_DEPTH

_INTERVALS = (32, 64, 128, 256, 512, 1024)  # of the grids in time, each of which costs a run
_SPLINE_DEGREE = 5
_GAIN = 1 / 16  # of halving the steps; a quintic spline gains 1/64 once it has resolved the data
_GAUSS_POINTS = 8  # in a panel of the Fourier integral
_RADIANS_PER_PANEL = 4  # which those points integrate to round-off
_BYTES_PER_PANEL = 400  # and frequency: the complex phases at its points, and their temporaries


@takes_options
def absorbed_energy(
    equation: Equation,
    rho0: StateLike,
    times: ArrayLike,
    bath: Bath[Any],
    frequencies: ArrayLike,
    *,
    start: float | None = None,
    **options: Unpack[Keywords],
) -> Computed:
    """Return ω·ΔN(ω, t), the energy per unit frequency that `bath` has gained since the start.

    Its integral over ω is −∫ `bath.energy_current` dt. For H_SE = L†F + F†L, and likewise for
    the other baths, the quanta gained follow exactly from the system's correlation functions:

        ΔN(ω, t) = (J(ω)/π) ∫₀^t ∫₀^t e^(−iω(t₁ − t₂)) [(1 ± n)⟨L†(t₁)L(t₂)⟩ − n⟨L(t₂)L†(t₁)⟩].

    Here n is the bath's occupation at ω, and the upper sign is for bosons. All frequencies
    together cost one two-time `correlation`, on a grid that is refined until the result settles.

    Args:
        equation: An equation from `embed`. It may be driven.
        rho0: The state of the system at the start, when it is uncorrelated with the baths.
        times: The times of the output, ascending.
        bath: One of the baths that `embed` was given.
        frequencies: The frequencies ω of the bath's modes. For a lead they are energies, not
            measured from its chemical potential.
        start: The time at which the state is `rho0`, as for `solve`.
        **options: `tol`, `rtol`, `depth`, `n_max`, `method`, `bond_dim`, `time_limit` and `remake`,
            as for `solve`. `tol` covers the integrals too, so it may come with a truncation.

    Returns:
        The values, with a row for each time and a column for each frequency. The array also has
        `errors`, `equation` and `settings`, as a `Result` does.

    Examples:
        >>> import dqme
        >>> s = dqme.Spin("s")
        >>> bath = dqme.BosonBath(s.z, [0.1 - 0.05j], [1])
        >>> dqme.absorbed_energy(dqme.embed(0, bath), [1, 0], [1], bath, [1, 2], depth=2).round(3)
        array([[0.015, 0.018]])
    """
    if not isinstance(equation, Equation):
        raise TypeError(f"`equation` must come from `embed`, but is a {type(equation).__name__}")
    if isinstance(rho0, State):
        raise ValueError(
            "`rho0` must not be a saved or steady state, which does not tell how it is correlated "
            "with each mode of the bath: run from the first start, and subtract two `times`"
        )
    own = next((b for b in equation.baths if b.key == getattr(bath, "key", None)), None)
    if own is None:
        raise ValueError(f"`bath` must be one that `embed` was given, but is {bath!r}")
    omega = real_array(frequencies, "frequencies")
    given = Options.checked(options)
    tol = given.tol or DEFAULT_TOL
    ways = exchanges(own, omega)
    operators = [operator for way in ways for operator in (way.later, way.earlier)]
    job = Job(equation, rho0, operators, replace(given, tol=None if given.has_limits else tol))
    start = inputs.start_time(equation, rho0, start)
    spans = time_grid(times, start) - start
    job.warn_of_faults((start, start + 2 * spans[-1]))
    integrals = _Integrals(ways, omega, start, spans, min(tol, DEFAULT_TOL), job.origin.is_odd)
    delays = integrals.grid(_INTERVALS[0])
    outcome = job.run(integrals.attempt, run_over(start, delays, delays), FIRST_DEPTH)

    limit, escape = outcome.attempt.result
    if escape < np.inf:
        warn(f"a correlation function leaves the physical range: {CURE}", UnphysicalWarning)
    elif not limit.error <= tol * abs(limit.values).max():
        warn(f"{_INTERVALS[-1]} steps in time are too few to meet `tol`: ask for earlier `times`")
    settings = job.settings(outcome) | ({"tol": tol} if tol < DEFAULT_TOL else {})
    result = Computed.of(outcome, settings)
    result.errors = np.full(result.shape, limit.error) + outcome.errors.get("energy", 0)
    return result


@dataclass(frozen=True)
class _Integrals:
    """The double integrals over the times from `start` to each of its `spans` later."""

    ways: list[Exchange]
    omega: Array
    start: float
    spans: Array
    tol: float
    is_odd: bool

    def grid(self, intervals: int) -> Array:
        """Return uneven times, which no oscillation falls in step with, finer in the transient."""
        even = np.linspace(0, 1, intervals + 1)
        return np.asarray(self.spans[-1] * even * (1 + even) / 2)

    def attempt(self, run: Run) -> Attempt[tuple[Limit, float]]:
        """Integrate on ever finer grids, for one fit and one truncation."""
        pathways: list[Pathway] = []
        zero = np.zeros((len(self.spans), len(self.omega)))
        limit = Limit(zero, 0.0, True)
        if self.spans[-1] and self.ways:
            approximations = self._approximations(run, pathways)
            limit = settle(approximations, _GAIN, lambda values: self.tol / 2 * abs(values).max())
        weight = sum(abs(self.omega * way.weights).sum(axis=0).max() for way in self.ways)
        noise = max((pathway.noise for pathway in pathways), default=0.0)
        return Attempt(
            result=(limit, min((pathway.escape for pathway in pathways), default=np.inf)),
            watched={"energy": limit.values},
            noise={"energy": noise * weight * self.spans[-1] ** 2 / (2 * np.pi)},
            is_complete=all(pathway.is_complete for pathway in pathways),
            unknowns=max((pathway.unknowns for pathway in pathways), default=0),
            warning=gravest(*(pathway.warning for pathway in pathways)),
        )

    def _approximations(self, run: Run, pathways: list[Pathway]) -> Iterator[Array]:
        """Yield the energies from ever finer grids, and add to the `pathways` that were run."""
        for intervals in _INTERVALS:
            grid = self.grid(intervals)
            tables = []
            for way in self.ways:
                pathway = Pathway(run, way.later, [rho, way.earlier], [grid, grid], self.is_odd)
                pathways.append(pathway)
                tables.append(pathway.values(run.state, self.start))
            if not np.isfinite(tables).all():
                yield np.full((len(self.spans), len(self.omega)), np.nan)
                return
            # The first tables hold two coarser grids as well.
            for step in (4, 2, 1) if intervals == _INTERVALS[0] else (1,):
                yield self._energies(grid[::step], [table[::step, ::step] for table in tables])
            if any(pathway.escape < np.inf for pathway in pathways):  # no grid would mend that
                return

    def _energies(self, grid: Array, tables: list[Array]) -> Array:
        energies = np.zeros((len(self.spans), len(self.omega)))
        for way, table in zip(self.ways, tables, strict=True):
            integrals = _triangles(grid, table, self.spans, way.frequencies.ravel())
            terms = way.weights * integrals.reshape(-1, *way.frequencies.shape)
            energies += self.omega * terms.real.sum(axis=1) / np.pi
        return energies


def _triangles(grid: Array, table: Array, spans: Array, omega: Array) -> Array:
    """Return ∫∫ e^(−iωτ) G(s, τ) over s + τ ≤ each span, from `table[s, τ]` of G on `grid`."""
    from scipy.interpolate import RectBivariateSpline, make_interp_spline

    sums = make_interp_spline(grid, table, k=_SPLINE_DEGREE).antiderivative()(grid)
    spline = partial(RectBivariateSpline, grid, grid, kx=_SPLINE_DEGREE, ky=_SPLINE_DEGREE)
    parts = [spline(sums.real), spline(sums.imag)]
    panels = len(grid) + int(abs(omega).max() * grid[-1] / _RADIANS_PER_PANEL)
    size = _BYTES_PER_PANEL * panels * len(omega)
    require_memory(size, "the Fourier integral", "ask for fewer `frequencies`")
    points, weights = np.polynomial.legendre.leggauss(_GAUSS_POINTS)
    fractions = np.add.outer(np.arange(panels), (points + 1) / 2).ravel() / panels
    rows = []
    for span in spans:
        delays = span * fractions
        real, imag = (part.ev(span - delays, delays) for part in parts)
        integrand = (real + 1j * imag) * np.tile(weights, panels) * span / (2 * panels)
        rows.append(np.exp(-1j * np.outer(omega, delays)) @ integrand)
    return np.array(rows)
