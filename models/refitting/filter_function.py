"""The filter function of a system: what an error in a bath's K(z) costs at each z.

To second order in the coupling, a transition with the Bohr frequency ω₀, the squared matrix element
q² and the width Γ feels the noise at ω through q²/(|ω − ω₀| + Γ)². At z = ω + iy, K is the mean of
the noise over a stretch of length y. So an error ΔK(z) changes the state by about

    q² |ΔK| / d × min(1, y/d),    with d = |z − ω₀| + Γ.

At ω₀ that is the relative error of the rate, and far from it the error in the dressing of the
system by the bath. The weight is nowhere zero, so ever finer fits are blind to nothing.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from dqme.models.densities.arrays import Complexes, Reals
from dqme.models.fitting.response import Response
from dqme.models.fitting.source import Source
from dqme.models.refitting.contour import SLOPE, Contour, Peaks, contour_points
from dqme.models.refitting.transitions import Transitions

# A transition feels K at about a third of its width above the axis, if it decays exponentially.
_HEIGHT = 0.3
_FAST = 3  # a part of the bath that is this much faster than the outputs has died down by e⁻³
_ROLL_OFF = 4  # the power by which such a part is then ignored, steeply but without an edge
_MARGIN = 30  # times the system's frequencies: the least that a contour extends to
# The narrowest width that is expected in a stationary state, beside the Bohr frequencies. Only the
# start of a search rests on it: a finer fit weighs every frequency more.
_NARROWEST = 1e-3
_ROUND_OFF = 1e-10  # of a frequency: a width below it cannot be told from zero
_STRONG = 0.1  # of the largest q²: a transition that takes part in setting the populations
# A level far from the Fermi edge still carries a current, by cotunnelling at the edge. Its errors
# count a tenth as much as those on resonance, since that current is the smaller one.
_EDGE_WEIGHT = 0.1
_NARROWEST_WINDOW = 0.03  # of a level's width: where a fit at zero bias and T = 0 begins
_NEGATIVE = 0.01  # of its size, from which a negative spectrum may make HEOM unstable
_SKETCH = 1e-2  # the tolerance of a contour that only measures the bath


class Run(NamedTuple):
    """What the filter function needs to know of a job.

    Attributes:
        duration: How long it lasts, which is infinite for a stationary state.
        resolution: The shortest time from its start, or from a switch, to an output.
        frequencies: Where a spectrum is wanted.
        reads_baths: Whether a quantity of a bath is read.
        counts_energy: Whether that is a heat or energy current.
        is_compared: Whether a search will judge the fit by comparing answers.
        potentials: The chemical potentials of all leads.
    """

    duration: float
    resolution: float
    frequencies: Reals
    reads_baths: bool
    counts_energy: bool
    is_compared: bool
    potentials: Reals


class FilterFunction:
    """The transitions of a system, broadened by one bath, as weights for a fit of that bath.

    Args:
        source: The bath.
        transitions: The transitions that its coupling drives.
        run: What the job asks.
        ignores_shift: Whether Q² is a number, so that a constant in Im K does nothing.

    Attributes:
        centre: The frequency about which the system trades energy with the bath.
    """

    def __init__(
        self, source: Source, transitions: Transitions, run: Run, ignores_shift: bool
    ) -> None:
        self.source = source
        self.response = source.response
        self.ignores_shift = ignores_shift
        self.is_stationary = run.duration == np.inf
        self._contours: dict[float, Contour] = {}

        frequencies = transitions.frequencies
        self.centre = transitions.centre
        edges = [] if source.mu is None else [source.mu]
        span = np.abs(np.append(frequencies, edges) - self.centre).max() + transitions.spreads.max()
        # No fit can tell a shorter time from none at all.
        instant = _ROUND_OFF / max(span, self.response.scale)
        run = run._replace(
            duration=max(run.duration, instant), resolution=max(run.resolution, instant)
        )
        self._run = run
        widths = _lifetime_widths(self.response, transitions, span, run.duration)
        if transitions.are_sidebands:
            widths = np.maximum(widths, widths[transitions.strengths.argmax()])
        if run.is_compared and edges and span:
            # A level that the golden rule leaves sharp, as at a band edge, is broadened in fourth
            # order. Where it is not, the search sees that the answer still changes.
            shifts = self.response(frequencies + 1j * widths).sum(axis=1).imag
            widths = np.maximum(
                widths, np.minimum((transitions.strengths * shifts) ** 2 / span, span)
            )
        self._rates = self.response.rates(frequencies + 1j * _HEIGHT * widths)
        self._strengths = transitions.strengths
        peaks = Peaks(frequencies, transitions.strengths, transitions.spreads, widths)
        if self.response.is_paired:
            peaks = _with_central_peak(self.response, peaks, span, run.duration)
        self._peaks = peaks
        self._reach = float(span + widths.max())

    @property
    def strength(self) -> float:
        """The largest squared matrix element of the coupling."""
        return float(self._strengths.max())

    @cached_property
    def _bandwidth(self) -> float:
        """The frequency above which the bath answers at once, as far as the outputs can tell."""
        run = self._run
        # A spectrum at a frequency far from all transitions looks at times that short.
        detunings = np.abs(np.subtract.outer(run.frequencies, self._peaks.frequencies)).min(axis=1)
        fastest = max(self._reach, 1 / run.resolution, *detunings)
        if run.counts_energy:  # to which all frequencies contribute
            fastest = max(fastest, self.response.scale)
        return _FAST * fastest

    @cached_property
    def _dressings(self) -> Reals:
        """The weight (2q)²|K′| of the quanta that a transition shakes off, as Q goes to −Q."""
        peaks = self._peaks
        step = _HEIGHT * self._reach
        low, middle, high = (self.response(peaks.frequencies + 1j * n * step) for n in (1, 2, 3))
        # The slope of K, less that of the modes far beyond the system's reach, which is constant.
        slopes = np.abs(high - 2 * middle + low).max(axis=1) / (_HEIGHT * step)
        dressings = np.minimum(4 * peaks.strengths * slopes, 1)
        is_dephasing = self.response.is_paired & (np.abs(peaks.frequencies) <= peaks.spreads)
        return np.where(is_dephasing, 0, dressings)

    @cached_property
    def octaves(self) -> tuple[Reals, Reals]:
        """Rates γ an octave apart, and the change of K from iγ to 2iγ above the centre."""
        slowest = self._peaks.widths.min() * _HEIGHT
        places, scales = self.response.features
        fastest = _MARGIN * max(self._reach, (np.abs(places - self.centre) + scales).max())
        rates = slowest * 2.0 ** np.arange(np.log2(fastest / slowest) + 2)
        values = self.response(self.centre + 1j * rates)
        return rates[:-1], np.abs(np.diff(values, axis=0)).max(axis=1)

    def _extent(self, tol: float) -> float:
        """Return the distance from the centre beyond which no part of the bath matters to `tol`."""
        rates, changes = self.octaves
        matters = _MARGIN * self.strength * changes / rates > tol
        nearby = self._bandwidth if self._run.reads_baths else self._reach
        return max(_MARGIN * nearby, rates[matters].max(initial=0))

    @property
    def least_population(self) -> float:
        """About the smallest population that the fit must get right to a relative error.

        A search sees by itself how small the quantities are that it is asked for.
        """
        if not self.is_stationary or self._run.is_compared:
            return 1.0
        uphill = self._rates.min(axis=1) / (self._rates.sum(axis=1) + np.finfo(float).tiny)
        return float(uphill[self._strengths >= _STRONG * self.strength].min())

    @cached_property
    def effect(self) -> float:
        """About how far the bath moves the state, which is 1 for a run that is long enough."""
        contour = self.sketch
        # The shift of the levels is left out, since it alone moves no population.
        shift = 1j * contour.values[contour.weights.argmax()].imag
        return float(2 * np.abs(contour.weights[:, None] * (contour.values - shift)).max())

    @property
    def sketch(self) -> Contour:
        """A coarse contour, on which to measure the bath or judge given exponentials."""
        return self.contour(_SKETCH)

    def contour(self, tol: float) -> Contour:
        """Return the points and weights for a fit that is to reach `tol`."""
        if tol not in self._contours:
            self._contours[tol] = self._contour(tol)
        return self._contours[tol]

    def _contour(self, tol: float) -> Contour:
        peaks = self._peaks
        extent = self.centre - self._extent(tol), self.centre + self._extent(tol)
        grid = contour_points(self.source, peaks, extent, self._reach, self._run.duration, tol)
        resonances = peaks.resonances(_HEIGHT)
        z = np.concatenate([grid, resonances])
        values = self.response(z)
        on_resonance = slice(len(grid), None)

        # A point of the grid stands for the axis below it.
        distances = peaks.distances(np.append(grid.real, resonances.real))
        nearest = (distances + peaks.widths).argmin(axis=1)
        heights = np.minimum(z.imag, _HEIGHT * peaks.widths[nearest])
        rates = self.response.rates(z.real + 1j * heights).sum(axis=1)
        # Within a band of transitions, the width follows the rate at each frequency.
        local_widths = peaks.strengths * rates[:, None] * (peaks.spreads > peaks.widths)
        widths = np.maximum(local_widths, peaks.widths)
        # A point on the cone of a peak counts in full, and so does one on the peak itself.
        stretches = z.imag[:, None] / SLOPE
        shares = np.minimum(1, stretches / (distances + widths))
        weights = (peaks.strengths / (distances + widths) * shares).max(axis=1)
        # The dressing opens sidebands, whose rates compete with a small rate on resonance.
        nearness = self._reach / np.maximum(distances, self._reach)
        sidebands = self._dressings * peaks.strengths / widths * nearness**2 * shares
        weights = np.maximum(weights, sidebands.max(axis=1))

        # A sharp feature rings however far away it is, so the height of a point says what is fast.
        slowness = 1 / (1 + (z.imag / SLOPE / self._bandwidth) ** _ROLL_OFF)
        if self._run.reads_baths:  # a current is linear in K itself
            energy = max(self._reach, self.source.temperature or 0)
            floor = self.strength / energy * shares.max(axis=1)
            weights = np.maximum(weights, floor * slowness)
        if self.response.is_paired and not self._run.is_compared:
            # Without a search each dissipaton may cost qubits. The fast part of such a bath only
            # dresses the system, which a slower term does as well.
            weights *= slowness
        if self.is_stationary and self.source.mu is not None:
            weights = np.maximum(weights, self._edge_weights(z, rates, self.source.mu))

        in_band = np.abs(z.real - self.centre) < _FAST * self._reach
        size = np.abs(values[in_band] - 1j * values[len(grid)].imag).max()
        sign_weights = np.maximum(weights, tol / (_NEGATIVE * np.maximum(size, rates)))
        return Contour(z, values, weights, on_resonance, sign_weights)

    def _edge_weights(self, z: Complexes, rates: Reals, mu: float) -> Reals:
        """Return weights for the relative error of the rates in the window of a steady current."""
        bias = np.ptp(self._run.potentials)
        narrowest = _NARROWEST_WINDOW * self._peaks.widths.max()
        window = max(bias, self.source.temperature or 0, narrowest)
        nearness = window / (np.abs(z - mu) + window)
        largest = max(rates[nearness.argmax()], self._rates.sum(axis=1).max())
        shares = np.minimum(1, z.imag / SLOPE / window)
        return np.asarray(_EDGE_WEIGHT * nearness**2 * shares / largest)


def _lifetime_widths(
    response: Response, transitions: Transitions, span: float, duration: float
) -> Reals:
    """Solve Γ = q² Re K(ω₀ + iΓ), which is the golden rule if the coupling is weak."""
    scale = span or response.scale
    narrowest = max(_ROUND_OFF * scale, 1 / duration)
    widths = np.full(len(transitions.frequencies), scale)
    while True:
        z = transitions.frequencies + 1j * _HEIGHT * widths
        rates = np.maximum(transitions.strengths * response.rates(z).sum(axis=1), narrowest)
        if (np.abs(np.log(rates / widths)) < np.log(2)).all():  # a weight needs no more accuracy
            return np.asarray(rates)
        # The rate falls no faster than 1/Γ, so the geometric mean never overshoots.
        widths = np.sqrt(widths * rates)


def _with_central_peak(response: Response, peaks: Peaks, span: float, duration: float) -> Peaks:
    """Return the peaks of a bosonic bath, with the widths that they really have at ω = 0.

    A strong bath slows a transition down by its Franck-Condon factor e^(−W), with
    W = 2q² Re K(iω₀)/ω₀ (Silbey and Harris, J. Chem. Phys. 80, 2615 (1984)). The slower transition
    is dressed more in turn, which the square of that factor allows for. The system then feels the
    bath at that low frequency, where the golden rule does not look.
    """
    narrowest = max(1 / duration, _NARROWEST * (span or response.scale) * (duration == np.inf))
    is_moving = np.abs(peaks.frequencies) > peaks.spreads
    is_strong = is_moving & (peaks.strengths >= _STRONG**2 * peaks.strengths.max())
    if not is_strong.any():
        return peaks._replace(widths=np.maximum(peaks.widths, narrowest * ~is_moving))
    # What dephasing leaves, relaxation ends.
    relaxation = peaks.widths[is_strong].min()
    peaks = peaks._replace(widths=np.maximum(peaks.widths, relaxation * ~is_moving))

    frequencies = np.abs(peaks.frequencies[is_strong])
    strengths = peaks.strengths[is_strong]
    dressings = strengths * response.rates(1j * frequencies).sum(axis=1) / frequencies
    widths = np.maximum(frequencies * np.exp(-2 * dressings), np.minimum(frequencies, narrowest))
    widths = np.maximum(widths, 1 / duration)
    sharpest = (strengths / widths).argmax()
    central = 0, strengths[sharpest], 0, widths[sharpest]
    return Peaks(*map(np.append, peaks, central))
