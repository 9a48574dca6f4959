import math

import numpy as np
import pytest
from scipy.special import gamma as gamma_function

from dqme.models import BosonBath, Brownian, Drude, FermionBath, Lorentzian, Ohmic
from tests.models.fitting.helpers import (
    ORBITAL,
    SPIN,
    bosonic_quadrature,
    bosons,
    distance,
    fermionic_quadrature,
    fermions,
)

FAR = np.concatenate([np.linspace(0, 200, 20_001), np.geomspace(1e-6, 1e9, 5000)])
SOME = np.concatenate([np.linspace(0.01, 30, 25), np.geomspace(0.03, 3000, 15)])


def fitted(C, **options):
    return BosonBath.from_correlation_function(C, SPIN.z, **options)


def semicircle(w):
    return np.sqrt(np.maximum(1 - w**2, 0))


def test_ohmic_at_zero_temperature_matches_its_closed_form_at_all_times():
    bath = bosons(Ohmic(0.1, 2), 0, tol=1e-5)
    error = distance(bath.correlation(FAR / 2), 0.4 / np.pi / (1 + 1j * FAR) ** 2)
    assert error <= 1e-5
    assert bath.error == pytest.approx(error, rel=0.02)
    assert bath.num_dissipatons == len(bath.gamma) <= 11
    assert np.array_equal(np.sort(bath.gamma), np.sort(bath.gamma.conj()))
    assert bath.gamma.real.min() > 0


def test_sub_ohmic_with_its_slow_tail():
    bath = bosons(Ohmic(0.1, 1, s=0.5), 0.1, tol=1e-3)
    # Expanding coth in exponentials gives a sum over images, whose tail is an integral.
    times = np.append(0, np.geomspace(1e-2, 1e9, 300))
    images = 1 + 10 * np.arange(1, 3001) + 1j * times[:, None]
    thermal = (images**-1.5).sum(axis=1) + (images[:, -1] + 5) ** -0.5 / 5
    true = 0.1 * gamma_function(1.5) / np.pi * ((1 + 1j * times) ** -1.5 + 2 * thermal.real)
    assert distance(bath.correlation(times), true) <= 1e-3
    J = Ohmic(0.1, 1, s=0.5)
    quadrature = bosonic_quadrature(J, 0.1, SOME, np.geomspace(1e-12, 50, 15))
    assert distance(bath.correlation(SOME), quadrature) <= 1e-3


@pytest.mark.parametrize(
    ("J", "temperature", "most"),
    [
        (Brownian(0.1, 1, 0.1) + Brownian(0.05, 2.2, 0.15) + Brownian(0.08, 3.5, 0.3), 0.1, 7),
        (Brownian(0.1, 1, 2), 0.5, 3),
        (Drude(0.1, 1), 0, 6),
        (Drude(0.1, 1), 1 / (2 * np.pi), 6),
        (lambda w: w * w / (math.exp(w) - 1) if w < 50 else 0, 0.5, 6),
    ],
    ids=["three peaks", "critical", "cold Drude", "coinciding poles", "function of numbers"],
)
def test_bosonic_fits_against_quadrature(J, temperature, most):
    bath = bosons(J, temperature, tol=1e-3)
    true = bosonic_quadrature(J, temperature, SOME)
    assert distance(bath.correlation(SOME), true) <= 1e-3
    assert bath.num_dissipatons <= most
    assert np.abs(bath.eta).max() < 30 * np.abs(true).max()


@pytest.mark.parametrize(
    ("J", "temperature", "mu", "edges"),
    [
        (semicircle, 0.01, 0.3, [-1, 0.1, 0.5, 1]),
        (lambda w: 0.2 if abs(w) <= 5 else 0, 0.05, -1, [-5, -2, 0, 5]),
        (lambda w: np.exp(-((w - 1000) ** 2)), 0, 1000.5, [993, 1000.5, 1007]),
    ],
    ids=["semicircle", "flat", "far from zero"],
)
def test_fermionic_fits_against_quadrature(J, temperature, mu, edges):
    bath = fermions(J, temperature, mu=mu, tol=1e-3)
    assert np.array_equal(bath.gamma_minus, bath.gamma_plus.conj())
    assert bath.num_dissipatons == len(bath.gamma_plus) <= 12
    true = [fermionic_quadrature(J, temperature, mu, sigma, SOME, edges) for sigma in (1, -1)]
    assert distance(np.array([bath.correlation(SOME, sigma) for sigma in (1, -1)]), true) <= 1e-3


def test_a_narrow_peak_on_a_broad_background_is_found():
    def peak(w):
        return 3 * np.exp(-(((w - 5) / 0.005) ** 2))

    def broad(w):
        return w**3 * np.exp(-(w**2))

    true = bosonic_quadrature(broad, 0, SOME) + bosonic_quadrature(peak, 0, SOME, [4.9, 5, 5.1])
    assert (
        distance(bosons(lambda w: broad(w) + peak(w), 0, tol=1e-2).correlation(SOME), true) <= 1e-2
    )


@pytest.mark.parametrize("method", [None, "esprit", "prony", "aaa"])
def test_terms_is_the_number_of_dissipatons(method):
    bath = bosons(Ohmic(0.1, 1), 0, terms=5, method=method)
    assert bath.num_dissipatons == len(bath.gamma) == 5
    assert distance(bath.correlation(FAR), 0.1 / np.pi / (1 + 1j * FAR) ** 2) < 2.5e-3


