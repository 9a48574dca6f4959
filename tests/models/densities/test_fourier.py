import numpy as np
import pytest
from scipy.special import j0, j1

from dqme.models.densities.fourier import FourierIntegral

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
    transform = FourierIntegral(lambda x: function(x)[:, None], np.array(edges, float), 1e-9)
    assert np.abs(transform(Y)[:, 0] - exact).max() < 1e-6
