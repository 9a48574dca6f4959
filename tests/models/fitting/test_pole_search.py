"""The weighted rational fit of K(z), on functions with closed forms."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.special import digamma

from dqme.models.refitting.rational import PoleSearch, rational

NO_RATES = np.zeros(0, complex)


def wedge(count):
    """Points on both sides of a cone, over six decades."""
    side = np.geomspace(1e-3, 1e3, count) * (1 + 0.25j)
    return np.append(-side[::-1].conj(), side)


def sub_ohmic(z):
    """K of C(t) = (1 + 0.5i) ∫ e^(−γt) dγ/√γ over 1e-4 < γ < 1e4, a power law."""
    root = np.sqrt(-1j * z)
    return ((2 + 1j) / root * (np.arctan(100 / root) - np.arctan(0.01 / root)))[:, None]


def cold_flat_band(z):
    shift = 1j / np.pi * digamma(0.5 + z / (2e-3j * np.pi))
    return np.column_stack([0.5 + shift, 0.5 - shift])


def search(K, tol, is_paired, natural=1.0):
    z = wedge(60)
    values = K(z)
    weights = 1 / np.abs(values).max(axis=1)
    points = SimpleNamespace(z=z, values=values, weights=weights, sign_weights=0 * weights)
    rates = np.geomspace(1e-4, 1e4, 20)
    sizes = natural * rates * np.abs(K(1j * rates)).max(axis=1)
    given = NO_RATES, np.zeros((1, values.shape[1]))
    return PoleSearch(points, tol, is_paired, (rates, sizes), given, NO_RATES)


def relative_error(fit, K):
    z = wedge(701)
    z = z[np.abs(np.log10(np.abs(z))) < 2]  # near its two ends a grid holds only at its points
    misfit = rational(fit.rates, fit.amplitudes, z) - K(z)
    return (np.abs(misfit).max(axis=1) / np.abs(K(z)).max(axis=1)).max()


@pytest.mark.parametrize(("K", "is_paired"), [(sub_ohmic, True), (cold_flat_band, False)])
def test_ever_finer_fits_over_six_decades_grow_out_of_each_other(K, is_paired):
    rates = None
    for tol in 1e-2, 1e-4, 1e-6, 1e-8:
        fit = search(K, tol, is_paired).best(start=rates)
        rates = fit.rates
        assert fit.error <= tol
        assert relative_error(fit, K) < 1.5 * tol  # between the points too
        assert rates.real.min() > 0
        # Zolotarev's bound for poles on a line, 7 decades long and 0.57π away from the points.
        assert len(rates) <= np.log(4 / tol) * np.log(4e7) / (0.57 * np.pi**2)
        if is_paired:
            assert np.array_equal(np.sort(rates), np.sort(rates.conj()))
    assert len(rates) <= len(search(K, 1e-8, is_paired).best().rates) + 1


@pytest.mark.parametrize("natural", [1, 1e-4])
def test_poles_are_recovered_exactly_however_large_their_amplitudes(natural):
    rates = np.array([0.02, 0.5 + 2j, 0.5 - 2j, 40])
    amplitudes = np.array([[0.01 + 0.002j], [1 - 0.3j], [0.2], [7], [0.1 - 0.4j]])
    fit = search(lambda z: rational(rates, amplitudes, z), 1e-9, True, natural).best()
    assert np.sort(fit.rates) == pytest.approx(np.sort(rates), rel=1e-7)
    assert fit.amplitudes[-1] == pytest.approx(amplitudes[-1], rel=1e-7)


def test_noise_ends_the_search():
    def noisy(z):
        noise = np.random.default_rng(0).normal(0, 1e-4, (len(z), 1))
        return (1 + noise) / (1 - 1j * z[:, None])

    fit = search(noisy, 1e-8, False).best()
    assert 1e-4 < fit.error < 5e-4
    assert len(fit.rates) == 1
