import numpy as np
import pytest
import qutip
import scipy.integrate
import scipy.special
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


@pytest.mark.parametrize("rho0", [None, [1, 0], [0.6, 0.8j]])
@pytest.mark.parametrize("rate", [1e-4, 1e-5], ids=["10 µs", "100 µs"])
def test_a_driven_5_ghz_qubit_relaxes_however_slowly(rate, rho0):
    frequency = 10 * np.pi
    drive = rate * sp.exp(-sp.I * frequency * t) * s.plus
    equation = embed(frequency * s.z / 2 + drive + drive.dag()) + rate * dissipator(s.minus)
    steady = steady_state(equation, period=0.2, rho0=rho0, observables={"n": s.plus * s.minus})
    assert steady.expect["n"] == pytest.approx(4 / 9, abs=1e-7)
    assert steady.average["n"] == pytest.approx(4 / 9, abs=1e-7)


@pytest.mark.parametrize("rate", [1, 1e-4])
def test_a_periodic_state_follows_rho0_into_two_sinks(rate):
    q = dqme.Levels("q", 4)
    pump = sp.cos(t) * (q.ketbra(2, 3) + q.ketbra(3, 2))
    decay = 3 * dissipator(q.ketbra(0, 2)) + dissipator(q.ketbra(1, 2))
    equation = embed(pump + 0.7 * q.ketbra(3, 3)) + rate * decay
    with pytest.raises(ValueError, match="not unique"):
        steady_state(equation, period=2 * np.pi)
    steady = steady_state(equation, period=2 * np.pi, rho0=np.diag([0, 0.2, 0.3, 0.5]))
    np.testing.assert_allclose(steady.state, np.diag([0.6, 0.4, 0, 0]), atol=1e-8)


@pytest.mark.slow
def test_a_driven_level_carries_the_current_of_tien_and_gordon():
    c = dqme.Fermion("c")
    left, right = (dqme.FermionBath.from_spectral_density(0.1, c, 0.1, mu=mu) for mu in (0.4, -0.4))
    equation = embed((1.8 + 2 * sp.cos(2 * t)) * c.n, [left, right])
    steady = steady_state(equation, observables={"I": left.current}, period=np.pi, depth=2)
    sidebands = np.arange(-10, 11)

    def integrand(w):
        weights = scipy.special.jv(sidebands, 1) ** 2
        transmission = weights @ (0.04 / ((w - 1.8 - 2 * sidebands) ** 2 + 0.04))
        window = scipy.special.expit((0.4 - w) / 0.1) - scipy.special.expit((-0.4 - w) / 0.1)
        return transmission * window / (2 * np.pi)

    exact = scipy.integrate.quad(integrand, -4, 4, limit=200)[0]
    assert steady.average["I"] == pytest.approx(exact, rel=2e-3)


@pytest.mark.parametrize(
    "drive",
    [
        sp.cos(t) * sp.Heaviside(100 - t),
        sp.cos(t) * sp.Heaviside(1e9 - t),
        sp.cos(t) * sp.exp(-t / 1e9),
        sp.cos(t) + sp.exp(-((t - 1000) ** 2)),
        sp.cos(t) + sp.Heaviside(t - 500) - sp.Heaviside(t - 501),
        sp.cos(t + 1e-9 * t**2),
        dqme.drive(lambda time: np.cos(time) * (time < 300)),
    ],
    ids=str,
)
def test_a_drive_that_does_not_repeat_for_ever_is_refused(drive):
    with pytest.raises(ValueError, match="must repeat"):
        steady_state(embed(drive * s.x) + dissipator(s.minus), period=2 * np.pi)


@pytest.mark.parametrize(
    ("drive", "formula"),
    [
        (dqme.drive(np.cos), sp.cos(t)),
        (
            dqme.drive(lambda time: float(time % (2 * np.pi) < 2)),
            sp.Heaviside(2 - sp.Mod(t, 2 * np.pi)),
        ),
        (dqme.drive(lambda time: time / (2 * np.pi) % 1), sp.Mod(t / (2 * np.pi), 1)),
    ],
    ids=["cosine", "square wave", "sawtooth"],
)
def test_a_drive_may_repeat_without_showing_it(drive, formula):
    hidden, shown = (
        steady_state(embed(f * s.x) + dissipator(s.minus), period=6.2831853).state
        for f in (drive, formula)
    )
    np.testing.assert_allclose(hidden, shown, atol=1e-6)


def test_refusals():
    with pytest.raises(ValueError, match="give its `period`"):
        steady_state(ATOM)
    with pytest.raises(ValueError, match=r"must repeat after `period=3.14`, but cos\(2\*t\)"):
        steady_state(ATOM, period=3.14)
    with pytest.raises(ValueError, match="observable 'z' must repeat"):
        steady_state(ATOM, period=np.pi, observables={"z": t * s.z})
