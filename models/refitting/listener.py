"""Where a system listens to a bath, as points z with the weight of an error of K(z) at each.

To second order, a transition of frequency ω₀ and strength q² turns an error ΔK(z) into an error
q²ΔK/(|z − ω₀| + Γ) of the state, where 1/Γ is the lifetime of the transition or the length of
the run. On the line that is the relative error of the rate. Far from it, it is the dressing of
the system by the bath.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from dqme.algebra.equation import FitRequirements
from dqme.models.densities.arrays import Complexes, Reals
from dqme.models.fitting.source import Source
from dqme.models.refitting.lines import Lines

_MOST_POINTS = 500
_GROWTH = 0.45  # of the spacing of the points, with their distance from a line or a feature
_EDGE_WEIGHT = 0.1  # of the Fermi edge beside a transition, in a stationary state


class Contour(NamedTuple):
    """The points at which a fit is judged.

    Attributes:
        z: The points, above the real axis by about half their spacing.
        values: The true K there.
        weights: What an error of K costs at each point.
        on_lines: Which of the points lie on the lines.
        sign_weights: What a negative spectrum costs on the axis below each point.
    """

    z: Complexes
    values: Complexes
    weights: Reals
    on_lines: slice
    sign_weights: Reals


class Listener:
    """The lines of a system, broadened and shifted by one bath.

    Args:
        source: The bath.
        lines: The transitions that its coupling drives.
        requirements: What the run asks.
        potentials: The chemical potentials of all leads.
        ignores_shift: Whether Q² is a number, so that a constant in Im K does nothing.
    """

    def __init__(
        self,
        source: Source,
        lines: Lines,
        requirements: FitRequirements,
        potentials: list[float],
        ignores_shift: bool,
    ) -> None:
        self.source = source
        self.ignores_shift = ignores_shift
        self.response = response = source.response
        self._duration = requirements.duration
        self.is_stationary = requirements.duration == np.inf
        self._contours: dict[float, Contour] = {}
        self.centre = source.mu or 0.0
        temperature = source.temperature or 0.0
        self._widths = widths = self._lifetime_widths(lines)
        on_line = lines.frequencies + 0.3j * widths
        shifts = response(on_line).sum(axis=1).imag
        if response.is_paired:  # the part that all levels share is in the frequencies already
            shifts -= response(1j * np.maximum(np.abs(lines.frequencies), widths)).sum(axis=1).imag
        # A shift cannot be known better than to second order, nor be larger than the frequency.
        shifts = np.minimum(2 * lines.strengths * np.abs(shifts), np.ptp([0, *lines.frequencies]))
        self.lines = lines._replace(spreads=lines.spreads + shifts)
        self._rates = response.rates(on_line)

        edge = [] if source.mu is None else [source.mu]
        reach = float(np.ptp([*lines.frequencies, *edge])) / (1 + response.is_paired)
        reach += (self.lines.spreads + widths).max()
        # A spectrum at a frequency far from the lines looks at times that short.
        detunings = np.abs(np.subtract.outer(requirements.frequencies, lines.frequencies)).min(
            axis=1
        )
        self._bandwidth = 3 * max(reach, 1 / requirements.resolution, *detunings)
        self._energy = self._edge_width = None
        if requirements.counts_energy:  # to which all frequencies contribute
            self._energy = max(reach, temperature)
            self._bandwidth = max(self._bandwidth, 3 * response.scale)
        if edge and self.is_stationary:
            self._edge_width = max(float(np.ptp(potentials)), temperature, widths.max() / 30)

    def _lifetime_widths(self, lines: Lines) -> Reals:
        """Solve Γ = q² Re K(ω₀ + iΓ), which is the golden rule if the coupling is weak."""
        is_moving = np.abs(lines.frequencies) > 0
        scale = np.abs(lines.frequencies).max() + lines.spreads.max() or self.response.scale
        widths = np.full(len(lines.frequencies), scale)
        for _ in range(10):
            rates = self.response.rates(lines.frequencies + 0.3j * widths).sum(axis=1)
            rates = np.maximum(lines.strengths * rates, max(1e-10 * scale, 1 / self._duration))
            widths = np.where(rates < widths, widths**0.2 * rates**0.8, np.sqrt(widths * rates))
        if self.response.is_paired:
            # What dephasing leaves, relaxation ends. Without either, a run is taken to be long.
            is_strong = is_moving & (lines.strengths >= 0.01 * lines.strengths.max())
            least = min(widths[is_strong], default=1e-3 * scale * self.is_stationary)
            widths[~is_moving] = np.maximum(widths[~is_moving], least)
        return widths

    @property
    def least_population(self) -> float:
        """About the smallest population that the strong transitions settle in."""
        uphill = self._rates.min(axis=1) / (self._rates.sum(axis=1) + 1e-300)
        return float(uphill[self.lines.strengths >= 0.1 * self.lines.strengths.max()].min())

    @cached_property
    def effect(self) -> float:
        """About how far the bath moves the state, which is 1 for a run that is long enough."""
        contour = self.contour(1e-2)
        shift = 1j * contour.values[contour.weights.argmax()].imag
        return float(2 * np.abs(contour.weights[:, None] * (contour.values - shift)).max())

    def _points(self, tol: float) -> Complexes:
        """Return points that resolve the lines, and the features of the bath that matter."""
        lines = self.lines
        widths = self._widths
        places, scales = self.response.features
        distances = (lines.distances(places) + widths).min(axis=1)
        finest = np.maximum(0.1 * np.sqrt(tol) * distances, 1 / self._duration)
        if self._edge_width is not None:  # a stationary state cannot hear a far band edge ring
            finest = np.maximum(finest, 0.3 * (distances - self._bandwidth / 2))
        # Far from the lines only sharp features count, since smooth ones act at once.
        is_heard = scales < 30 * self._bandwidth
        places = places[is_heard]
        spacings = np.maximum(scales, finest)[is_heard]
        offsets = np.abs(lines.frequencies - self.centre)
        near = np.maximum.reduce([widths / 2, lines.spreads / 4, offsets / 16])
        places = np.append(places, lines.frequencies)
        spacings = np.append(spacings, near)
        spreads = np.append(np.zeros(len(places) - len(near)), lines.spreads)
        margin = 30 * self._bandwidth
        low = places.min() - margin
        high = places.max() + margin
        if self.response.is_paired:
            low, high = 0.0, max(-low, high)

        while True:
            points = [low]
            steps = []
            while points[-1] < high and len(points) < _MOST_POINTS:
                gaps = np.maximum(np.abs(places - points[-1]) - spreads, 0)
                steps.append((spacings + _GROWTH * gaps).min())
                points.append(points[-1] + steps[-1])
            if len(points) * (1 + self.response.is_paired) < _MOST_POINTS:
                break
            spacings = np.maximum(1.5 * spacings, 3 * np.quantile(spacings, 0.1))
        z = np.array(points[:-1]) + 1j * np.maximum(np.array(steps) / 2, 0.5 / self._duration)
        if self.response.is_paired:
            z = np.concatenate([-z[:0:-1].conj(), z])
        return np.asarray(z)

    def contour(self, tol: float) -> Contour:
        """Return the points and weights for a fit that is to reach `tol`."""
        if tol not in self._contours:
            self._contours[tol] = self._contour(tol)
        return self._contours[tol]

    def _contour(self, tol: float) -> Contour:
        lines = self.lines
        widths = self._widths
        grid = self._points(tol)
        # Points on the lines themselves, which the grid need not resolve: 1, 3 or 7 by the spread.
        sides = np.linspace(-1, 1, 7)
        least_spreads = [0.5, 4, 4, -1, 4, 4, 0.5]
        is_used = lines.spreads > np.outer(least_spreads, widths)
        on_lines = (lines.frequencies + np.outer(sides, lines.spreads) + 0.3j * widths)[is_used]
        z = np.concatenate([grid, on_lines])
        values = self.response(z)

        distances = lines.distances(z)
        distances[: len(grid)] = lines.distances(grid.real)
        nearest = (distances + widths).argmin(axis=1)
        rates = self.response.rates(z.real + 1j * np.minimum(z.imag, 0.3 * widths[nearest]))
        rates = rates.sum(axis=1)
        lifetimes = np.maximum(lines.strengths * rates[:, None], 0.5 * widths)
        costs = lines.strengths / (distances + np.maximum(lifetimes, 1 / self._duration))
        # A point stands for a stretch of its own height, and for less of a far line than that.
        shares = np.minimum(1, (6 * z.imag[:, None] + lifetimes) / (distances + lifetimes))
        shares[len(grid) :] *= distances[len(grid) :] <= widths
        weights = (costs * shares).max(axis=1)
        if self._energy:  # the dressing carries the energy of its distance from the lines
            weights = np.maximum(weights, lines.strengths.max() / self._energy)
        weights /= 1 + (4 * z.imag / self._bandwidth) ** 4
        if self._edge_width is not None:
            nearness = self._edge_width / (np.abs(z - self.centre) + self._edge_width)
            largest = max(rates[nearness.argmax()], self._rates.sum(axis=1).max())
            weights = np.maximum(weights, _EDGE_WEIGHT * nearness**2 / largest)

        # A spectrum is noticeably negative at a hundredth of the most that K varies within reach.
        is_heard = distances.min(axis=1) < self._bandwidth
        size = np.abs(values[is_heard] - 1j * values[len(grid)].imag).max()
        sign_weights = np.maximum(weights, tol / (0.01 * np.maximum(size, rates)))
        return Contour(z, values, weights, slice(len(grid), None), sign_weights)
