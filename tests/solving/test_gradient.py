"""Gradients, against finite differences of `solve`."""

import tracemalloc

import numpy as np
import pytest
import sympy as sp

import dqme
from dqme import BosonBath, dissipator, embed, gradient, t

s = dqme.Spin("s")
c = dqme.Fermion("c")
d = dqme.Fermion("d")
x, y, w = sp.symbols("x y w", real=True)
BATH = BosonBath(s.z, [0.3 - 0.1j, 0.05 + 0.02j], [1 + 0.5j, 1 - 0.5j])


def differences(equation, rho0, time, observable, values, **options):
    def value(key, step):
        bound = equation.subs(values | {key: values[key] + step})
        result = dqme.solve(bound, rho0, [time], observables={"O": observable}, **options)
        return result.expect["O"][0]

    options |= {"rtol": 1e-11}
    return {key: (value(key, 4e-5) - value(key, -4e-5)) / 8e-5 for key in values}


def boson():
    a = dqme.Boson("a", 4)
    equation = embed(x * a.n + 0.1 * (a + a.dag())) + dissipator(a) + y**2 * dissipator(a.dag())
    return equation, a.ketbra(1, 1), a.n, {}


def fermions():
    hopping = (x + 1j * y) * c.dag() * d
    lead = dqme.FermionBath(c, [0.3], [1 + 0.5j], [0.2 - 0.1j], [1 - 0.5j])
    equation = embed(w * sp.cos(t) * c.n + c.n * d.n + hopping + hopping.dag(), lead)
    return equation, c.n * (1 - d.n), lead.current, {}


def odd_state():
    equation, state, _, options = fermions()
    return equation, d.dag() * state, c, options


def chirp():
    field = x * sp.exp(1j * w * t**2 - (t - y) ** 2) * s.plus
    equation = embed(s.z + field + field.dag(), BATH)
    return equation, [1, 0], s.plus + t * s.z, {"depth": 4, "start": -0.5}


def bath_parameters():
    bath = BosonBath(s.z + w * s.x, [x - 0.1j], [y + 1])
    return embed(s.x, bath), [1, 0], s.z, {"n_max": 5}


def fast_rotation():
    return embed(40 * x * s.z + 9 * y * s.x, BATH), [1, 0], s.x, {"depth": 2}


def undeclared_symbols():
    p = sp.Symbol("x")
    return embed(s.z + p * s.x, BATH) + dissipator(p * s.minus), [1, 0], s.y, {"depth": 3}


CASES = [boson, fermions, odd_state, chirp, bath_parameters, fast_rotation, undeclared_symbols]


@pytest.mark.filterwarnings("ignore:the top level")
@pytest.mark.parametrize("case", CASES)
def test_it_agrees_with_finite_differences(case):
    equation, rho0, observable, options = case()
    values = {"x": 0.7, "y": 0.4, "w": 0.9}
    value, slopes = gradient(equation, rho0, 2.0, observable, values, **options)
    forward = dqme.solve(equation.subs(values), rho0, [2], observables={"O": observable}, **options)
    assert value == pytest.approx(forward.expect["O"][0], abs=1e-7)
    assert type(value) is type(forward.expect["O"][0].item())
    expected = differences(equation, rho0, 2.0, observable, values, **options)
    assert slopes == pytest.approx(expected, rel=3e-5, abs=1e-7)


@pytest.mark.parametrize(
    "interpolation",
    ["cubic", *(pytest.param(kind, marks=pytest.mark.slow) for kind in ("linear", "step"))],
)
def test_the_samples_of_a_complex_pulse(interpolation):
    a = sp.IndexedBase("a", real=True)
    samples = [0, a[0], a[1] + 1j * a[2], 2 * a[0] * x, a[3]]
    pulse = dqme.drive(samples, [0, 0.4, 1, 1.3, 1.8], interpolation=interpolation)
    field = y * pulse * s.plus
    equation = embed(0.3 * s.z + field + field.dag(), BATH)
    values = {a: np.array([0.5, -0.3, 0.8, 0]), x: 0.6, y: 1.1}
    _, slopes = gradient(equation, [1, 0], 2.0, s.z, values, depth=2)
    by_element = dict(zip([a[k] for k in range(4)], values[a], strict=True)) | {x: 0.6, y: 1.1}
    expected = differences(equation, [1, 0], 2.0, s.z, by_element, depth=2)
    assert [*slopes[a], slopes[x], slopes[y]] == pytest.approx([*expected.values()], abs=1e-6)


