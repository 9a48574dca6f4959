"""Reference values at t = 1, 2, 5 and 10: QuTiP's if converged, else from a dense exponential."""

import numpy as np
import pytest

import dqme
from dqme.models import anderson, double_anderson, exciton_dimer, spin_boson

s = dqme.Spin("s")
TIMES = [0, 1, 2, 5, 10]
PRINTED_COLD = [0.497 + 0.082j, 0.035 - 0.082j, -0.032], [0.5 + 0.866j, 0.5 - 0.866j, 3.873]
PRINTED_HOT = [2.231 + 1.155j, 1.769 - 1.155j], [0.5 + 0.866j, 0.5 - 0.866j]


def first_observable(model, times=TIMES, **truncation):
    result = dqme.solve(
        model.equation, model.rho0, times, observables=model.observables, **truncation
    )
    return next(iter(result.expect.values()))[1:]


@pytest.mark.parametrize(
    ("exponents", "truncation", "expected"),
    [
        (PRINTED_COLD, {"n_max": 3}, [0.058579, 0.103690, -0.180823, -0.452824]),
        (PRINTED_COLD, {"depth": 16}, [0.058591, 0.106959, -0.199244, -0.475362]),
        (PRINTED_HOT, {"n_max": 7}, [0.352698, 0.249309, -0.061846, -0.163869]),
        (PRINTED_HOT, {"depth": 44}, [0.352697, 0.247094, -0.061663, -0.159605]),
    ],
)
def test_spin_boson_with_the_printed_exponents(exponents, truncation, expected):
    equation = dqme.embed(s.z + s.x, [dqme.BosonBath(s.z, *exponents)])
    model = dqme.Model(equation, (1 + s.z) / 2, {"z": s.z}, TIMES)
    np.testing.assert_allclose(first_observable(model, **truncation), expected, atol=1e-5, rtol=0)


def test_spin_boson_differs_from_the_printed_exponents_by_their_rounding():
    expected = [0.058579, 0.103690, -0.180823, -0.452824]
    np.testing.assert_allclose(first_observable(spin_boson(), n_max=3), expected, atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    ("model", "truncation", "expected"),
    [
        (anderson(), {}, [0.001953, 0.015344, 0.074869, 0.069881]),
        (anderson(temperature=0.25), {}, [0.001953, 0.015336, 0.077785, 0.093772]),
        (exciton_dimer(), {"n_max": 3}, [0.374728, 0.261881, 0.355794, 0.530919]),
        (exciton_dimer(), {"depth": 10}, [0.374725, 0.261925, 0.355816, 0.530882]),
    ],
)
def test_reference_values(model, truncation, expected):
    np.testing.assert_allclose(first_observable(model, **truncation), expected, atol=1e-5, rtol=0)


def test_the_double_impurity_relaxes_to_equal_weights_in_a_band_without_temperature():
    assert first_observable(double_anderson(), [0, 10], depth=2)[0] == pytest.approx(
        1 / 16, abs=1e-6
    )


@pytest.mark.parametrize("make", [spin_boson, anderson, exciton_dimer, double_anderson])
def test_the_models_are_sound(make):
    assert make().equation.faults() == []
