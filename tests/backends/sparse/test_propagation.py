import os
import subprocess
import sys
from functools import partial

import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
import scipy.sparse.linalg
import sympy as sp

import dqme
from dqme import t
from dqme.backends.sparse.evolution import states_at
from dqme.backends.sparse.integrators.stepper import TimeStepper
from dqme.backends.sparse.operator.liouvillian import Liouvillian
from tests.backends.sparse.equations import count_products
from tests.reference import hermitian

RNG = np.random.default_rng(2)
LEVELS = dqme.Levels("s", 3)
H, V, Q = (LEVELS.operator(hermitian(RNG, 3) / 2) for _ in range(3))


def reduced(vectors):
    return np.array(vectors)[:, :9].reshape(-1, 3, 3)


@pytest.mark.parametrize("rtol", [1e-4, 1e-9])
def test_a_hundred_periods_with_fast_decay_take_few_matvecs(monkeypatch, rtol):
    equation = dqme.embed(H, dqme.BosonBath(Q, [0.01 - 0.003j, 5], [0.4, 1000]))
    times = np.linspace(0, 600, 8)
    matrix = dqme.sparse_matrix(equation, depth=3).toarray()
    step = scipy.linalg.expm(times[1] * matrix)
    expected = reduced([np.linalg.matrix_power(step, k)[:, 0] for k in range(8)])
    states, matvecs = count_products(monkeypatch, equation, [1, 0, 0], times, depth=3, rtol=rtol)
    assert abs(states - expected).max() < rtol
    assert matvecs < 20_000  # Krylov steps alone take 400,000


@pytest.mark.parametrize(("rtol", "unit"), [(1e-4, 1), (1e-10, 1), (1e-7, 1e-9)])
def test_projected_steps_are_longer_and_as_accurate(monkeypatch, rtol, unit):
    eta = np.array([0.4 - 0.2j, 0.3, 0.5, 1])
    gamma = np.array([1, 6, 20, 70])
    equation = dqme.embed(unit * H, dqme.BosonBath(Q, unit**2 * eta, unit * gamma))
    matrix = dqme.sparse_matrix(dqme.embed(H, dqme.BosonBath(Q, eta, gamma)), depth=8)
    start = np.eye(1, matrix.shape[0])[0]
    expected = reduced(scipy.sparse.linalg.expm_multiply(matrix, start, 0, 4, 9))
    counts = []
    arguments = (equation, [1, 0, 0], np.linspace(0, 4, 9) / unit)
    for projects in (True, False):
        stepper = partial(TimeStepper, projects=projects)
        states, matvecs = count_products(
            monkeypatch, *arguments, stepper=stepper, depth=8, rtol=rtol
        )
        assert abs(states - expected).max() < rtol
        counts.append(matvecs)
    assert counts[0] < 0.85 * counts[1]


@pytest.mark.parametrize(
    ("drive", "period"),
    [(sp.cos(3 * t) + sp.sin(4.5 * t + 1), 4 * np.pi / 3), (sp.Heaviside(sp.Mod(t, 2) - 0.7), 2)],
    ids=["harmonics", "square wave"],
)
def test_a_period_is_reused(monkeypatch, drive, period):
    equation = dqme.embed(H + drive * V, dqme.BosonBath(Q, [0.02 - 0.01j], [1.5]))
    static = dqme.embed(H, dqme.BosonBath(Q, [0.02 - 0.01j], [1.5]))
    a, b = (
        dqme.sparse_matrix(e, depth=2).toarray()
        for e in (static, static - 1j * dqme.commutator(V, dqme.rho))
    )
    function = sp.lambdify(t, drive, "numpy")
    start = 0.3
    phases = np.array([0.1, 0.55, 1]) * period
    maps = scipy.integrate.solve_ivp(
        lambda x, y: ((a + function(x) * (b - a)) @ y.reshape(a.shape)).ravel(),
        (start, start + period),
        np.eye(len(a), dtype=complex).ravel(),
        "DOP853",
        start + phases,
        rtol=1e-13,
        atol=1e-14,
    ).y.T.reshape(3, *a.shape)
    counts = [0, 1, 17, 299]
    expected = [part @ np.linalg.matrix_power(maps[-1], k)[:, 0] for k in counts for part in maps]
    times = start + np.add.outer(period * np.array(counts), phases).ravel()
    states, matvecs = count_products(monkeypatch, equation, [1, 0, 0], times, depth=2, start=start)
    np.testing.assert_allclose(states, reduced(expected), atol=1e-8)
    assert matvecs < 20_000  # stepping takes some hundreds for each of the 300 periods


def test_the_whole_hierarchy_is_sampled_in_one_run():
    equation = dqme.embed(H, dqme.BosonBath(Q, [0.2j + 0.3], [1]))
    start = dqme.solve(equation, [1, 0, 0], [1], depth=3, keep_final_state=True).final_state
    kicked = start.apply(V + 1j * Q)
    matrix = dqme.sparse_matrix(equation, depth=3).toarray()
    indices, values = states_at(equation, kicked, 1.0, np.array([1, 1.5, 4]), 1e-10)
    vector = kicked.at(np.arange(len(matrix)))
    expected = [(scipy.linalg.expm(delay * matrix) @ vector)[indices] for delay in (0, 0.5, 3)]
    np.testing.assert_allclose(values, expected, atol=1e-9)


