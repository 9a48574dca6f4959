"""The energy that a bath has taken up, resolved in frequency."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dqme._support.checks import real_array, time_grid, warn
from dqme._support.jit import Array
from dqme._support.memory import require_memory
from dqme.algebra import Equation, StateLike, rho
from dqme.backends.common import inputs
from dqme.backends.common.backend import State
from dqme.compile.local.factors import Cutoff
from dqme.compile.truncation import Depth, Method, Truncation
from dqme.models.baths import Bath
from dqme.models.baths.quanta import exchanges
from dqme.solving.arrays import Computed
from dqme.solving.correlations import correlation
from dqme.solving.request import DEFAULT_TOL

_FEWEST_INTERVALS = 32
_MOST_INTERVALS = 1024


def absorbed_energy(
    equation: Equation,
    rho0: StateLike,
    times: ArrayLike,
    bath: Bath[Any],
    frequencies: ArrayLike,
    *,
    n_max: Cutoff = None,
    depth: Depth = None,
    tol: float = DEFAULT_TOL,
    rtol: float | None = None,
    time_limit: float | None = None,
    start: float | None = None,
    method: Method | None = None,
    rank: int | None = None,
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
        n_max: The most quanta in each bosonic dissipaton, for all or by mode.
        depth: The most dissipatons in all, as in HEOM, or a depth for each bath.
        tol: The relative error allowed to the integrals, and to the correlation functions unless
            their truncation is given.
        rtol: The error allowed to the time integration.
        time_limit: The most seconds to spend on each correlation function.
        start: The time at which the state is `rho0`, as for `solve`.
        method: `"sparse"` or `"mps"`, as for `solve`.
        rank: The largest bond dimension of a tensor train.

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
    tol = inputs.tolerance(tol, "tol")
    start = inputs.start_time(equation, rho0, start)
    spans = time_grid(times, start) - start
    ways = exchanges(own, omega)
    options = Truncation(n_max, depth, rank).limits or {"tol": tol}
    options |= {"start": start, "rtol": rtol, "time_limit": time_limit, "method": method}

    values = coarse = inherited = np.zeros((len(spans), len(omega)))
    intervals = _FEWEST_INTERVALS
    while spans[-1]:
        # An uneven grid cannot fall in step with an oscillation, and is finer in the transient.
        grid = spans[-1] * np.polyval([0.5, 0.5, 0], np.linspace(0, 1, intervals + 1))
        values, coarse, inherited = np.zeros((3, len(spans), len(omega)))
        for later, earlier, weights, shifts in ways:
            kicks = [rho, earlier]
            delays = [grid, grid]
            found = correlation(equation, later, kicks, delays, rho0=rho0, **options)
            for total, step in ((values, 1), (coarse, 2)):
                integrals = _triangles(grid[::step], found[::step, ::step], spans, shifts.ravel())
                terms = weights * integrals.reshape(-1, *shifts.shape)
                total += omega * terms.real.sum(axis=1) / np.pi
            if found.errors is not None:
                bound = _triangles(grid, found.errors, spans, np.zeros(1))
                inherited += abs(omega * bound) * abs(weights).sum(0) / np.pi
        if abs(values - coarse).max() <= tol * abs(values).max():
            break
        if intervals == _MOST_INTERVALS:
            warn(
                f"{intervals} steps in time are too few to meet `tol`; the error is about "
                f"{abs(values - coarse).max() / abs(values).max():.0e}: ask for earlier `times`"
            )
            break
        intervals *= 2
    result = values.view(Computed)
    result.errors = abs(values - coarse) + inherited
    if spans[-1]:
        result.equation = found.equation
        result.settings = found.settings
    return result


def _triangles(grid: Array, table: Array, spans: Array, omega: Array) -> Array:
    """Return ∫∫ e^(−iωτ) G(s, τ) over s + τ ≤ each span, from `table[s, τ]` of G on `grid`."""
    from scipy.interpolate import RectBivariateSpline, make_interp_spline

    sums = make_interp_spline(grid, table, k=5).antiderivative()(grid)
    parts = [RectBivariateSpline(grid, grid, part, kx=5, ky=5) for part in (sums.real, sums.imag)]
    panels = len(grid) + int(abs(omega).max() * grid[-1] / 4)
    require_memory(400 * panels * len(omega), "the Fourier integral", "ask for fewer `frequencies`")
    points, weights = np.polynomial.legendre.leggauss(8)
    nodes = np.add.outer(np.arange(panels), (points + 1) / 2).ravel() / panels
    rows = []
    for span in spans:
        delays = span * nodes
        real, imag = (part.ev(span - delays, delays) for part in parts)
        integrand = (real + 1j * imag) * np.tile(weights, panels) * span / (2 * panels)
        rows.append(np.exp(-1j * np.outer(omega, delays)) @ integrand)
    return np.array(rows)
