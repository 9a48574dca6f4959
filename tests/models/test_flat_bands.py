"""Heat between flat bands, and steady states of baths that have no noise at the system."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import expit

import dqme
from dqme import Lorentzian, Ohmic
from dqme.algebra.equation import FitRequirements
from tests.models.fitting.helpers import ORBITAL as C, SPIN as S, fermions


def landauer_heat(level, heights, temperatures, potentials, width=np.inf):
    """The heat that leaves a flat band. The other lead is a Lorentzian of the given width."""

    def integrand(w):
        right = heights[1] / (1 - 1j * w / width)
        transmission = 4 * heights[0] * right.real / abs(w - level + 1j * (heights[0] + right)) ** 2
        filled = expit((np.array(potentials) - w) / temperatures)
        return (w - potentials[0]) * transmission * (filled[0] - filled[1]) / (2 * np.pi)

    return quad(integrand, -40, 40, points=[level, *potentials], limit=500, epsabs=1e-13)[0]


def heat(level, heights, temperatures, potentials, width, tol):
    bands = heights[0], heights[1] if width == np.inf else Lorentzian(heights[1], width)
    leads = [
        fermions(*lead[:2], mu=lead[2])
        for lead in zip(bands, temperatures, potentials, strict=True)
    ]
    observables = {"Q": leads[0].heat_current}
    return dqme.steady_state(dqme.embed(level * C.n, leads), observables=observables, tol=tol)


@pytest.mark.parametrize(
    ("model", "tol"),
    [
        ((0.3, (0.1, 0.1), (0.2, 0.1), (0, 0), np.inf), 1e-2),
        pytest.param(
            (0.3, (0.1, 0.1), (0.1, 0.1), (0.5, -0.5), np.inf), 1e-3, marks=pytest.mark.slow
        ),
        pytest.param(
            (1, (0.1, 0.1), (0.1, 0.1), (0.5, -0.5), np.inf), 1e-2, marks=pytest.mark.slow
        ),
        pytest.param((0.3, (0.05, 0.2), (0.4, 0.1), (0.1, 0), 300), 1e-2, marks=pytest.mark.slow),
    ],
)
def test_the_heat_current_of_a_flat_band_matches_landauer(model, tol):
    assert heat(*model, tol).expect["Q"] == pytest.approx(landauer_heat(*model), rel=tol)


def test_a_band_that_is_cut_off_has_the_response_of_the_product():
    z = np.array([0.3 + 0.1j, -4 + 1e-3j, 50 + 20j])
    whole, product = (
        fermions(J, 0.2, mu=0.4).source.response for J in (0.1, Lorentzian(0.1, 7, center=-1))
    )
    assert whole.cut_off(z, -1, 7) == pytest.approx(product(z), abs=1e-10)


def band(w):
    return 0.1 * np.sqrt(np.maximum(1 - (w - 2) ** 2, 0))


def atom(frequency):
    bath = dqme.RotatingWaveBath.from_spectral_density(band, S.minus, 0)
    return dqme.embed(frequency * S.ketbra(0, 0), bath)


def dephasing(s):
    return dqme.embed(0 * S.z, dqme.BosonBath.from_spectral_density(Ohmic(0.5, 1, s), S.z / 2, 0))


def searched_fit(equation, duration=np.inf):
    return equation.fitted_for(FitRequirements(duration, is_compared=True), 0.1)


def test_a_steady_state_that_only_a_fit_would_reach_draws_one_warning():
    with pytest.warns(UserWarning, match="may never relax") as caught:
        dqme.steady_state(atom(3.3), observables={"n": S.ketbra(0, 0)}, rho0=[1, 0], tol=0.1)
    assert sum("may never relax" in str(each.message) for each in caught) == 1
    with pytest.warns(UserWarning, match="may never relax"):
        searched_fit(dephasing(3))


def test_a_system_that_relaxes_or_a_run_that_ends_draws_none():
    for equation in atom(2.9), dephasing(1), atom(3.3) + 0.01 * dqme.dissipator(S.minus):
        assert searched_fit(equation).fit_error <= 0.1
    assert searched_fit(atom(3.3), duration=20).fit_error <= 0.1
    assert atom(3.3).fitted(tol=0.1).dissipatons  # as for `encode`, which has no end


def test_damping_elsewhere_does_not_hide_a_part_that_never_relaxes():
    s = dqme.Spin("s")
    q = dqme.Spin("q")
    bath = dqme.BosonBath.from_spectral_density(dqme.Ohmic(0.1, 1, s=3), s.z, 0)
    equation = dqme.embed(0.5 * q.z, bath) + dqme.dissipator(q.minus)
    options = {"rho0": (1 + s.x) * (1 + q.z) / 4, "observables": {"p": (1 + s.x) / 2}}
    with pytest.warns(UserWarning, match="no noise at the Bohr frequencies"):
        dqme.steady_state(equation, tol=1e-2, **options)
