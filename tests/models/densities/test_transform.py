"""K(z) from J(ω), against closed forms on and above the real axis."""

import numpy as np
import pytest
from scipy.special import digamma, exp1, expit, wofz

import dqme
from dqme import Drude, Lorentzian, Ohmic, SpectralDensity
from tests.models.fitting.helpers import SPIN, bosons, fermions

ALONG = np.sinh(np.linspace(-5, 5, 40) + 0.01)
Z = (ALONG + 1j * np.array([0, 1e-9, 1e-3, 0.5, 100])[:, None]).ravel()


def hybridisation(lead, z):
    """The sum of both columns, which knows neither T nor μ."""
    return lead.source.response(z).sum(axis=1)


def relative_error(found, exact):
    return np.abs(found / exact - 1).max()


@pytest.mark.parametrize(
    ("centre", "unit"), [(15, 1), (300, 1e-15), (300, 1e15), (1e4, 1), (1e5, 1)]
)
def test_a_narrow_band_anywhere_and_in_any_unit(centre, unit):
    def J(w):
        return 0.5 * unit * np.exp(-4 * (w / unit - centre) ** 2)

    bath = dqme.RotatingWaveBath.from_spectral_density(J, SPIN.minus, 0)
    found = bath.source.response(unit * (centre + Z))[:, 0] / unit
    exact = 0.5 * wofz(2 * Z)
    round_off = 1e-12 + 1e-14 * centre  # that of the frequencies themselves
    assert relative_error(found, exact) < round_off
    in_the_tails = (np.abs(Z.real) < 6) & (Z.imag != 1e-9)
    assert relative_error(found.real[in_the_tails], exact.real[in_the_tails]) < 300 * round_off


@pytest.mark.parametrize("mu", [0.3, 1e3, -1e6])
def test_a_lorentzian_lead_at_any_chemical_potential(mu):
    lead = fermions(Lorentzian(0.1, 1), 0.1, mu=mu)
    assert relative_error(hybridisation(lead, Z), 0.1 / (1 - 1j * Z)) < 1e-12
    omega = mu + np.linspace(-20, 20, 9)
    emission = lead.source.response(omega + 0j)[:, 0].real
    assert relative_error(emission, 0.1 / (1 + omega**2) * expit((omega - mu) / 0.1)) < 1e-12


@pytest.mark.parametrize("temperature", [1e-6, 0.2])
def test_a_flat_band(temperature):
    emission, absorption = fermions(0.1, temperature, mu=0.4).source.response(Z).T
    difference = 0.2j / np.pi * digamma(0.5 + (Z - 0.4) / (2j * np.pi * temperature))
    # The cutoff adds the same shift at every z.
    assert np.abs(emission + absorption - 0.1).max() < 1e-10
    assert np.abs(np.diff(emission - absorption - difference)).max() < 1e-10


def test_a_faint_peak_on_a_flat_band():
    lead = fermions(lambda w: 0.1 + 1e-3 * np.exp(-(((w - 3) / 0.1) ** 2)), 0)
    exact = 0.1 + 1e-3 * wofz(Z)
    assert np.abs(hybridisation(lead, 3 + Z / 10) - exact).max() < 1e-10  # the cutoff's share
    frequencies, scales = lead.source.response.features
    assert scales[np.abs(frequencies - 3) < 0.2].min() < 0.1


@pytest.mark.parametrize(
    ("J", "exact"),
    [
        (
            lambda w: np.sqrt(np.maximum(1 - w * w, 0)),
            1j / (Z + np.sqrt(Z - 1) * np.sqrt(Z + 1)),
        ),
        (lambda w: 1.0 * (abs(w) < 1.5), 1j / np.pi * (np.log(Z + 1.5) - np.log(Z - 1.5))),
    ],
    ids=["semicircle", "box"],
)
def test_band_edges(J, exact):
    assert relative_error(hybridisation(fermions(J, 0.05, mu=0.2), Z), exact) < 1e-11


def test_ohmic_at_zero_temperature():
    z = Z[Z.imag > 0]
    exact = 0.1j / np.pi * (-1 - z * np.exp(-z) * exp1(-z))
    assert relative_error(bosons(Ohmic(0.1, 1), 0).source.response(z)[:, 0], exact) < 1e-11


def test_drude_with_its_slow_tail():
    # The Matsubara series, summed by the digamma function.
    lam, gamma, temperature = 0.3, 2.0, 0.7
    nu = 2 * np.pi * temperature
    s = -1j * Z
    series = sum(
        -weight * digamma(1 + pole / nu) / nu
        for weight, pole in [
            (0.5 / (gamma + s), -gamma),
            (0.5 / (s - gamma), gamma),
            (-s / (s**2 - gamma**2), s),
        ]
    )
    first = lam * gamma * (1 / np.tan(gamma / (2 * temperature)) - 1j) / (gamma + s)
    exact = first + 4 * lam * gamma * temperature * series
    found = bosons(Drude(lam, gamma), temperature).source.response(Z)[:, 0]
    assert relative_error(found, exact) < 1e-11


def test_round_off_in_a_tail_changes_nothing():
    def written_twice(w):
        return 0.1 / np.pi * np.tanh(w / 100) * (np.arctan(100 * w) - np.arctan(w / 100)) / w

    def written_once(w):
        return 0.1 / np.pi * np.tanh(w / 100) * np.arctan(99.99 * w / (1 + w * w)) / w

    rough, smooth = (bosons(J, 50).source for J in (written_twice, written_once))
    assert relative_error(rough.response(Z), smooth.response(Z)) < 1e-11
    assert not rough.is_data
    assert rough.limitation is None


def test_a_source_knows_the_noise_of_its_data():
    rng = np.random.default_rng(0)
    omega = np.sinh(np.linspace(-2, 2, 600))
    noisy = SpectralDensity.from_table(omega, 2 * np.exp(-(omega**2)) + rng.normal(0, 2e-3, 600))
    source = fermions(noisy, 0.1).source
    assert source.is_data
    assert source.noise == pytest.approx(1e-3, rel=0.2)
    assert "scatters" in source.limitation
    assert fermions(noisy + Lorentzian(18, 1), 0.1).source.noise == pytest.approx(1e-4, rel=0.2)

    single = fermions(lambda w: np.exp(-(w**2)).astype(np.float32), 0.1).source
    assert not single.is_data
    assert 1e-10 < single.noise < 1e-7

    times = np.linspace(0, 18, 600)
    values = np.exp(-(2 + 1j) * times) + rng.normal(0, 1e-4, len(times))
    measured = dqme.BosonBath.from_correlation_function((times, values), SPIN.z).source
    assert measured.noise == pytest.approx(1e-4, rel=0.2)
    assert "scatters" in measured.limitation