def test_a_run_that_round_off_spoils_is_reported():
    with pytest.warns(UserWarning) as caught:
        dqme.solve(dqme.embed(dqme.Spin("s").x), [1, 0], [1e15])
    assert any("round-off alone" in str(warning.message) for warning in caught)


def test_a_floquet_propagator_that_finds_no_small_space_still_arrives():
    rng = np.random.default_rng(4)
    levels = dqme.Levels("s", 8)
    matrix = hermitian(rng, 8)
    times = np.array([3.3, 100, 170.1])
    states = dqme.solve(
        dqme.embed((1 + sp.cos(5 * t)) * levels.operator(matrix)), np.eye(8)[0], times
    ).states
    kets = np.array(
        [scipy.linalg.expm(-1j * matrix * x)[:, 0] for x in times + np.sin(5 * times) / 5]
    )
    np.testing.assert_allclose(states, kets[:, :, None] * kets[:, None].conj(), atol=1e-8)


@pytest.mark.parametrize("drive", [1, t], ids=["Krylov", "Adams"])
def test_integrators_need_only_a_halo_and_sums(monkeypatch, drive):
    arguments = dqme.embed(drive * H, dqme.BosonBath(Q, [0.2j + 0.3], [1])), [1, 0, 0], [1, 2]
    expected = dqme.solve(*arguments, depth=3).states
    monkeypatch.setattr(Liouvillian, "is_whole", False)
    np.testing.assert_array_equal(dqme.solve(*arguments, depth=3).states, expected)
    monkeypatch.setattr(Liouvillian, "fetch", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        dqme.solve(*arguments, depth=3)


def driven_by(coefficient, times, **options):
    equation = dqme.embed(H, dqme.BosonBath(Q, [0.2j + 0.3], [1]))
    equation += -1j * coefficient * (V * dqme.rho - dqme.rho * V)
    return equation, dqme.solve(equation, [0.6, 0.8j, 0], times, depth=3, **options)


def test_a_real_python_function_takes_no_more_unknowns_than_a_formula():
    _, formula = driven_by(sp.cos(t), [1, 2])
    equation, function = driven_by(dqme.drive(np.cos), [1, 2], keep_final_state=True)
    np.testing.assert_allclose(function.states, formula.states, atol=1e-8)
    assert function.solver.unknowns == formula.solver.unknowns == 9 * 4
    assert function.final_state.equation.rhs == equation.rhs


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_function_that_is_complex_only_between_the_outputs_keeps_its_imaginary_part():
    window = sp.Heaviside(t - 1.2) - sp.Heaviside(t - 1.5)
    _, formula = driven_by(sp.cos(t) + 0.5j * window, [0, 1, 2])
    _, function = driven_by(dqme.drive(lambda x: np.cos(x) + 0.5j * (1.2 < x < 1.5)), [0, 1, 2])
    assert abs(formula.states[-1] - formula.states[-1].conj().T).max() > 0.01
    np.testing.assert_allclose(function.states, formula.states, atol=1e-8)


def test_a_rotating_drive_acts_on_a_state_that_is_not_hermitian():
    field = (0.5 - 0.3j) * LEVELS.ketbra(0, 1)
    kick = V + 1j * Q
    ket = np.array([0.6, 0.8j, 0])
    drive = sp.exp(2 * sp.I * t) * field
    equation = dqme.embed(H + drive + drive.dag())
    start = dqme.solve(equation, ket, [0], keep_final_state=True).final_state.apply(kick)

    def slope(time, unitary):
        turned = np.exp(2j * time) * field.to_matrix()
        return -1j * (H.to_matrix() + turned + turned.conj().T) @ unitary.reshape(3, 3)

    run = scipy.integrate.solve_ivp(
        lambda *args: slope(*args).ravel(), (0, 2), np.eye(3).ravel() + 0j, rtol=1e-10, atol=1e-12
    )
    unitary = run.y[:, -1].reshape(3, 3)
    expected = np.outer(unitary @ kick.to_matrix() @ ket, (unitary @ ket).conj())
    np.testing.assert_allclose(dqme.solve(equation, start, [2]).states[0], expected, atol=1e-7)


SCRIPT = """
import dqme, sympy as sp
s, bath = dqme.Spin("s"), dqme.BosonBath(dqme.Spin("s").z, [0.3 - 0.1j, 0.1], [1, 4])
equation = dqme.embed(s.z + sp.Heaviside(dqme.t - 0.3) * dqme.t * s.x, bath)
value = dqme.solve(equation, [1, 0], [0.2, 0.5], depth=5, rtol=1e-5).states[-1, 0, 0].real
"""


def test_the_solver_runs_without_the_compiler():
    command = [sys.executable, "-Werror", "-c", SCRIPT + "print(value)"]
    plain = subprocess.check_output(command, env=os.environ | {"NUMBA_DISABLE_JIT": "1"})
    exec(SCRIPT, compiled := {})
    assert float(plain) == pytest.approx(compiled["value"], abs=1e-9)
