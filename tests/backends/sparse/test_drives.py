import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
import sympy as sp
from scipy.interpolate import CubicSpline
from sympy.utilities.lambdify import implemented_function

import dqme
from dqme import t
from dqme.algebra.sampling import find_panels, find_period
from dqme.compile.local.merging import fewest_drives
from dqme.compile.local.products import driven_products
from tests.backends.sparse.equations import count_products, spin_bath

S, BATH = spin_bath()
UP = (1 + S.z) / 2


def driven_level(width):
    c = dqme.Fermion("c")
    bath = dqme.FermionBath(c, [0.2, width / 4], [1 + 1j, width], [0.1, width / 4], [1 - 1j, width])
    return dqme.embed(3 * sp.cos(2 * t) * c.n, [bath])


def switched_bath():
    rotating = sp.exp(2 * sp.I * t) * S.plus
    bath = dqme.BosonBath(sp.tanh(t) * S.z, [0.4 - 0.1j], [1.5])
    return dqme.embed(S.z + rotating + rotating.dag(), [bath])


@pytest.mark.parametrize("equation", [driven_level(30), switched_bath()], ids=["level", "spin"])
def test_the_error_is_below_rtol(equation):
    times = np.linspace(0, 3, 7)
    start = np.diag([0.0, 1.0])

    # Both generators are affine in these functions, so a few matrices give all the others.
    def functions(x):
        return np.array([np.ones_like(x), np.cos(2 * x), np.sin(2 * x), np.tanh(x)])

    probes = np.array([0.1, 0.9, 1.7, 2.9])
    matrices = [dqme.sparse_matrix(equation, depth=3, time=x).toarray() for x in probes]
    parts = np.tensordot(np.linalg.inv(functions(probes).T), matrices, 1)
    y = np.append(start, np.zeros(len(parts[0]) - 4, complex))
    exact = scipy.integrate.solve_ivp(
        lambda x, y: functions(x) @ (parts @ y), (0, 3), y, "DOP853", times, rtol=1e-13, atol=1e-14
    ).y[:4]
    for rtol in (1e-3, 1e-6, 1e-10):
        states = dqme.solve(equation, start, times, depth=3, rtol=rtol).states
        assert abs(states.reshape(-1, 4) - exact.T).max() < rtol


def test_a_fast_decay_does_not_multiply_the_steps(monkeypatch):
    # An explicit method would be stable only with 300,000 steps.
    assert count_products(monkeypatch, driven_level(1e5), [0, 1], [5], depth=4)[1] < 2000


def gaussian(width, centre=3.3):
    return sp.exp(-(((t - centre) / width) ** 2)) / (width * np.sqrt(np.pi))


PULSES = {
    "Gaussian": gaussian(0.2),
    "narrow Gaussian": gaussian(1e-6),
    "sinc": sp.sin(t - 5) / (t - 5) / float(2 * sp.Si(5)),
    "two Gaussians": (gaussian(1e-5, 1) + gaussian(1e-4, 7.7)) / 2,
    "narrow sech": 1 / sp.cosh((t - 2) * 1e4) ** 2 * 1e4 / 2,
    "narrow box": sp.Piecewise((2**20, (t > 2) & (t < 2 + 2**-20)), (0, True)),
    "box by Abs": sp.Piecewise((5e3, abs(t - 6.1) < 1e-4), (0, True)),
    "Heaviside": (sp.Heaviside(t - 1) - sp.Heaviside(t - 1.001)) * 1000,
    "train": sp.Piecewise((1000, sp.Mod(t, 1) < 1e-4), (0, True)),
    "square wave": (1 + sp.sign(sp.sin(2 * sp.pi * t))) / 10,
    "staircase": sp.floor(t) / 45,
    "kink": abs(t - 4) / 26,
    "triangle": sp.Max(0, 1 - abs(t - 5) * 1e3) * 1e3,
    "late root": sp.Piecewise((sp.sqrt(t - 6) * 3 / 16, t > 6), (0, True)),
    "root": sp.sqrt(t) * 1.5 / 10**1.5,
    "table": implemented_function("table", lambda x: np.interp(x, [4, 4.01, 4.02], [0, 100, 0]))(t),
}


@pytest.mark.parametrize("pulse", PULSES.values(), ids=PULSES)
def test_no_pulse_is_stepped_over(pulse):
    result = dqme.solve(dqme.embed(0.4 * pulse * S.x, []), UP, [10], observables={"y": S.y})
    np.testing.assert_allclose(result.expect["y"], [-np.sin(0.8)], atol=1e-8)


def test_a_pulse_a_million_floats_wide_is_as_right_as_its_times():
    result = dqme.solve(
        dqme.embed(0.4 * gaussian(1e-9) * S.x, []), UP, [10], observables={"y": S.y}
    )
    np.testing.assert_allclose(result.expect["y"], [-np.sin(0.8)], atol=1e-6)


def test_a_function_that_takes_no_arrays():
    ramp = implemented_function("ramp", lambda x: 0.1 * x if x > 2 else 0.0)(t)
    result = dqme.solve(dqme.embed(ramp * S.x, []), UP, [3], observables={"y": S.y})
    np.testing.assert_allclose(result.expect["y"], [-np.sin(0.5)], atol=1e-8)


