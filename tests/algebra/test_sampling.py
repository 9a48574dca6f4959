import math

import cloudpickle
import numpy as np
import pytest
import sympy as sp

import dqme
from dqme import t
from dqme.algebra.drives import python_functions
from dqme.algebra.sampling import find_panels, sample_drives
from dqme.sweeps.fingerprint import fingerprint

s = dqme.Spin("s")


def box(on, off, height):
    return lambda time: height if on <= time < off else 0.0


@pytest.mark.parametrize(
    ("pulse", "peak", "area"),
    [
        (3 * (sp.Heaviside(t - 7) - sp.Heaviside(t - 7.00001)), 3, 3e-5),
        (2j * sp.exp(-(((t - 3.3) / 1e-6) ** 2)), 2, 2e-6j * math.sqrt(math.pi)),
        (dqme.drive([0, 5, 0], [4, 4.00001, 4.00002], interpolation="linear"), 5, 5e-5),
        (dqme.drive(box(6, 6.00001, 4), breakpoints=[6, 6.00001]), 4, 4e-5),
        (dqme.drive(box(1e-5, 2e-5, 4)), 4, 4e-5),
    ],
)
def test_samples_show_a_short_pulse(pulse, peak, area):
    samples = sample_drives([pulse, 1.5], 0, 10)
    np.testing.assert_allclose(samples.peaks, [peak, 1.5], rtol=1e-5)
    np.testing.assert_allclose(10 * samples.means, [area, 15], rtol=0.15)


def test_a_jump_has_no_slope():
    samples = sample_drives([sp.sin(3 * t) + sp.Heaviside(t - 1), dqme.drive(box(1, 2, 1))], 0, 4)
    np.testing.assert_allclose(samples.slopes.max(axis=1), [3, 0], rtol=0.3)
    assert samples.slopes[0] @ samples.weights == pytest.approx((8 + np.sin(12)) / 4, rel=1e-3)


def test_numbers_and_runs_of_no_length_get_one_sample():
    assert sample_drives([2, 1j], 0, 5).values.tolist() == [[2], [1j]]
    assert sample_drives([t], 3, 3).values.tolist() == [[3]]


def test_a_function_is_looked_at_around_the_output_times():
    pulse = dqme.drive(box(2e5 + 3, 2e5 + 4, 1))
    panels = find_panels([pulse], 0, 5e5, outputs=[2e5, 5e5])
    assert panels.series[:, 0, 0] @ np.diff(panels.edges) == pytest.approx(1)


def test_a_short_pulse_early_in_a_long_run():
    equation = dqme.embed(box(100, 120, np.pi / 40) * s.x)
    result = dqme.solve(equation, [1, 0], [100, 110, 120, 5e5], observables={"z": s.z})
    np.testing.assert_allclose(result.expect["z"], [1, 0, -1, -1], atol=1e-6)


@pytest.mark.parametrize("method", ["sparse", "mps"])
def test_breakpoints_show_a_pulse_far_from_any_output_time(method):
    def narrow(time):
        return math.exp(-(((time - 20) / 1e-5) ** 2)) / 1e-5 / math.sqrt(math.pi)

    pulses = dqme.drive(box(31, 31.0001, 2e3), breakpoints=[31, 31.0001]).subs(t, t - 10)
    pulses += 0.3 * dqme.drive(narrow, breakpoints=[20])
    result = dqme.solve(
        dqme.embed(pulses * s.x), [1, 0], [70], observables={"y": s.y}, method=method
    )
    assert result.expect["y"][0] == pytest.approx(-math.sin(1), abs=1e-3)


def test_breakpoints_are_part_of_a_drive():
    drives = [dqme.drive(math.cos, breakpoints=times) for times in ([], [1], [2], np.array([1]))]
    assert drives[1] == drives[3] == cloudpickle.loads(cloudpickle.dumps(drives[1]))
    assert len({fingerprint(python_functions([drive])) for drive in drives}) == 3
    with pytest.raises(ValueError, match="`breakpoints` must be finite"):
        dqme.drive(math.cos, breakpoints=[np.nan])
    with pytest.raises(TypeError, match="go with a function"):
        dqme.drive([1, 2], [0, 1], breakpoints=[0.5])


@pytest.mark.parametrize("method", ["sparse", "mps"])
def test_a_short_pulse_after_a_late_output_time(method):
    equation = dqme.embed(box(2e5 + 3, 2e5 + 4, np.pi / 2) * s.x)
    result = dqme.solve(equation, [1, 0], [2e5, 5e5], observables={"z": s.z}, method=method)
    np.testing.assert_allclose(result.expect["z"], [1, -1], atol=1e-4)
