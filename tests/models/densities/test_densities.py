import math

import numpy as np
import pytest
import sympy as sp

from dqme.models import BosonBath, Brownian, Drude, Lorentzian, Ohmic, SpectralDensity
from tests.models.fitting.helpers import SPIN, bosons, distance, fermions


def test_formulas():
    w = np.array([[0.3, 1.7], [2.0, 9.0]])
    assert Drude(0.5, 3)(w) == pytest.approx(3 * w / (w**2 + 9))
    assert Brownian(0.4, 2, 0.7)(w) == pytest.approx(2.24 * w / ((w**2 - 4) ** 2 + 0.49 * w**2))
    assert Lorentzian(0.2, 3, center=-1)(w) == pytest.approx(1.8 / ((w + 1) ** 2 + 9))
    assert Ohmic(0.1, 4, s=0.5)(w) == pytest.approx(0.2 * np.sqrt(w) * np.exp(-w / 4))
    assert isinstance(Ohmic(sp.Rational(1, 10), 4)(1), float)


def test_sums_and_multiples():
    parts = [Drude(0.1, 2), SpectralDensity(lambda w: w * math.exp(-w))]
    total = np.float64(2) * sum(parts) + parts[0]
    assert total([1.0, 3.0]) == pytest.approx(3 * parts[0]([1, 3]) + 2 * parts[1]([1, 3]))
    assert (total / 4)(3.0) == pytest.approx(total(3.0) / 4)
    assert repr(total).startswith("2.0 * Drude(lam=0.1, gamma=2.0) + ")


@pytest.mark.parametrize(
    ("J", "energy"),
    [
        (SpectralDensity(lambda w: 0.05 * w / ((1 - w**2) ** 2 + 0.04 * w**2)), 0.125),
        (Drude(0.3, 7) + Brownian(0.2, 50, 0.01), 0.5),
        (Ohmic(0.1, 3, s=0.5), 0.3 / np.sqrt(np.pi)),
        (Lorentzian(1, 1), np.inf),
    ],
)
def test_reorganisation_energy(J, energy):
    assert J.reorganisation_energy == pytest.approx(energy, rel=1e-8)


@pytest.mark.parametrize("omega", [np.linspace(25, 0.05, 500), np.geomspace(1e-3, 25, 200)])
def test_a_table_gives_the_bath_of_its_formula(omega):
    J = Ohmic(0.1, 1)
    times = np.linspace(0, 50, 200)
    bath = bosons(SpectralDensity.from_table(omega, J(omega)), 0.5)
    assert distance(bath.correlation(times), bosons(J, 0.5).correlation(times)) < 2e-3


def test_noise_in_a_table_is_neither_negative_weight_nor_an_infrared_divergence():
    omega = np.linspace(0, 10, 300)
    noisy = omega * np.exp(-2 * omega) + 1e-3 * np.random.default_rng(0).normal(size=300)
    assert noisy[0] > 0 > noisy.min()
    assert bosons(SpectralDensity.from_table(omega, noisy), 0.3, tol=0.02).num_dissipatons <= 4


@pytest.mark.parametrize("shape", [lambda w: abs(w) / np.sqrt(w**2 - 1), np.ones_like])
def test_a_table_without_rows_in_its_gap_draws_a_warning(shape, tmp_path):
    band = np.linspace(1.01, 5, 200)
    omega = np.append(-band[::-1], band)
    path = tmp_path / "J.txt"
    np.savetxt(path, np.column_stack([omega, shape(omega)]))
    with pytest.warns(UserWarning, match="no rows between ω = -1.01 and 1.01"):
        SpectralDensity.from_file(path)
    with pytest.warns(UserWarning, match="add a row with J = 0"):
        SpectralDensity.from_table(omega, shape(omega))
    cured = SpectralDensity.from_table(
        np.insert(omega, 200, [-1, 1]), np.insert(shape(omega), 200, [0, 0])
    )
    assert not cured(np.linspace(-1, 1, 9)).any()


def test_a_logarithmic_grid_or_a_change_of_step_is_no_gap():
    band = np.geomspace(1e-4, 5, 400)
    for omega in np.append(-band[::-1], band), np.append(np.linspace(0, 1, 99), np.arange(2, 9)):
        J = SpectralDensity.from_table(omega, 1 / (1 + omega**2))
        assert J(0) == pytest.approx(1)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: bosons(Drude(1, 1), 1e300), "`temperature` must be at most"),
        (lambda: fermions(0.1, 1, mu=-1e300), "`mu` must be at most"),
        (lambda: fermions(1e300, 1), "`J` must be at most"),
        (lambda: Drude(1, 1e300), "`gamma` must be at most"),
        (lambda: Ohmic(1, 1e300), "`cutoff` must be at most"),
        (lambda: BosonBath(SPIN.z, [1], [1e300]), "`gamma` must be at most"),
        (lambda: BosonBath(SPIN.z, [1e300j], [1]), "`eta` must be at most"),
        (lambda: BosonBath.from_modes([1], [1], SPIN.z, 1e300), "`temperature` must be at most"),
        (lambda: Drude(-0.1, 1), "`lam` must be non-negative, but is -0.1"),
        (lambda: Brownian(0.1, 1, 0), "`zeta` must be positive"),
        (lambda: Lorentzian(1, np.nan), "`width` must be finite"),
        (lambda: Ohmic(sp.Symbol("a"), 1), "`alpha` must be a real number"),
        (lambda: Ohmic(1j, 1), "`alpha` must be a real number"),
        (lambda: -1 * Drude(1, 1), "must be non-negative"),
        (lambda: bosons([1, 2], 1), "must be a function of ω"),
        (lambda: SpectralDensity.from_table([0, 1, 2], [0, 1]), "of one length"),
        (lambda: SpectralDensity.from_table([0, 1], [0, np.nan]), "entry 1 .* finite"),
        (lambda: bosons(lambda w: w, 1), "give it a cutoff"),
        (lambda: fermions(lambda w: 1 + (w > 0), 1), "give it a cutoff"),
        (lambda: bosons(lambda w: 0 * w, 1), "must have some weight"),
        (lambda: bosons(lambda w: None, 1), "must return a number"),
        (lambda: bosons(lambda w: 1j * w * np.exp(-w), 1), "must be real"),
        (lambda: bosons(Lorentzian(1, 1, 3), 1), "must vanish at ω = 0"),
        (lambda: fermions(Drude(1, 1), 1), "must not be negative"),
        (lambda: fermions(lambda w: np.sqrt(1 - w**2), 1), "outside its band it must return 0"),
    ],
)
def test_refusals(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