def test_a_switch_is_two_exponentials():
    equation = dqme.embed(S.z + sp.Heaviside(t - 1.25) * S.x, [BATH])
    before, after = (dqme.sparse_matrix(equation, depth=4, time=x).toarray() for x in (0, 2))
    at_switch = scipy.linalg.expm(1.25 * before)[:, :4].sum(axis=1) / 2
    expected = [at_switch[:4], (scipy.linalg.expm(0.75 * after) @ at_switch)[:4]]
    states = dqme.solve(equation, (1 + S.x) / 2, [1.25, 2], depth=4).states
    np.testing.assert_allclose(states.reshape(2, 4), expected, atol=1e-9)


def test_a_drive_is_read_at_the_absolute_time():
    result = dqme.solve(dqme.embed(t * S.x, []), UP, [-1, 0, 1.5], observables={"y": S.y}, start=-2)
    np.testing.assert_allclose(result.expect["y"], -np.sin(result.times**2 - 4), atol=1e-8)


@pytest.mark.parametrize("drive", [1 / (t - 1), sp.tan(t), sp.sqrt(1 - t), sp.DiracDelta(t - 1)])
def test_a_drive_without_a_value_is_refused(drive):
    equation = dqme.Equation(drive * dqme.dissipator(S.minus))
    with pytest.raises(ValueError, match=r"not finite at t = 1|without bound near t = 1|has none"):
        dqme.solve(equation, UP, [2])


def test_a_drive_may_be_the_derivative_of_a_pulse_given_later():
    f = sp.Function("f", real=True)(t)
    equation = dqme.embed(f.diff(t) * S.x).subs({f: sp.sin(t)})
    result = dqme.solve(equation, UP, [2], observables={"z": S.z})
    assert result.expect["z"][0] == pytest.approx(np.cos(2 * np.sin(2)), abs=1e-7)


RNG = np.random.default_rng(8)
STARTS = np.arange(60) / 6 + RNG.uniform(0, 0.1, 60)
HEIGHTS = RNG.normal(size=60)
KNOTS = np.linspace(1, 9, 41)
TRAINS = {
    "Heavisides": lambda a, b: sp.Heaviside(t - a) - sp.Heaviside(t - b),
    "products": lambda a, b: sp.Heaviside(t - a) * sp.Heaviside(2 * b - 2 * t),
    "Piecewise": lambda a, b: sp.Piecewise((1, (t >= a) & (t < b)), (0, True)),
}


@pytest.mark.parametrize("box", TRAINS.values(), ids=TRAINS)
def test_a_train_of_pulses_is_one_drive_with_a_panel_for_each_switch(box):
    train = sp.Add(*(h * box(a, a + 0.05) for a, h in zip(STARTS, HEIGHTS, strict=True)))
    panels = find_panels([train], 0, 10)
    np.testing.assert_allclose(panels.edges[1:-1], np.add.outer(STARTS, [0, 0.05]).ravel())
    np.testing.assert_allclose(panels.series[1::2, 0, 0], HEIGHTS)
    assert not panels.degrees.any() and not panels.series[::2].any()


def test_pulses_that_act_alike_are_added_up():
    heights = HEIGHTS[:6] * np.exp(0.3j)
    train = sum(h * sp.Heaviside(t - a) for a, h in zip(STARTS, heights, strict=False)) * S.plus
    equation = dqme.embed(train + train.dag())
    assert len({f for f, _ in fewest_drives(driven_products(equation.rhs))}) == 1
    angle = 2 * HEIGHTS[:6] @ (3 - STARTS[:6])
    result = dqme.solve(equation, UP, [3], observables={"z": S.z})
    assert result.expect["z"][0] == pytest.approx(np.cos(angle), abs=1e-8)


@pytest.mark.parametrize(
    ("pulse", "area"),
    [
        (dqme.drive(HEIGHTS[:41], KNOTS), CubicSpline(KNOTS, HEIGHTS[:41]).integrate(1, 9)),
        (
            dqme.drive(HEIGHTS[:41], KNOTS, interpolation="linear"),
            np.trapezoid(HEIGHTS[:41], KNOTS),
        ),
        (dqme.drive(HEIGHTS[:40], KNOTS, interpolation="step"), HEIGHTS[:40].sum() / 5),
        (dqme.drive(lambda x: float(x % 0.1 < 0.03)), 3),
        (dqme.drive(lambda x: np.round(np.cos(x), 10)), np.sin(10)),
    ],
    ids=["cubic", "linear", "step", "200 hidden switches", "noisy"],
)
def test_samples_and_python_functions(pulse, area):
    result = dqme.solve(dqme.embed(0.4 * pulse * S.x), UP, [10], observables={"y": S.y})
    np.testing.assert_allclose(result.expect["y"], [-np.sin(0.8 * area)], atol=1e-8)


@pytest.mark.parametrize(
    ("drives", "period"),
    [
        ([sp.cos(0.7 * t) ** 2, sp.exp(-1.4 * sp.I * t)], 2 * np.pi / 0.7),
        ([sp.sin(2 * t + 1) * sp.cos(3 * t)], 2 * np.pi),
        ([sp.Piecewise((1, sp.Mod(2 * t, 3) < 1), (0, True))], 1.5),
        ([sp.cos(t), sp.cos(1.000001 * t)], None),
        ([sp.cos(t) * sp.exp(-t)], None),
        ([sp.cos(t**2)], None),
        ([sp.cos(t) * sp.Heaviside(t - 900)], None),
    ],
)
def test_a_period_is_found_only_where_there_is_one(drives, period):
    assert find_period(drives) == pytest.approx(period)
