"""Steady states and resolvents of a backend that has only an evolution."""

import numpy as np
import pytest
import sympy as sp

import dqme
from dqme import dissipator, embed
from dqme.backends.common.backend import ResolventProblem, SteadyProblem
from dqme.backends.common.stationary import solve_resolvent, solve_steady
from dqme.backends.sparse import SparseBackend
from dqme.compile.truncation import Truncation

s = dqme.Spin("s")
SPIN_BOSON = embed(0.6 * s.x + 0.4 * s.z + 0.1 * s.y, dqme.BosonBath(s.z, [0.3 - 0.1j], [1.2]))
TRUNCATION = Truncation(depth=4)


class OnlyEvolution:
    largest_matrix = np.inf
    prepare = SparseBackend().prepare
    restore = SparseBackend().restore
    evolution = SparseBackend().evolution


def steady(backend, equation, rho0=None, period=None):
    start = None if rho0 is None else backend.prepare(equation, rho0, TRUNCATION)
    observables = [equation.resolve(s.plus)]
    problem = SteadyProblem(equation, TRUNCATION, observables, 1e-8, start, period)
    return solve_steady(backend, problem)


@pytest.mark.parametrize(
    ("equation", "period"),
    [
        (SPIN_BOSON, None),
        (embed(0.7 * s.x + 0.3 * sp.cos(2 * dqme.t) * s.z) + dissipator(s.minus), np.pi),
    ],
)
def test_a_long_run_ends_where_the_linear_solver_does(equation, period):
    found = steady(OnlyEvolution(), equation, period=period)
    exact = steady(SparseBackend(), equation, period=period)
    assert abs(found.values - exact.values) < found.noise < 1e-6
    assert abs(found.reduced - exact.reduced).max() < found.reduced_noise < 1e-6
    assert found.is_unique


def test_a_long_run_waits_for_a_slow_decay():
    equation = embed(0 * s.z) + dissipator(s.z) + 1e-5 * dissipator(s.minus)
    np.testing.assert_allclose(
        steady(OnlyEvolution(), equation).reduced, np.diag([0, 1]), atol=1e-6
    )


def test_a_long_run_follows_its_start_if_there_are_several_steady_states():
    equation = embed(s.z) + dissipator(s.z)
    with pytest.raises(ValueError, match="not unique"):
        steady(OnlyEvolution(), equation)
    found = steady(OnlyEvolution(), equation, rho0=[0.6, 0.8j])
    np.testing.assert_allclose(found.reduced, np.diag([0.36, 0.64]), atol=1e-7)
    assert not found.is_unique


def test_the_transform_of_a_run_is_the_resolvent_at_complex_frequencies():
    origin = steady(SparseBackend(), SPIN_BOSON).state
    shifts = 1j * np.array([0, -1.3, 1.5, 400, 0.5 + 0.2j, 30j])
    observable = SPIN_BOSON.resolve(s.plus)
    problem = ResolventProblem(
        SPIN_BOSON, observable, origin.apply(s.minus), origin, shifts, 1e-8, keeps_trace=True
    )
    found = solve_resolvent(OnlyEvolution(), problem)
    exact = solve_resolvent(SparseBackend(), problem)
    assert abs(found.values - exact.values).max() < found.noise < 1e-5
