"""Baths share a fit only if they are the same in everything that the answer depends on."""

import numpy as np
import pytest

import dqme
from dqme import Brownian, Drude, Lorentzian
from tests.models.fitting.helpers import ORBITAL as C, SPIN as S, bosons, fermions

PARAMETERS = ("centre", "width", "height", "temperature", "mu")


def lead(centre, width, height, temperature, mu):
    return fermions(Lorentzian(height, width, centre), temperature, mu=mu)


def moving_lead(centre, width, height, temperature, mu):
    return fermions(Lorentzian(height, width, centre + mu), temperature, mu=mu)


def oscillator(centre, width, height, temperature, mu):
    return dqme.BosonBath.from_spectral_density(Brownian(height, centre, width), S.x, temperature)


def cavity(centre, width, height, temperature, mu):
    def J(w):
        return height * np.exp(-(((w - 6 - centre) / width) ** 2)) * np.tanh(w)

    return dqme.RotatingWaveBath.from_spectral_density(J, S.minus, 5 * temperature)


def correlated(centre, width, height, temperature, mu):
    own = Brownian(height, centre, width)
    shared = Brownian(0.005, 1, 1)
    J = [[own + shared, shared], [shared, shared]]
    return dqme.CorrelatedBath.from_spectral_density(J, [S.x, S.z], temperature)


def given(centre, width, height, temperature, mu):
    def correlation(t):
        return height * np.exp(-((width * t) ** 2) - 1j * centre * t)

    return dqme.BosonBath.from_correlation_function(correlation, S.x)


KINDS = {
    lead: (C.n, C.n, PARAMETERS),
    moving_lead: (C.n, C.n, ["mu"]),
    oscillator: (S.z / 2, S.ketbra(0, 0), PARAMETERS[:4]),
    cavity: (3.5 * S.z, S.ketbra(0, 0), PARAMETERS[:4]),
    correlated: (S.z / 2, S.ketbra(0, 0), PARAMETERS[:4]),
    given: (S.z / 2, S.ketbra(0, 0), PARAMETERS[:3]),
}
PAIRS = [(kind, name) for kind, (_, _, names) in KINDS.items() for name in names]
NAMES = [f"{kind.__name__}-{name}" for kind, name in PAIRS]


def drawn(kind, name):
    rng = np.random.default_rng(PAIRS.index((kind, name)))
    values = rng.uniform([0.7, 0.6, 0.01, 0.4, 0.3], [1.3, 1, 0.03, 0.8, 1])
    return dict(zip(PARAMETERS, values, strict=True))


@pytest.mark.parametrize(("kind", "name"), PAIRS, ids=NAMES)
def test_a_small_change_of_any_parameter_makes_another_bath(kind, name):
    values = drawn(kind, name)
    source = kind(**values).source
    assert source.resembles(kind(**values).source)
    assert not source.resembles(kind(**values | {name: values[name] * (1 + 1e-7)}).source)


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "name"), PAIRS, ids=NAMES)
def test_the_joint_run_equals_the_one_with_each_bath_fitted_alone(kind, name):
    values = drawn(kind, name)
    baths = [kind(**values), kind(**values | {name: 1.7 * values[name]})]
    hamiltonian, excited, _ = KINDS[kind]

    def fitted(*baths):
        return dqme.embed(hamiltonian, baths).fitted(tol=3e-4, duration=20)

    def run(equation):
        result = dqme.solve(equation, excited, [5, 10, 20], observables={"n": excited}, depth=2)
        return result.expect["n"]

    alone = [fitted(bath).baths[0] for bath in baths]
    apart = dqme.embed(hamiltonian, alone).fitted(duration=20, refit=False)
    joint = run(fitted(*baths))
    assert joint == pytest.approx(run(apart), abs=5e-4)
    assert joint != pytest.approx(run(fitted(baths[0], kind(**values))), abs=2e-3)


def test_bands_that_move_with_their_chemical_potentials_carry_a_current():
    left, right = (fermions(Lorentzian(0.2, 0.2, mu), 0.1, mu=mu) for mu in (2, -2))
    equation = dqme.embed(0.1 * C.n, [left, right]).fitted(tol=1e-3)
    steady = dqme.steady_state(equation, observables={"I": left.current, "n": C.n}, depth=2)
    assert steady.expect["I"] == pytest.approx(1.9486e-3, rel=1e-3)
    assert steady.expect["n"] == pytest.approx(0.54766, rel=1e-3)


def test_one_function_written_in_two_ways_is_the_same():
    source = bosons(Drude(0.1, 2), 1).source
    assert source.resembles(bosons(lambda w: 0.4 * w / (w * w + 4), 1).source)
    assert source.resembles(bosons(0.1 * Drude(1, 2), 1).source)


def test_a_faint_narrow_peak_makes_another_bath():
    def with_peak(w):
        return Drude(0.1, 2)(w) + 1e-9 * np.exp(-(((w - 40) / 0.1) ** 2))

    plain, peaked = (bosons(J, 1).source for J in (Drude(0.1, 2), with_peak))
    assert not plain.resembles(peaked)
    assert not peaked.resembles(plain)
