import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest
import qutip
import sympy as sp
from scipy.integrate import quad

from dqme.algebra import Spin
from dqme.backends.sparse import solve
from dqme.models import (
    BosonBath,
    Brownian,
    CorrelatedBath,
    Drude,
    Lorentzian,
    Ohmic,
    RotatingWaveBath,
    embed,
)
from tests.models.fitting.helpers import ORBITAL, SPIN, bosons, fermions

TIMES = np.linspace(0, 6, 13)


def coherence(bath, depth):
    result = solve(
        embed(0 * SPIN.z, [bath]), (1 + SPIN.x) / 2, TIMES, observables={"x": SPIN.x}, depth=depth
    )
    return result.expect["x"]


def exact_coherence(J, temperature):
    def noise(w):
        return J(w) / w**2 / (np.tanh(w / (2 * temperature)) if temperature else 1)

    def exponent(t):
        near = quad(lambda w: noise(w) * (1 - np.cos(w * t)), 0, 5)[0]
        return near + quad(noise, 5, np.inf)[0] - quad(noise, 5, np.inf, weight="cos", wvar=t)[0]

    return np.exp([-4 / np.pi * exponent(t) if t else 0 for t in TIMES])


@pytest.mark.parametrize(("J", "temperature"), [(Ohmic(0.2, 1), 0), (Drude(0.05, 1), 0.3)])
def test_pure_dephasing_with_a_fitted_bath(J, temperature):
    bath = bosons(J, temperature, tol=1e-4)
    assert coherence(bath, 6) == pytest.approx(exact_coherence(J, temperature), abs=2e-4)


@pytest.mark.parametrize("method", ["matsubara", "pade"])
def test_the_terminator_stands_in_for_the_fast_terms(method):
    J = Drude(0.05, 1)
    plain, terminated = (
        np.abs(
            coherence(bosons(J, 0.5, terms=2, tol=np.inf, method=method, terminator=on), 10)
            - exact_coherence(J, 0.5)
        ).max()
        for on in (False, True)
    )
    assert terminated < min(0.7 * plain, 3e-3)


def test_the_matsubara_terminator_equals_qutips():
    environment = qutip.DrudeLorentzEnvironment(0.7, 0.1, 2)
    delta = environment.approximate("matsubara", 2, compute_delta=True)[1]
    bath = bosons(Drude(0.1, 2), 0.7, terms=3, method="matsubara", terminator=True)
    assert bath.terminator == pytest.approx(delta)


def test_a_fit_has_no_terminator():
    with pytest.raises(ValueError, match="a fit finds its own"):
        bosons(Ohmic(0.1, 1), 1, terminator=True)


def test_with_coupling_keeps_the_decomposition_and_is_another_bath():
    first = bosons(Drude(0.1, 1), 1, terms=2, terminator=True)
    second = pickle.loads(pickle.dumps(first)).with_coupling(SPIN.x)
    assert (second.coupling, second.error, second.terminator) == (
        SPIN.x,
        first.error,
        first.terminator,
    )
    assert second.dissipatons() != first.dissipatons()


def test_a_wrong_coupling_is_refused_before_the_fit():
    def never(_):
        raise AssertionError

    with pytest.raises(ValueError, match="Hermitian"):
        BosonBath.from_spectral_density(never, SPIN.plus, 1)
    with pytest.raises(ValueError, match="parity"):
        BosonBath.from_correlation_function(never, ORBITAL + ORBITAL.dag())


@pytest.mark.parametrize(
    "make",
    [
        lambda: bosons(Brownian(0.1, 1, 0.5), 0.5),
        lambda: fermions(Lorentzian(0.1, 1, 0.5), 0.3, mu=-0.2),
        lambda: BosonBath.from_correlation_function(lambda t: np.exp(-(1 + 2j) * t), SPIN.z),
    ],
)
def test_a_plot_draws_the_exponentials_over_the_true_curves(make):
    figure = make().plot()
    plt.close(figure)
    in_time, _, in_frequency = figure.axes
    for ax in in_time, in_frequency:
        curves = np.array([line.get_ydata() for line in ax.lines])
        ours, true = np.sort(curves.reshape(2, -1, curves.shape[1]), axis=1)
        assert np.abs(ours - true).max() < 0.02 * np.abs(true).max()
    assert all(ax.get_xlabel() and ax.get_ylabel() and ax.get_legend() for ax in figure.axes)


def test_baths_given_by_exponents_plot_too():
    for bath in (
        BosonBath(SPIN.z, [1], [1 + 1j]),
        RotatingWaveBath(SPIN.minus, [], [], [1], [1 + 1j]),
        CorrelatedBath([SPIN.z, SPIN.x], np.ones((2, 2, 1)), [1]),
    ):
        figure = bath.plot()
        plt.close(figure)
        assert (bath.error, figure.axes[0].lines[0].get_ydata()[0]) == (0, 1)
    with pytest.raises(ValueError, match="symbol"):
        BosonBath(SPIN.z, [sp.Symbol("eta")], [1]).plot()


def test_a_correlated_bath_needs_a_list_of_couplings():
    with pytest.raises(TypeError, match="`couplings` must be a list of operators"):
        CorrelatedBath(Spin("s").x, [[[1]]], [1])
