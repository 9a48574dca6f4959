"""A bath's correlation function, its error and its noise spectrum, side by side."""

from collections.abc import Mapping
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from dqme.models.densities.arrays import Complexes, Reals
from dqme.models.fitting.samples import Samples, decays

_POINTS = 1000  # of a curve
_EARLIEST = 0.01  # of the shortest decay time, from which on C is looked at
_LATEST = 10  # of the longest
_VISIBLE = 0.02  # of its peak: where a curve ends
_ACROSS_A_PEAK = np.tan(np.linspace(-1.5, 1.5, 61))  # half widths, evenly in the peak's weight
_MARGIN = 0.15  # of the frequencies shown, on each side
_ERROR_SPAN = 30  # times the time in which C dies away, over which the error is shown
_ERROR_DEPTH = 1e-3  # of the largest error, where its axis ends
_ROUND_OFF = 1e-17  # keeps that axis positive for an exact fit


class _Sums:
    """Sums of exponentials, as the columns of a `Correlation`: C⁺ is held as its conjugate."""

    def __init__(self, curves: Mapping[str, tuple[NDArray[Any], NDArray[Any]]]) -> None:
        self.signs = np.array([-1 if mark.startswith("^+") else 1 for mark in curves])
        try:
            arrays = [np.array(pair, dtype=complex) for pair in curves.values()]
        except TypeError:
            raise ValueError("a bath can be plotted only if its exponents hold no symbol") from None
        self._pairs = [
            a.real + 1j * sign * a.imag for a, sign in zip(arrays, self.signs, strict=True)
        ]
        eta, self.rates = np.hstack(self._pairs)
        if not eta.any() or self.rates.real.min() <= 0:
            raise ValueError("a bath can be plotted only if its C(t) is not zero, and decays")

    def __call__(self, times: Reals) -> Complexes:
        return np.column_stack([decays(gamma, times) @ eta for eta, gamma in self._pairs])

    def spectrum(self, omega: Reals | Complexes) -> Reals:
        poles = [1 / (gamma - 1j * omega[:, None]) @ eta for eta, gamma in self._pairs]
        return np.asarray(2 * np.column_stack(poles).real)

    def ranges(self, start: float) -> tuple[Reals, Reals]:
        """Return even grids over the times and the frequencies that hold the bulk of the weight."""
        earliest = _EARLIEST / np.abs(self.rates).max()
        times = np.geomspace(earliest, _LATEST / self.rates.real.min(), _POINTS)
        sizes = np.abs(self(times)).max(axis=1)
        end = times[sizes >= _VISIBLE * sizes.max()][-1]
        omega = (self.rates.imag + np.outer(_ACROSS_A_PEAK, self.rates.real)).ravel()
        # Peaks are seen at the resolution of those times, lest one sharp spike hide the rest.
        sizes = np.abs(self.spectrum(omega + 1j / end)).max(axis=1)
        omega = omega[sizes >= _VISIBLE * sizes.max()]
        low = omega.min() - _MARGIN * np.ptp(omega)
        high = omega.max() + _MARGIN * np.ptp(omega)
        return np.linspace(start, end, _POINTS), np.linspace(low, high, _POINTS)


def plot_bath(
    curves: Mapping[str, tuple[NDArray[Any], NDArray[Any]]],
    reference: Samples | None,
    shares: Reals,
) -> Figure:
    """Draw each pair η, γ under its LaTeX index, over the true curves if there are any.

    `shares[m, k]` is the weight of the reference's column m in curve k.
    """
    sums = _Sums(curves)
    times, omega = sums.ranges(reference.correlation.probes[0] if reference else 0.0)
    panels = 3 if reference else 2
    figure, axes = plt.subplots(1, panels, figsize=(4 * panels, 3.6), layout="constrained")
    in_time = axes[0]
    in_frequency = axes[-1]
    values = sums(times)
    spectra = sums.spectrum(omega)
    for k, mark in enumerate(curves):
        in_time.plot(times, values[:, k].real, f"C{k}", label=f"Re $C{mark}$")
        in_time.plot(times, sums.signs[k] * values[:, k].imag, f"C{k}--", label=f"Im $C{mark}$")
        in_frequency.plot(omega, spectra[:, k], label=f"$S{mark}$")
    if reference:
        times = times[times <= reference.correlation.end]
        true = reference.correlation(times) @ shares
        _underlay(in_time, times, np.hstack([true.real, sums.signs * true.imag]), "true")
        _underlay(in_frequency, omega, reference.correlation.spectrum(omega) @ shares, "true")
        _plot_error(axes[1], sums, reference, shares)
    in_time.set(xlabel="time", ylabel="correlation function")
    in_frequency.set(xlabel="frequency", ylabel="noise spectrum")
    for ax in axes:
        ax.legend()
    return figure


def _plot_error(ax: Axes, sums: _Sums, reference: Samples, shares: Reals) -> None:
    last = min(_ERROR_SPAN * reference.window, reference.correlation.end)
    times = np.geomspace(reference.first, last, _POINTS)
    true = reference.correlation(times) @ shares
    sizes, misfit = np.abs([true, true - sums(times)]).max(axis=2) / np.abs(true).max()
    _underlay(ax, times, sizes, "true $|C|$")
    ax.loglog(times, misfit, color="C3", label="error")
    lowest = _ERROR_DEPTH * misfit.max() + _ROUND_OFF
    ax.set(xlabel="time", ylabel="share of the peak", ylim=(lowest, 2))


def _underlay(ax: Axes, points: Reals, values: Reals, label: str) -> None:
    ax.plot(points, values, color="0.8", linewidth=5, zorder=1)[0].set_label(label)
