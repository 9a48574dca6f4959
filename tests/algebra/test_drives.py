import math

import cloudpickle
import numpy as np
import pytest
import sympy as sp
from scipy.integrate import quad

import dqme
from dqme.algebra import drive, t
from dqme.algebra.coefficients import numeric_function
from dqme.algebra.drives import known_breakpoints, python_functions

s = dqme.Spin("s")
TIMES = np.linspace(0, 3, 7)


def values(coefficient, times=TIMES):
    return numeric_function([coefficient], [t])(times)[0]


def shifts_in_place(time):
    time -= 1
    return time


@pytest.mark.parametrize(
    "function",
    [
        math.cos,
        np.sin,
        lambda time: 1j * time if time > 1 else 0,
        lambda time: np.sum(np.cos(np.arange(7) * time)),  # an array of 7 times gives one number
        lambda time: time - np.mean(time),  # an array gives other numbers
        shifts_in_place,
    ],
)
def test_a_function_means_what_it_does_at_one_time(function):
    expected = np.array([function(float(time)) for time in TIMES])
    np.testing.assert_allclose(values(drive(function) * t), expected * TIMES)


def test_a_function_multiplies_an_operator_and_keeps_its_identity():
    assert math.cos * s.plus + s.minus * math.cos == drive(math.cos) * s.x
    first, second = (drive(lambda time, a=a: a * time) for a in (1, 2))
    np.testing.assert_allclose(values(first - second), -TIMES)
    assert sp.cos * s.x == sp.cos(t) * s.x


def test_a_changed_function_is_not_served_from_a_cache():
    height = [1.0]
    operator = drive(lambda time: height[0]) * s.x
    assert operator.subs({t: 1}) == s.x
    height[0] = 2.0
    assert operator.subs({t: 1}) == 2 * s.x


def test_samples_are_interpolated_and_vanish_outside():
    cubic = drive(TIMES**3 + 1j, TIMES)
    np.testing.assert_allclose(values(cubic, [-1, 0.7, 3, 3.1]), [0, 0.343 + 1j, 27 + 1j, 0])
    np.testing.assert_allclose(values(cubic.diff(t), [0.7]), [1.47])
    linear = drive([0, 2, 0], [0, 1, 3], interpolation="linear")
    np.testing.assert_allclose(values(linear.subs(t, t - 1), [0.5, 1.5, 3]), [0, 1, 1])
    assert (linear * s.x).dag() == linear * s.x
    for edges in ([0, 1], [0, 1, 2]):
        steps = drive([5, 7], edges, interpolation="step")
        np.testing.assert_allclose(values(steps, [0, 0.9, 1, 1.9, 2.1]), [5, 5, 7, 7, 0])
    np.testing.assert_allclose(known_breakpoints([2 * linear.subs(t, 2 * t - 1), 1.0]), [0.5, 1, 2])


def test_drives_survive_a_pickle_and_show_their_functions():
    operator = drive(lambda time: time**2) * s.x + drive([1, 2], [0, 4]) * s.z
    copy = cloudpickle.loads(cloudpickle.dumps(operator))
    assert copy.subs({t: 2}) == 4 * s.x + 1.5 * s.z
    assert [function(2.0) for function in python_functions(copy.terms.values())] == [4, 1.5]


def test_a_complex_pulse_turns_a_spin_by_its_area():
    def envelope(time):
        return math.exp(-((time - 1.5) ** 2)) * (0.6 + 0.8j)

    area = quad(lambda time: abs(envelope(time)), 0, 3)[0]
    grid = np.linspace(0, 3, 61)
    for pulse in (drive(envelope), drive([envelope(time) for time in grid], grid)):
        equation = dqme.embed(pulse * s.plus + (pulse * s.plus).dag())
        result = dqme.solve(equation, [1, 0], [3], observables={"z": s.z})
        assert result.expect["z"][0] == pytest.approx(math.cos(2 * area), abs=1e-5)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: drive(lambda time, args: 0), "time alone"),
        (lambda: s.x * s.x.dag, "time alone"),
        (lambda: values(drive(lambda time: None)), "must return one number"),
        (lambda: drive([1, 2]), "`times` must be given"),
        (lambda: drive([1, 2], [1, 0]), "ascend"),
        (lambda: drive([1, 2], [0, 1, 2]), "each of the 2 samples"),
        (lambda: drive([1, np.nan], [0, 1]), "finite"),
        (lambda: drive([1, 2], [0, 1], interpolation="sinc"), "`interpolation`"),
        (lambda: drive(math.cos).diff(t), "no known derivative"),
    ],
)
def test_refusals(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()


def test_observables_may_hold_python_functions():
    observables = {"real": math.cos * s.z, "complex": drive(lambda time: 1j * time) * s.z}
    found = dqme.solve(dqme.embed(s.z), [1, 0], TIMES, observables=observables).expect
    assert np.isrealobj(found["real"])
    np.testing.assert_allclose([*found.values()], [np.cos(TIMES), 1j * TIMES])


@pytest.mark.parametrize("interpolation", ["cubic", "linear", "step"])
def test_the_samples_may_be_symbols(interpolation):
    a = sp.Symbol("a", real=True)
    b = sp.IndexedBase("b")
    options = {"times": [0, 1, 2, 3], "interpolation": interpolation}
    pulse = drive([0, a, 2 * b[0], a * b[1]], **options)
    bound = dqme.embed(pulse * s.plus + (pulse * s.plus).dag() + a * s.z)
    bound = bound.subs({a: 0.5}).subs({b: [0.3j, 1 - 1j]})
    numeric = drive([0, 0.5, 0.6j, 0.5 - 0.5j], **options) * s.plus
    found, expected = (
        dqme.solve(equation, [1, 0], [3]).states
        for equation in (bound, dqme.embed(numeric + numeric.dag() + 0.5 * s.z))
    )
    np.testing.assert_allclose(found, expected, atol=1e-8)
    np.testing.assert_allclose(values(pulse.diff(b[0])), values(drive([0, 0, 2, 0], **options)))
    with pytest.raises(ValueError, match="unbound: a, b"):
        dqme.solve(dqme.embed(pulse * s.x), [1, 0], [3])
