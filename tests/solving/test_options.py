"""Every classical verb takes the same options, with one meaning."""

import inspect

import numpy as np
import pytest
import sympy as sp

import dqme

s = dqme.Spin("s")
c = dqme.Fermion("c")
BATH = dqme.BosonBath(s.x, [0.3 - 0.1j], [2])
LEAD = dqme.FermionBath(c, [0.3], [2 + 0.5j], [0.2], [2 - 0.5j])
SPIN = dqme.embed(0.5 * s.z + 0.2 * s.x, BATH) + dqme.dissipator(s.minus)
LEVEL = dqme.embed(0.3 * c.n, [LEAD, dqme.BosonBath(c.n, [0.2 - 0.1j], [2])])
LEVEL += 0.5 * dqme.dissipator(c)
FIELD = sp.Symbol("field", real=True)
Z = {"observables": {"z": s.z}}

# The equation, the other arguments, and the keywords of a call of each verb.
VERBS = {
    "solve": (SPIN, ([1, 0], [0.5, 1]), Z),
    "steady_state": (SPIN, (), Z),
    "correlation": (SPIN, (s.plus, s.minus, [0, 1]), {}),
    "spectrum": (SPIN, (s.plus, [0, 1]), {}),
    "spectral_function": (LEVEL, (c, [0, 1]), {}),
    "greens_function": (LEVEL, (c, [0.2, 1j]), {}),
    "self_energy": (LEVEL, (c, [1j]), {}),
    "cumulants": (LEVEL, (LEAD, 2), {}),
    "gradient": (
        SPIN - 1j * FIELD * dqme.commutator(s.y, dqme.rho),
        ([1, 0], 1, s.z, {FIELD: 1}),
        {},
    ),
    "dynamical_map": (SPIN, ([0.5],), {}),
    "absorbed_energy": (SPIN, ([1, 0], [0.3], BATH, [1, 2]), {}),
}
SPARSE = [
    {},
    {"tol": 1e-2},
    {"depth": 6, "rtol": 1e-6},
    {"n_max": 6, "method": "sparse"},
    {"tol": 1e-2, "time_limit": 1e6},
]
MPS = [{"method": "mps", "tol": 1e-2}, {"bond_dim": 8, "n_max": 4, "rtol": 1e-5}]


def call(name, equation=None, **options):
    own, arguments, keywords = VERBS[name]
    return getattr(dqme, name)(equation or own, *arguments, **keywords, **options)


def values(result):
    if isinstance(result, tuple):
        return np.array([result[0], *result[1].values()])
    return np.asarray(result.expect["z"] if hasattr(result, "expect") else result)


@pytest.mark.parametrize("name", VERBS)
@pytest.mark.parametrize(
    "choices", [SPARSE, pytest.param(MPS, marks=pytest.mark.slow)], ids=["sparse", "mps"]
)
def test_each_option_works_and_the_run_can_be_repeated(name, choices):
    exact = values(call(name, depth=10))
    for options in choices:
        result = call(name, **options)
        allowed = options.get("tol", 1e-3) * abs(exact).max()
        np.testing.assert_allclose(values(result), exact, atol=allowed, err_msg=str(options))
        for option in options.keys() & {"depth", "n_max", "rtol"}:
            assert result.settings[option] == options[option]
        assert result.settings.get("rank", 0) >= options.get("bond_dim", 0)
        again = call(name, result.equation, **result.settings)
        np.testing.assert_allclose(values(again), values(result), atol=1e-9)


@pytest.mark.parametrize("name", VERBS)
def test_each_verb_shows_and_checks_the_options(name):
    shared = {"tol", "rtol", "depth", "n_max", "method", "bond_dim", "rank", "time_limit"}
    assert shared <= inspect.signature(getattr(dqme, name)).parameters.keys()
    for options, message in [
        ({"tol": 2}, "`tol` must be"),
        ({"rtol": 0}, "`rtol` must be"),
        ({"rank": 0}, "`rank` must be at least 1"),
        ({"rank": 4, "bond_dim": 8}, "another name"),
        ({"bond_dim": 4, "depth": 2}, "no `depth`"),
        ({"bond_dim": 4, "method": "sparse"}, "limits an MPS"),
        ({"method": "fast"}, "`method` must be"),
        ({"time_limit": -1}, "`time_limit` must be positive"),
    ]:
        with pytest.raises(ValueError, match=message):
            call(name, **options)
    with pytest.raises(TypeError, match="unexpected keyword argument 'max_depth'"):
        call(name, max_depth=3)
    if name == "solve":  # whose short run is over before the clock is read
        return
    with pytest.raises(TimeoutError, match="`time_limit`"):
        call(name, depth=6, time_limit=1e-9)


@pytest.mark.slow
def test_a_correlation_function_from_circuits():
    arguments = dqme.embed(s.z / 2) + 0.4 * dqme.dissipator(s.minus), s.x, s.minus, [0, 1, 2]
    rho0 = [0.6, 0.8j]
    found = dqme.correlation(*arguments, rho0=rho0, method="circuit")
    np.testing.assert_allclose(found, dqme.correlation(*arguments, rho0=rho0), atol=1e-2)
    again = dqme.correlation(found.equation, *arguments[1:], rho0=rho0, **found.settings)
    np.testing.assert_allclose(again, found, atol=1e-12)
    assert found.errors.shape == (3,)
    for options in (
        {"method": "circuit", "depth": 2},
        {"method": "circuit", "start": 1},
        {"shots": 9},
    ):
        with pytest.raises(ValueError, match="`method='circuit'`"):
            dqme.correlation(*arguments, rho0=rho0, **options)
