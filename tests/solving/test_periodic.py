import numpy as np
import pytest
import qutip
import sympy as sp
from scipy.linalg import expm

import dqme
from dqme import dissipator, embed, solve, steady_state, t
from tests.reference import complex_normal, dense_generator, hermitian

s = dqme.Spin("s")
ATOM = embed(0.7 * s.x + 0.3 * sp.cos(2 * t) * s.z) + dissipator(s.minus)


def test_a_driven_atom_matches_qutip_at_every_phase_and_on_average():
    observables = {"z": s.z, "plus": s.plus}
    steady = steady_state(ATOM, observables=observables, period=np.pi)
    assert steady.expect["z"] == pytest.approx(-0.207333, abs=1e-6)
    hamiltonian = [0.7 * qutip.sigmax(), [0.3 * qutip.sigmaz(), lambda time: np.cos(2 * time)]]
    phases = np.pi * np.arange(32) / 32
    options = {"atol": 1e-12, "rtol": 1e-10, "nsteps": 10**6}
    times = [0, *(15 * np.pi + phases)]
    run = qutip.mesolve(hamiltonian, qutip.basis(2), times, [qutip.sigmam()], options=options)
    states = np.array([state.full() for state in run.states[1:]])
    np.testing.assert_allclose(solve(ATOM, steady, phases).states, states, atol=1e-7)
    assert steady.average["plus"] == pytest.approx(states[:, 1, 0].mean(), abs=1e-7)


def test_slow_relaxation_under_a_square_wave_has_its_closed_form():
    """The atom is pumped for a third of each period, and decays all the time."""
    rate = 1e-4
    is_on = sp.Heaviside(1 - sp.Mod(t, 3))
    equation = embed(s.z) + rate * (dissipator(s.minus) + 2 * is_on * dissipator(s.plus))
    up = s.ketbra(0, 0)
    steady = steady_state(equation, observables={"up": up, "gain": is_on * (1 - up)}, period=3)
    pumped = np.exp(-3 * rate)
    decayed = np.exp(-2 * rate)
    exact = 2 / 3 * (1 - pumped) * decayed / (1 - pumped * decayed)
    assert steady.expect["up"] == pytest.approx(exact, abs=1e-7)
    assert steady.average["up"] == pytest.approx(2 * steady.average["gain"], abs=1e-7)


@pytest.mark.parametrize("seed", range(4))
def test_round_off_over_a_long_period_does_not_change_the_trace(seed):
    rng = np.random.default_rng(seed)
    m = dqme.Levels("m", 3)
    h = 2 * hermitian(rng, 3)
    v = 2 * hermitian(rng, 3)
    jump = 0.3 * complex_normal(rng, 3, 3)

    def equation(pulse):
        return embed(m.operator(h) + pulse * m.operator(v)) + dissipator(m.operator(jump))

    on, off = (dense_generator(equation(pulse))[0] for pulse in (1, 0))
    exact = np.linalg.matrix_power(expm(29 * off) @ expm(on), 64)[:, 0]
    steady = steady_state(equation(sp.Heaviside(1 - sp.Mod(t, 30))), period=30)
    np.testing.assert_allclose(steady.state.ravel(), exact, atol=1e-9)


def test_a_hierarchy_ends_in_its_periodic_state():
    equation = embed(s.z + sp.sin(1.5 * t) * s.x, dqme.BosonBath(s.x, [0.3 - 0.1j], [1.2]))
    period = 2 * np.pi / 1.5
    options = {"observables": {"z": s.z}}
    steady = steady_state(equation, period=period, tol=1e-4, **options)
    late = solve(equation, [1, 0], [20 * period], depth=10, **options).expect["z"][0]
    assert steady.expect["z"] == pytest.approx(late, rel=1e-4)


def test_a_conserved_quantity_is_refused_unless_rho0_fixes_it():
    equation = embed(sp.cos(t) * s.z) + dissipator(s.z)
    with pytest.raises(ValueError, match="not unique"):
        steady_state(equation, period=2 * np.pi)
    steady = steady_state(equation, period=2 * np.pi, rho0=[0.6, 0.8])
    np.testing.assert_allclose(steady.state, np.diag([0.36, 0.64]), atol=1e-9)


def test_a_kicked_state_as_rho0_is_normalised():
    steady = steady_state(ATOM, period=np.pi)
    again = steady_state(ATOM, period=np.pi, rho0=steady.apply(s.minus * dqme.rho * s.plus))
    np.testing.assert_allclose(again.state, steady.state, atol=1e-9)


def test_a_periodic_state_that_repels_draws_a_warning():
    with pytest.warns(dqme.UnphysicalWarning, match="growing solutions"):
        steady_state(ATOM - 1.1 * dissipator(s.minus), period=np.pi)


def test_refusals():
    with pytest.raises(ValueError, match="give its `period`"):
        steady_state(ATOM)
    with pytest.raises(ValueError, match=r"must repeat after `period=3.14`, but cos\(2\*t\)"):
        steady_state(ATOM, period=3.14)
    with pytest.raises(ValueError, match="observable 'z' must repeat"):
        steady_state(ATOM, period=np.pi, observables={"z": t * s.z})
