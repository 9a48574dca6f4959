import numpy as np
import pytest
from scipy.special import j0, j1

from dqme.models.densities.cauchy import CauchyIntegral
from dqme.models.densities.piecewise import Piecewise

Y = np.geomspace(1e-6, 1e7, 300)


@pytest.mark.parametrize(
    ("function", "edges", "exact"),
    [
        (lambda x: np.exp(-x) / np.sqrt(x), [0, 60], np.sqrt(np.pi / (1 + 1j * Y))),
        (lambda x: np.sqrt(np.maximum(1 - x**2, 0)), [-1.7, 1.2], np.pi * j1(Y) / Y),
        (lambda x: 1.0 * (abs(x) < 1), [-1.001, 3], 2 * np.sin(Y) / Y),
        (lambda x: 1 / np.sqrt(np.abs(1 - x**2) + 1e-16), [-1, 1], np.pi * j0(Y)),
    ],
    ids=["singular", "semicircle", "jump", "van Hove"],
)
def test_closed_forms_at_all_times(function, edges, exact):
    panels = Piecewise(lambda x: function(x)[:, None], np.array(edges, float), 1e-9)
    assert np.abs(panels.fourier(Y)[:, 0] - exact).max() < 1e-6


@pytest.mark.parametrize("angle", [0.01, 0.8, np.pi / 2, 3])
def test_laplace_and_cauchy_transforms_throughout_the_half_plane(angle):
    z = Y * np.exp(1j * angle)
    rate = 0.5 + 2j
    decay = Piecewise(lambda x: np.exp(-rate * x)[:, None], np.array([0.0, 80]), 1e-11)
    assert decay.fourier(-z)[:, 0] == pytest.approx(1 / (rate - 1j * z), rel=1e-8, abs=0)
    band = CauchyIntegral(lambda x: np.sqrt(1 - x**2)[:, None], np.array([-1.0, 1]), 1)
    exact = np.pi / (z + np.sqrt(z - 1) * np.sqrt(z + 1))
    assert band(z)[:, 0] == pytest.approx(exact, rel=1e-12, abs=0)