def test_a_fit_beats_pade_with_as_many_terms():
    J = Lorentzian(1 / 8, 1)
    assert fermions(J, 1 / 8, terms=3).error < fermions(J, 1 / 8, terms=3, method="pade").error / 3


@pytest.mark.parametrize(
    "correlation",
    [
        lambda u: bosons(Ohmic(0.1, u), 0, tol=1e-2).correlation(SOME / u),
        lambda u: bosons(Drude(0.1 * u, u), 0.3 * u, terms=3).correlation(SOME / u),
        lambda u: bosons(Drude(0.1 * u, u), u, method="pade").correlation(SOME / u),
        lambda u: fitted(lambda t: u**2 * np.exp(-((u * t) ** 2))).correlation(SOME / u),
        lambda u: fermions(
            lambda w: u * semicircle(w / u), 0.1 * u, mu=0.3 * u, terms=3
        ).correlation(SOME / u, 1),
    ],
)
def test_the_unit_of_energy_does_not_matter(correlation):
    plain = correlation(1.0)
    for unit in 1e13, 1e-13:
        assert distance(correlation(unit) / unit**2, plain) < 1e-8


def test_a_revival_is_fitted():
    def C(t):
        return np.exp(-(t**2)) + 0.5 * np.exp(-((t - 10) ** 2))

    assert distance(fitted(C, tol=1e-2).correlation(FAR), C(FAR)) <= 1e-2


def test_a_revival_that_is_missed_is_stated():
    with pytest.warns(UserWarning, match="error of 0.[2-5]"):
        fitted(lambda t: math.exp(-(t**2)) + 0.5 * math.exp(-((t - 100) ** 2)), terms=3)


def test_exponentials_are_recovered_exactly():
    bath = fitted(lambda t: 0.3 * np.exp(-(0.5 + 1j) * t) + 0.1j * np.exp(-3 * t), tol=1e-9)
    assert bath.gamma == pytest.approx([0.5 + 1j, 0.5 - 1j, 3])
    assert bath.eta == pytest.approx([0.3, 0, 0.1j], abs=1e-8)


@pytest.mark.parametrize("tabulated", [False, True])
def test_fermionic_correlation_functions(tabulated):
    true = FermionBath(ORBITAL, [0.3, 0.1j], [1 + 2j, 0.5], [0.2, -0.1j], [1 - 2j, 0.5])
    C = [lambda t, sigma=sigma: true.correlation(t, sigma) for sigma in (1, -1)]
    times = np.linspace(0, 30, 2000)
    given = (times, C[0](times), C[1](times)) if tabulated else C
    bath = FermionBath.from_correlation_function(given, ORBITAL, tol=1e-5)
    assert bath.num_dissipatons == 2
    for sigma in 1, -1:
        assert distance(bath.correlation(FAR, sigma), true.correlation(FAR, sigma)) < 1e-5


def test_the_noise_of_a_table_is_not_fitted_and_the_miss_is_stated():
    times = np.linspace(0, 30, 301)
    noisy = np.exp(-(0.5 + 1j) * times) + 1e-3 * np.random.default_rng(1).normal(size=301)
    with pytest.warns(UserWarning, match="misses tol=0.0001"):
        bath = fitted((times, noisy), tol=1e-4)
    assert distance(bath.correlation(FAR), np.exp(-(0.5 + 1j) * FAR)) < 5e-3  # 5σ


def test_a_table_that_ends_too_soon_is_stated():
    times = np.linspace(-3, 3, 121)
    with pytest.warns(UserWarning, match="the table ends at t = 3"):
        bath = fitted((times, np.exp(-0.2 * abs(times))))
    assert bath.gamma == pytest.approx([0.2], rel=1e-4)


def test_a_bath_without_weight():
    bath = bosons(Drude(0, 1), 1, terms=2)
    assert (bath.num_dissipatons, bath.error, bath.correlation(1)) == (2, 0, 0)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: bosons(Drude(1, 1), -1), "`temperature` must be non-negative"),
        (lambda: fermions(Lorentzian(1, 1), 1, mu=np.nan), "`mu` must be finite"),
        (lambda: bosons(Drude(1, 1), 1, terms=0), "`terms` must be at least 1"),
        (lambda: bosons(Drude(1, 1), 1, terms=2.5), "`terms` must be a whole number"),
        (lambda: bosons(Drude(1, 1), 1, terms=61), "`terms` must be at most 60"),
        (lambda: bosons(Drude(1, 1), 1, tol=0), "`tol` must be positive"),
        (lambda: bosons(Drude(1, 1), 1, tol=1e-14), "`tol` must be at least"),
        (lambda: bosons(Drude(1, 1), 1, method="fourier"), "`method` must be None or one of"),
        (lambda: fitted(lambda t: np.cos(t * t)), "`C` must decay"),
        (lambda: fitted(np.exp), "`C` must decay"),
        (lambda: fitted(lambda t: np.nan * t), "`C` must be finite"),
        (lambda: fitted(lambda t: -np.log(t) * np.exp(-t)), "give the spectral density"),
        (lambda: fitted(np.ones(5)), "`C` must be a function"),
        (lambda: fitted(([5, 6, 7], [1, 0.1, 0])), "must start at t = 0"),
        (lambda: fitted(([0, 1, 2], [1, 0.1])), "of one length"),
        (lambda: fitted(lambda t: np.exp(-t), method="pade"), "needs a Drude"),
    ],
)
def test_refusals(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
