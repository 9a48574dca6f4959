import numpy as np
import pytest
import sympy as sp
from scipy.integrate import simpson

import dqme
from dqme import Sum, commutator, dissipator, rho, t

i, k, N = sp.symbols("i k N", integer=True)
s = dqme.Spin("s")
c = dqme.Fermion("c")
d = dqme.Fermion("d")
g = sp.IndexedBase("g", real=True)
rate = sp.Symbol("kappa", real=True)


def test_one_call_serves_every_site():
    chain = Sum(g[i] * s[i].z, (i, 0, N - 1)) + Sum(s[i].x * s[i + 1].x, (i, 0, N - 2))
    equation = dqme.embed(chain) + rate * Sum(dissipator(s[i].minus), (i, 0, N - 1))
    assert equation.adjoint(s[k].x) == -2 * g[k] * s[k].y - rate / 2 * s[k].x
    change = equation.adjoint(s[k].z)
    values = {N: 3, g: [0.3, -0.5, 0.9], rate: 0.2}
    generator = equation.subs(values).rhs.to_matrix()
    modes = equation.subs(values).modes
    for site in range(3):
        expected = (s[site].z.to_matrix(modes).T.ravel() @ generator).reshape(8, 8).T
        found = change.subs(values | {k: site}).to_matrix(modes)
        np.testing.assert_allclose(found, expected, atol=1e-12)


def test_any_number_of_dissipatons_at_once():
    b = dqme.BosonDissipaton("b")
    sites = (i, 0, N - 1)
    term = -g[i] * b[i].n * rho - sp.I * (b[i] * commutator(s.z, rho) + b[i].dag() * s.z * rho)
    equation = dqme.Equation(Sum(term, sites))
    assert equation.adjoint(s.x) == -2 * s.y * Sum(b[i], sites)
    assert equation.adjoint(b[k]) == -g[k] * b[k] - sp.I * s.z


def cases():
    bath = dqme.BosonBath(s.z, [0.2 - 0.05j], [1])
    spin = dqme.embed(s.x + sp.cos(t) * s.y, bath) + 0.3 * dissipator(s.minus)
    lead = dqme.FermionBath(c + 0.5j * d, [0.1 + 0.02j], [1 - 0.3j], [0.15], [1 + 0.3j])
    dot = dqme.embed(0.3 * c.n + c.n * d.n, lead) + 0.2 * dissipator(d) + 0.1 * dissipator(c.dag())
    (b,) = spin.dissipatons
    yield spin, t * s.y + bath.coupling_energy, [1, 0]
    yield spin.rescaled({b: 2 + 1j}), s.y * bath.coupling_energy, [1, 0]
    yield dot, c.dag() * d, [0, 0.6, 0.8, 0]
    yield dot, d.n * lead.current, [0, 0.6, 0.8, 0]


def assert_is_the_derivative(equation, observable, start):
    times = np.linspace(0.01, 1, 101)
    observables = {"A": observable, "dA": equation.adjoint(observable)}
    found = dqme.solve(equation, start, times, observables=observables, depth=4, rtol=1e-11).expect
    assert simpson(found["dA"], x=times) == pytest.approx(found["A"][-1] - found["A"][0], abs=1e-7)


@pytest.mark.parametrize("case", list(cases()))
def test_its_value_is_the_derivative(case):
    assert_is_the_derivative(*case)


def test_baths_that_may_be_fitted_again_appear_as_fields():
    lead = dqme.FermionBath.from_spectral_density(dqme.Lorentzian(0.1, 2), c, 1, mu=0.2)
    equation = dqme.embed(0.3 * c.n, lead) + 0.25 * dissipator(c)
    assert equation.adjoint(c.n) == lead.current - 0.25 * c.n
    assert_is_the_derivative(equation, c.n, [0, 1])
    change = lead.energy_current - 0.3 * lead.current - 0.125 * lead.coupling_energy
    derivative = equation.adjoint(lead.coupling_energy)
    fitted = equation.fitted(refit=False)
    found = dqme.solve(fitted, [0, 1], [0.7], observables={"zero": derivative - change}, depth=3)
    assert abs(found.expect["zero"][0]) < 1e-10
