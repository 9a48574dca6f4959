"""The dynamical map, runs from any operator, and observables that depend on the time."""

import numpy as np
import pytest
import qutip
import sympy as sp

import dqme
from dqme import dissipator, dynamical_map, embed, solve, t

s = dqme.Spin("s")
c = dqme.Fermion("c")
m = dqme.Levels("m", 3)
RNG = np.random.default_rng(5)
TIMES = [0.5, 1, 2]


def test_the_map_of_a_lindblad_equation_matches_qutip():
    h, jump = RNG.normal(size=(2, 3, 3)) + 1j * RNG.normal(size=(2, 3, 3))
    h = h + h.conj().T
    ours = dynamical_map(embed(m.operator(h)) + dissipator(m.operator(jump)), TIMES, start=0.5)
    generator = qutip.liouvillian(qutip.Qobj(h), [qutip.Qobj(jump)])
    for matrix, time in zip(ours, TIMES, strict=True):
        by_columns = (generator * (time - 0.5)).expm().full().reshape(3, 3, 3, 3)
        np.testing.assert_allclose(
            matrix.reshape(3, 3, 3, 3), by_columns.transpose(1, 0, 3, 2), atol=1e-7
        )


def test_a_run_from_any_operator_is_the_map_applied_to_it():
    equation = embed(s.z + sp.cos(t) * s.x + 0.3 * s.y, dqme.BosonBath(s.x, [0.2 - 0.05j], [1]))
    maps = dynamical_map(equation, TIMES, depth=4)
    run = solve(equation, s.ketbra(0, 1), TIMES, depth=4, observables={"x": s.x})
    np.testing.assert_allclose(run.states.reshape(3, 4), maps[:, :, 1], atol=1e-7)
    np.testing.assert_allclose(run.expect["x"], maps[:, 1, 1] + maps[:, 2, 1], atol=1e-7)
    for matrix in (np.array([[1, 2j], [0.5, -3]]), np.array([[0.3, 0.2j], [-0.2j, 0.7]])):
        states = solve(equation, matrix, TIMES, depth=4).states
        np.testing.assert_allclose(states.reshape(3, 4), maps @ matrix.ravel(), atol=1e-7)
    with pytest.warns(UserWarning, match="populations of a density matrix, but is not Hermitian"):
        solve(equation, [[0.3, 0.2j], [0.2j, 0.7]], TIMES, depth=4)


def test_the_coherence_of_a_level_follows_its_green_function():
    level = embed(0.4 * c.n, dqme.FermionBath(c, [0.2], [1 + 0.3j], [0.1], [1 - 0.3j]))
    green = sum(dqme.correlation(level, c, b, TIMES) for b in (c.dag(), dqme.rho * c.dag()))
    np.testing.assert_allclose(dynamical_map(level, TIMES)[:, 2, 2], green, atol=1e-7)
    run = solve(level, c.dag(), TIMES, observables={"c": c})
    np.testing.assert_allclose(run.expect["c"], green, atol=1e-7)


def test_observables_may_depend_on_the_time():
    bath = dqme.BosonBath(sp.sin(t) * s.z, [0.2 - 0.05j], [1])
    times = np.linspace(0, 3, 7)
    observables = {"QF": bath.coupling_energy, "x": s.x, "mixed": sp.cos(t) * s.x + t * s.z + 1}
    run = solve(embed(0 * s.z, bath), [0.6, 0.8], times, observables=observables, depth=10)
    # ⟨QF⟩ = 2 Q(t) ∫ Im C(t − u) Q(u) du, since σz is conserved.
    memory = (np.sin(times) - np.cos(times) + np.exp(-times)) / 2
    np.testing.assert_allclose(run.expect["QF"], -0.1 * np.sin(times) * memory, atol=1e-7)
    mixed = np.cos(times) * run.expect["x"] - 0.28 * times + 1
    np.testing.assert_allclose(run.expect["mixed"], mixed, atol=1e-7)
    assert run.expect["mixed"].dtype == float