def dephasing(strength=1.0, temperature=1.0):
    bath = BosonBath.from_spectral_density(dqme.Ohmic(0.2, 2), strength * s.z / 2, temperature)
    return embed(w * s.z / 2, bath)


def exponent(temperature):
    omega = np.linspace(1e-6, 60, 60_001)
    spectrum = dqme.Ohmic(0.2, 2)(omega) / np.tanh(omega / (2 * temperature))
    return np.trapezoid(spectrum * (1 - np.cos(2 * omega)) / omega**2, omega) / np.pi


def test_a_fitted_bath_with_the_default_search_meets_the_closed_form():
    found = gradient(dephasing(x), (1 + s.x) / 2, 2.0, s.x, {x: 1.2, w: 0.4})
    decay = np.exp(-(1.2**2) * exponent(1))
    value = decay * np.cos(0.8)
    assert found[0] == pytest.approx(value, rel=1e-3)
    exact = {x: -2 * 1.2 * exponent(1) * value, w: -2 * decay * np.sin(0.8)}
    for symbol, slope in found[1].items():
        assert abs(slope - exact[symbol]) < 3 * found.errors[1][symbol] < 1e-2


@pytest.mark.slow
def test_the_temperature_of_a_bath():
    def build(temperature):
        return dephasing(temperature=temperature).subs({w: 0})

    found = gradient(build, (1 + s.x) / 2, 2.0, s.x, {"temperature": 0.8}, tol=1e-2)
    exact = (np.exp(-exponent(0.801)) - np.exp(-exponent(0.799))) / 0.002
    assert abs(found[1]["temperature"] - exact) < found.errors[1]["temperature"] < 0.1 * -exact


def test_from_a_saved_state():
    equation = embed(x * s.x, BATH)
    state = dqme.solve(equation.subs({x: 0.5}), [1, 0], [1], keep_final_state=True).final_state
    _, slopes = gradient(equation, state, 1.0, s.z, {x: 0.7})
    assert slopes == pytest.approx(
        differences(equation, state, 1, s.z, {x: 0.7}, depth=9), rel=2e-3
    )


@pytest.mark.slow
def test_a_long_pulse_on_a_large_hierarchy_needs_little_memory():
    a = sp.IndexedBase("a", real=True)
    bath = BosonBath(s.z, [0.1 - 0.02j, 0.02, 0.01, 0.01], [0.5, 1, 1.5, 2])

    def run(count):
        pulse = dqme.drive([a[k] for k in range(count)], np.linspace(0, 4, count))
        equation = embed(pulse * s.x + x * s.z, bath)
        values = {a: np.linspace(0.5, 1, count), x: 0.3}
        tracemalloc.start()
        _, slopes = gradient(equation, [1, 0], 4.0, s.z, values, depth=12)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak, slopes[x], slopes[a].sum()

    short, long = run(25), run(100)
    assert long[0] < 1.5 * short[0]
    assert long[1:] == pytest.approx(short[1:], abs=1e-6)  # both pulses are the same ramp
    ramp = embed((y + 0.5 + t / 8) * s.x + x * s.z, bath)
    expected = differences(ramp, [1, 0], 4.0, s.z, {x: 0.3, y: 0}, depth=12)
    assert long[1:] == pytest.approx(tuple(expected.values()), abs=1e-6)


def test_nothing_to_differentiate():
    equation = embed(x * s.z + s.z, BATH)
    assert gradient(equation, [1, 0], 1.0, s.z, {x: 1}, depth=2) == (
        pytest.approx(1),
        {x: pytest.approx(0)},
    )
    assert gradient(equation, [1, 0], 0.0, s.z, {x: 1}, depth=2) == (1, {x: 0})
    assert gradient(embed(s.z), [1, 0], 1.0, s.z, {x: 1}) == (pytest.approx(1), {x: 0})


def test_refusals():
    equation = embed(x * s.x)
    with pytest.raises(ValueError, match="unbound: x"):
        gradient(equation, [1, 0], 1, s.z, {y: 1})
    with pytest.raises(ValueError, match="must hold no symbol"):
        gradient(equation, [1, 0], 1, x * s.z, {x: 1})
    with pytest.raises(TypeError, match="`p` must be a real number"):
        gradient(embed(s.x) + dissipator(sp.Symbol("p") * s.minus), [1, 0], 1, s.z, {"p": 1j})
    for switch in sp.Heaviside(t - x), sp.Piecewise((1, t > x), (0, True)):
        with pytest.raises(ValueError, match="must not move a jump"):
            gradient(embed(switch * s.x), [1, 0], 1, s.z, {x: 0.5})
