import numpy as np
import pytest
from scipy.integrate import quad
from scipy.linalg import expm

from dqme import Fermion, Spin
from dqme.models.pseudomodes.modes import Forcing, bosonic_modes, fermionic_modes
from dqme.models.pseudomodes.oscillators import Oscillators
from dqme.models.pseudomodes.response import kernel

s = Spin("s")
c = Fermion("c")
FORCING = Forcing(np.array([0.3 + 1j, 0.3 - 1j]), np.full((2, 1), 0.5), 10.0)


def random_oscillators(columns, dt):
    rng = np.random.default_rng(1)
    rates = rng.uniform(0.3, 2, 3) + 1j * rng.normal(size=3)
    amplitudes = rng.normal(size=(3, columns)) + 1j * rng.normal(size=(3, columns))
    return Oscillators(rates, amplitudes, np.zeros(3, int), np.zeros((columns, columns)), dt)


def propagator(modes, dt, time):
    return (
        np.linalg.matrix_power(modes.drift, round(time / dt)) if dt else expm(-modes.drift * time)
    )


def assert_physical(modes, dt):
    drift = modes.drift
    noise = modes.inputs @ modes.inputs.conj().T
    balance = np.eye(3) - drift @ drift.conj().T if dt else drift + drift.conj().T
    np.testing.assert_allclose(balance, noise, atol=1e-10)


@pytest.mark.parametrize("rate", [0.7 + 2j, 1e-9 + 0.4j, 60 - 35j])
def test_response_is_the_double_integral_or_the_double_sum(rate):
    def found(dt):
        return kernel(np.array([rate]), np.array([0.4]), np.array([3.0]), dt).item()

    def integrand(tau):
        return (3 - tau) * np.exp((0.4j - rate) * tau)

    assert found(0) == pytest.approx(quad(integrand, 0, 3, complex_func=True, limit=200)[0])
    samples = integrand(0.25 * np.arange(12))
    assert found(0.25) == pytest.approx(0.25 * (samples.sum() - samples[0] / 2))


@pytest.mark.parametrize("dt", [0, 0.3])
@pytest.mark.parametrize("as_cascade", [False, True])
def test_bosonic_modes_have_the_fitted_correlation_function(dt, as_cascade):
    fit = random_oscillators(1, dt)
    modes, quanta = bosonic_modes(fit, (s.z,), FORCING, as_cascade=as_cascade)
    assert_physical(modes, dt)
    for time in (0, 0.6, 2.1):
        wanted = np.exp(-fit.rates * time) @ fit.exponentials.weights[:, 0, 0]
        found = modes.strengths.conj().T @ propagator(modes, dt, time) @ modes.strengths
        assert found.item() == pytest.approx(wanted)
    if as_cascade:
        assert abs(np.triu(modes.drift, 1)).max() < 1e-10
    else:
        assert (np.diff(quanta) < 0).all()


@pytest.mark.parametrize("dt", [0, 0.3])
def test_one_set_of_fermions_has_both_correlation_functions(dt):
    fit = random_oscillators(2, dt)
    modes = fermionic_modes(fit, c)
    assert_physical(modes, dt)
    assert not modes.strengths[1:].any()
    for time in (0, 0.6, 2.1):
        wanted = np.einsum("k,kuu->u", np.exp(-fit.rates * time), fit.exponentials.weights)
        moved = modes.strengths.conj().T @ propagator(modes, dt, time)
        states = (np.eye(3) - modes.filling, modes.filling)
        assert [(moved @ x @ modes.strengths).item() for x in states] == pytest.approx(wanted)


def test_a_weaker_first_kick_weighs_each_pair_of_kicks():
    rate = 0.7 + 2j
    strengths = np.array([0.8, 1, 1, 1])
    delays = 0.25 * np.subtract.outer(range(4), range(4))
    pairs = (
        np.outer(strengths, strengths) * np.exp((0.4j - rate) * delays) * np.heaviside(delays, 0.5)
    )
    found = kernel(np.array([rate]), np.array([0.4]), np.array([1.0]), 0.25, first_kick=0.8)
    assert found.item() == pytest.approx(0.25**2 * pairs.sum())
