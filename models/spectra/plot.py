"""A bath's correlation function, its error and its noise spectrum, side by side."""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dqme.models.spectra.checks import Complexes, Reals
from dqme.models.spectra.decomposition import Truth
from dqme.models.spectra.samples import exponential_sum

_TRUE: dict[str, Any] = {"color": "0.75", "linewidth": 5, "zorder": 1}


def plot_bath(exponents: Sequence[Complexes], truth: Truth | None) -> Figure:
    """Draw the exponentials η, γ or η⁺, γ⁺, η⁻, γ⁻, over the truth if there is one."""
    sums, marks = [(exponents[-1], exponents[-2])], [""]
    if len(exponents) == 4:  # the columns of a `Correlation`: C⁻ and C⁺*
        sums, marks = [*sums, (exponents[1].conj(), exponents[0].conj())], ["^-", "^+"]
    rates = np.concatenate([gamma for gamma, _ in sums])
    if not len(rates) or rates.real.min() <= 0:
        raise ValueError("a bath can be plotted only if it has exponents and all of them decay")

    def correlation(times: Reals) -> Complexes:
        return np.column_stack([exponential_sum(gamma, eta, times) for gamma, eta in sums])

    def spectrum(omega: Reals) -> Reals:
        return np.column_stack(
            [2 * (1 / (gamma - 1j * omega[:, None]) @ eta).real for gamma, eta in sums]
        )

    # Show the times and frequencies that hold the bulk of the weight.
    samples = truth.samples if truth else None
    late = samples.window if samples else 10 / rates.real.min()
    start = samples.correlation.probes[0] if samples else 0.0
    times = _bulk(np.geomspace(0.01 / np.abs(rates).max(), late, 2000), correlation, 0.02)
    times = np.linspace(start, times.max(), 1000)
    omega = (rates.imag + np.outer(np.tan(np.linspace(-1.5, 1.5, 61)), rates.real)).ravel()
    omega = np.sort(omega)
    bulk = _bulk(
        omega,
        lambda w: spectrum(w) * np.minimum(np.abs(w - np.median(omega)) * times[-1], 1)[:, None],
        0.05,
    )
    margin = 0.15 * np.ptp(bulk)
    omega = np.linspace(bulk[0] - margin, bulk[-1] + margin, 1000)

    figure, axes = plt.subplots(
        1, 3 if samples else 2, figsize=(12 if samples else 8.5, 3.6), layout="constrained"
    )
    in_time, in_frequency = axes[0], axes[-1]
    for column, mark in enumerate(marks):
        values = correlation(times)[:, column]
        in_time.plot(times, values.real, label=f"Re $C{mark}$")
        in_time.plot(times, (-1) ** column * values.imag, "--", label=f"Im $C{mark}$")
        in_frequency.plot(omega, spectrum(omega)[:, column], label=f"$S{mark}$")
    if samples:
        true = samples.correlation(times)
        _underlay(in_time, times, np.hstack([true.real, true.imag * [1, -1][: len(marks)]]))
        _underlay(in_frequency, omega, samples.correlation.spectrum(omega))
        times = np.geomspace(samples.first, min(30 * late, samples.correlation.end), 1500)
        true = samples.correlation(times)
        misfit = np.abs(true - correlation(times)).max(axis=1) / samples.peak
        _underlay(axes[1], times, np.abs(true).max(axis=1) / samples.peak, "true $|C|$")
        axes[1].loglog(times, misfit, color="C3", label="error")
        axes[1].set(
            xlabel="time", ylabel="share of the peak", ylim=(1e-3 * misfit.max() + 1e-17, 2)
        )
    in_time.set(xlabel="time", ylabel="correlation function")
    in_frequency.set(xlabel="frequency", ylabel="noise spectrum")
    for ax in axes:
        ax.legend()
    return figure


def _bulk(points: Reals, function: Any, share: float) -> Reals:
    sizes = np.abs(function(points)).max(axis=1)
    return np.asarray(points[sizes >= share * sizes.max()])


def _underlay(ax: Axes, points: Reals, values: Reals, label: str = "true") -> None:
    ax.plot(points, values, **_TRUE)[0].set_label(label)
