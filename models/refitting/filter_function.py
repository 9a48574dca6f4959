"""The filter function of a system: what an error in a bath's K(z) = ∫₀^∞ C e^(izt) dt costs.

To second order in the coupling, a transition with the Bohr frequency ω₀, the squared matrix element
q² and the width Γ feels the noise at ω through q²/(|ω − ω₀| + Γ)². At z = ω + iy, K is the mean of
the noise over a stretch of length y. So an error ΔK(z) changes the state by about

    q² |ΔK| / d × min(1, y/d),    with d = |z − ω₀| + Γ.

At ω₀ that is the relative error of the rate, and far from it the error in the dressing of the
system by the bath. The weight is nowhere zero, so finer fits improve every frequency.

Some jobs feel more of the bath than that, and the largest of these weights then counts:

- `_sideband_weights`, for the transitions that the dressing makes possible;
- `_current_weights`, if a quantity of the bath is read, as far as that part of it is not too fast;
- `_edge_weights`, for a steady current through the window between the Fermi edges.

A bath is called paired if its coupling is Hermitian. Its frequencies then come as ±ω.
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
_ACROSS_A_BAND = np.linspace(-1, 1, 9)  # spreads from its middle, where noise is looked for
_DECADES = 1e3  # between two heights, over which a logarithm grows by about 40%
_CONVERGED = 1.1  # a smaller growth than this is no such logarithm
_CUTOFF_SHARE = 0.3  # of the error allowed, for the cutoff of a flat band
_SKETCH = 1e-2  # the tolerance of a contour that only measures the bath


class Run(NamedTuple):
    """What the filter function needs to know of a job.

    Attributes:
        duration: How long it lasts, which is infinite for a stationary state.
        resolution: The shortest time from its start, or from a switch, to an output.
        frequencies: Where a spectrum is wanted.
        reads_baths: Whether a quantity of a bath is read.
        counts_energy: Whether that is a heat or energy current.
        has_other_baths: Whether the system meets a bath with another correlation function too.
        is_compared: Whether a search will judge the fit by comparing answers.
        potentials: The chemical potentials of all leads.
    """

    duration: float
    resolution: float
    frequencies: Reals
    reads_baths: bool
    counts_energy: bool
    has_other_baths: bool
    is_compared: bool
    potentials: Reals


class _View(NamedTuple):
    """How the points of a contour, as rows, lie to the peaks, as columns.

    Attributes:
        distances: The distance |ω − ω₀| along the axis.
        widths: The width Γ.
        shares: The factor min(1, y/d): how much of its distance from the peak a point covers.
        rates: For each point, Re K on the axis below it, for emission and absorption together.
    """

    distances: Reals
    widths: Reals
    shares: Reals
    rates: Reals


class FilterFunction:
    """The transitions of a system, broadened by one bath, as weights for a fit of that bath.

    Args:
        source: The bath.
        transitions: The transitions that its coupling drives.
        run: What the job asks.
        ignores_shift: Whether the coupling squares to a multiple of the identity, so that a
            constant in Im K does nothing.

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
        self._transitions = transitions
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

    def _cutoff(self, tol: float) -> float:
        """Return the half width Λ to which a flat band is cut, or 0 if it stays as it is.

        Above its fastest pole, a fit of a flat band is as hot as its terminator. Between two baths
        each decade of ω carries as much energy as the next, so that part would carry heat, however
        fine the fit. A band that ends can be fitted as a whole. Its ends change an answer by about
        (E/Λ)², for the system's largest energy E.
        """
        run = self._run
        if not (self.response.is_flat and run.counts_energy and run.has_other_baths):
            return 0.0
        return float(self._bandwidth / np.sqrt(_CUTOFF_SHARE * min(tol, 1)))

    def _true_values(self, z: Complexes, cutoff: float) -> Complexes:
        """Return K, under the envelope 2L(Λ) − L(Λ/2) of two Lorentzians if there is a `cutoff`.

        One Lorentzian would renormalise a level of the width Γ by Γ/Λ. Here that cancels, and the
        envelope is still positive.
        """
        if not cutoff:
            return self.response(z)
        wide, narrow = (self.response.cut_off(z, self.centre, w) for w in (cutoff, cutoff / 2))
        return 2 * wide - narrow

    def cutoff_error(self, tol: float) -> float:
        """Return the error of the contour for `tol` itself, which no fit on it can lower."""
        return _CUTOFF_SHARE * tol if self._cutoff(tol) else 0.0

    @cached_property
    def _dressings(self) -> Reals:
        """The weight (2q)²|K′| of the quanta that a transition shakes off, as Q goes to −Q."""
        peaks = self._peaks
        step = _HEIGHT * self._reach
        low, middle, high = (self.response(peaks.frequencies + 1j * n * step) for n in (1, 2, 3))
        # A first difference would give the slope K′. The second takes out the part of it that is
        # constant, from modes far beyond the system's reach, which are never shaken off.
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
    def is_silent(self) -> bool:
        """Whether the bath has no noise at any transition, so that it may only dress the system.

        The weight of the dressing at ω₀ is q² ∫ S/(ω − ω₀)² dω/2π, the limit of q² Re K(ω₀ + iy)/y.
        Any noise at ω₀ makes it diverge, and so does the edge of an Ohmic spectrum.
        """
        frequencies, _, spreads, *_ = self._transitions
        places = np.ravel(frequencies + np.outer(_ACROSS_A_BAND, spreads))
        lowest = _ROUND_OFF * max(self._reach, self.response.scale)
        near, far = (
            self.response.rates(places + 1j * height).sum(axis=1) / height
            for height in (lowest, _DECADES * lowest)
        )
        return bool((near <= _CONVERGED * far).all())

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
        cutoff = self._cutoff(tol)
        farthest = max(self._extent(tol), _MARGIN * _FAST * cutoff)
        extent = self.centre - farthest, self.centre + farthest
        duration = self._run.duration
        grid = contour_points(self.source, self._peaks, extent, self._reach, duration, tol)
        z = np.concatenate([grid, self._peaks.resonances(_HEIGHT)])
        on_resonance = slice(len(grid), None)
        values = self._true_values(z, cutoff)

        view = self._view(z)
        weights = np.maximum(self._transition_weights(view), self._sideband_weights(view))
        slowness = _slowness(z, max(self._bandwidth, _FAST * cutoff))
        if self._run.reads_baths:
            weights = np.maximum(weights, self._current_weights(view) * slowness)
        if self.response.is_paired and not self._run.is_compared:
            # Without a search each dissipaton may cost qubits. The fast part of such a bath only
            # dresses the system, which a slower term does as well.
            weights *= slowness
        if self.is_stationary and self.source.mu is not None:
            weights = np.maximum(weights, self._edge_weights(z, view.rates, self.source.mu))
        negative = self._negative_weights(z, values - 1j * values[len(grid)].imag, view.rates, tol)
        return Contour(z, values, weights, on_resonance, np.maximum(weights, negative))

    def _view(self, z: Complexes) -> _View:
        """Return how the points lie to the peaks. Each point stands for the axis below it."""
        peaks = self._peaks
        distances = peaks.distances(z.real)
        nearest = (distances + peaks.widths).argmin(axis=1)
        heights = np.minimum(z.imag, _HEIGHT * peaks.widths[nearest])
        rates = self.response.rates(z.real + 1j * heights).sum(axis=1)
        # Within a band of transitions, the width follows the rate at each frequency.
        local_widths = peaks.strengths * rates[:, None] * (peaks.spreads > peaks.widths)
        widths = np.maximum(local_widths, peaks.widths)
        # The contour rises from a peak with the `SLOPE`. A point that high counts in full, and one
        # that is lower, for a sharp feature of the bath, covers less of the axis.
        covered = z.imag[:, None] / SLOPE
        shares = np.minimum(1, covered / (distances + widths))
        return _View(distances, widths, shares, rates)

    def _transition_weights(self, view: _View) -> Reals:
        """Return the largest q²/d × min(1, y/d) among the peaks, as at the top of this file."""
        weights = self._peaks.strengths / (view.distances + view.widths) * view.shares
        return np.asarray(weights.max(axis=1))

    def _sideband_weights(self, view: _View) -> Reals:
        """Return the largest D·q²/Γ × min(1, y/d), for the weight D of a peak's sidebands.

        A dressed system can make a transition at any frequency within its reach, by shaking off
        quanta. Such a rate competes with the one on resonance, so its error counts beside Γ. Beyond
        the reach it falls as the inverse square of the distance.
        """
        nearness = self._reach / np.maximum(view.distances, self._reach)
        weights = self._dressings * self._peaks.strengths / view.widths * nearness**2 * view.shares
        return np.asarray(weights.max(axis=1))

    def _current_weights(self, view: _View) -> Reals:
        """Return q²/E × min(1, y/d), for the energy E of the system or of the bath's heat.

        A current is linear in K itself, so its error does not fall with the distance from a peak.
        """
        energy = max(self._reach, self.source.temperature or 0)
        return np.asarray(self.strength / energy * view.shares.max(axis=1))

    def _negative_weights(
        self, z: Complexes, varying: Complexes, rates: Reals, tol: float
    ) -> Reals:
        """Return weights that make a spectrum cost `tol` where it is noticeably negative.

        That is beside the true rate there, or beside the part of K that is `varying` within reach.
        """
        is_in_reach = np.abs(z.real - self.centre) < _FAST * self._reach
        size = np.abs(varying[is_in_reach]).max()
        return np.asarray(tol / (_NEGATIVE * np.maximum(size, rates)))

    def _edge_weights(self, z: Complexes, rates: Reals, mu: float) -> Reals:
        """Return weights for the relative error of the rates in the window of a steady current.

        The window is as wide as the bias or the temperature, and the weights fall off outside it
        as a Lorentzian does.
        """
        bias = np.ptp(self._run.potentials)
        narrowest = _NARROWEST_WINDOW * self._peaks.widths.max()
        window = max(bias, self.source.temperature or 0, narrowest)
        nearness = window / (np.abs(z - mu) + window)
        largest = max(rates[nearness.argmax()], self._rates.sum(axis=1).max())
        shares = np.minimum(1, z.imag / SLOPE / window)
        return np.asarray(_EDGE_WEIGHT * nearness**2 * shares / largest)


def _slowness(z: Complexes, bandwidth: float) -> Reals:
    """Return 1 where the bath is slower than `bandwidth`, falling to 0 where it answers at once.

    A sharp feature rings however far away it is, so the height of a point says what is fast.
    """
    return np.asarray(1 / (1 + (z.imag / SLOPE / bandwidth) ** _ROLL_OFF))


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
