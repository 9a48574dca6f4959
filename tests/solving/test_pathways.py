"""Correlation functions of several times."""

import numpy as np
import pytest
import qutip
import sympy as sp
from scipy.linalg import expm

import dqme
from dqme import commutator, correlation, dissipator, embed, rho, t

s = dqme.Spin("s")
m = dqme.Levels("m", 3)
c = dqme.Fermion("c")
RNG = np.random.default_rng(3)
H, V, JUMP, A, B, C, D = RNG.normal(size=(7, 3, 3)) + 1j * RNG.normal(size=(7, 3, 3))
H = H + H.conj().T
V = V + V.conj().T
JUMP = 0.4 * JUMP
EXACT = {"atol": 1e-12, "rtol": 1e-10}


def test_the_intensity_correlation_of_an_atom():
    atom = embed(0.7 * s.x) + dissipator(s.minus)
    values = correlation(atom, s.plus * s.minus, s.minus * rho * s.plus, [0, 1, 2, 3])
    np.testing.assert_allclose(values, [0, 0.104245, 0.184230, 0.175485], atol=1e-6)


def test_two_times_under_a_drive_match_qutip():
    equation = embed(m.operator(H) + sp.sin(2 * t) * m.operator(V)) + dissipator(m.operator(JUMP))
    times = np.array([0, 0.4, 0.8])
    delays = np.array([0, 0.3, 0.6, 0.9])
    start = np.eye(3)[1]
    kick = m.operator(C) * rho * m.operator(A)
    ours = correlation(equation, B, [1 * rho, kick], [times, delays], rho0=start)
    hamiltonian = [qutip.Qobj(H), [qutip.Qobj(V), lambda time: np.sin(2 * time)]]
    operators = [[qutip.Qobj(JUMP)], *map(qutip.Qobj, (A, B, C))]
    theirs = qutip.correlation_3op_2t(
        hamiltonian, qutip.Qobj(start), times, delays, *operators, options=EXACT
    )
    np.testing.assert_allclose(ours, theirs, atol=1e-6)


def test_four_times_with_operators_on_either_side_match_qutip():
    equation = embed(m.operator(H)) + dissipator(m.operator(JUMP))
    kicks = [B, rho * m.operator(C), commutator(m.operator(D), rho)]
    ours = correlation(equation, A, kicks, [[0, 0.5], 0.7, [0.1, 0.2, 1.5]])
    generator = qutip.liouvillian(qutip.Qobj(H), [qutip.Qobj(JUMP)])

    def evolved(matrix, time):
        return (generator * time).expm()(qutip.Qobj(matrix)).full()

    assert ours.shape == (2, 3)
    for i, first in enumerate([0, 0.5]):
        state = evolved(evolved(B @ qutip.steadystate(generator).full(), first) @ C, 0.7)
        theirs = [np.trace(A @ evolved(D @ state - state @ D, last)) for last in (0.1, 0.2, 1.5)]
        np.testing.assert_allclose(ours[i], theirs, atol=1e-7)


def test_third_order_response_follows_the_cumulant_formula():
    """One site with a Drude bath, whose g(t) is a sum over the Matsubara frequencies."""
    strength = 0.1
    cutoff = 0.5
    temperature = 1.0
    gap = 1.3
    nu = 2 * np.pi * temperature * np.arange(1, 20_000)
    first = strength * cutoff * (1 / np.tan(cutoff / (2 * temperature)) - 1j)
    eta = np.append(first, 4 * strength * cutoff * temperature * nu / (nu**2 - cutoff**2))
    gamma = np.append(cutoff, nu)

    def g(time):
        phases = np.multiply.outer(time, gamma)
        return (np.exp(-phases) + phases - 1) @ (eta / gamma**2)

    excited = s.ketbra(0, 0)
    up = s.plus
    down = s.minus
    bath = dqme.BosonBath.from_spectral_density(dqme.Drude(strength, cutoff), excited, temperature)
    delays = [np.array([0, 1.0, 2.5]), 1.5, np.array([0.5, 1, 3])]
    kicks = [rho * down, up * rho, rho * up]  # rephasing stimulated emission
    ours = correlation(embed(gap * excited, bath), down, kicks, delays, rho0=[0, 1], tol=1e-3)
    t1, t2, t3 = delays[0][:, None], *delays[1:]
    exponent = -g(t3).conj() - g(t1).conj() + g(t2) - g(t2 + t3) - g(t1 + t2).conj()
    exact = np.exp(1j * gap * (t1 - t3) + exponent + g(t1 + t2 + t3).conj())
    np.testing.assert_allclose(ours, exact, atol=1e-3)


def test_four_fermion_operators_obey_wicks_theorem():
    level = embed(0.4 * c.n, dqme.FermionBath(c, [0.2], [1 + 0.3j], [0.1], [1 - 0.3j]))
    steady = dqme.steady_state(level)
    (t1, t2, t3) = (0.5, 0.7, 1.1)

    def pair(a, b, delay):
        return correlation(level, a, b, [delay], rho0=steady)[0]

    # ⟨c†(t₁ + t₂ + t₃) c(t₁ + t₂) c†(t₁) c(0)⟩, and the same with c(0) on the far left.
    rest = pair(c, c.dag(), t2), pair(c.dag(), c, t3)
    wick = rest[1] * pair(c.dag(), c, t1) + pair(c.dag(), c, t1 + t2 + t3) * rest[0]
    assert correlation(level, c.dag(), [c, c.dag(), c], [t1, t2, t3]) == pytest.approx(wick)
    before = pair(c, c.dag(), t1 + t2 + t3).conjugate(), pair(c, c.dag(), t1).conjugate()
    wick = before[0] * rest[0] + before[1] * rest[1]
    assert correlation(level, c.dag(), [rho * c, c.dag(), c], [t1, t2, t3]) == pytest.approx(wick)


def test_operators_may_depend_on_the_time():
    atom = embed(0.7 * s.x) + dissipator(s.minus)
    delays = np.array([0, 1, 2.5])
    plain = correlation(atom, s.plus, s.minus, delays)
    timed = correlation(atom, sp.cos(t) * s.plus, t**2 * s.minus, delays, start=3)
    np.testing.assert_allclose(timed, 9 * np.cos(3 + delays) * plain, atol=1e-7)


def test_a_run_that_diverges_between_two_operators_warns_and_gives_nan():
    growing = embed(s.x) - 5 * dissipator(s.minus)
    with pytest.warns(dqme.UnphysicalWarning):
        values = correlation(growing, s.z, [s.z] * 3, [[0, 99, 100], [0, 0.1], [0]], rho0=[1, 0])
    assert np.isfinite(values[0]).all() and np.isnan(values[1:]).all()


def test_refusals():
    atom = embed(0.7 * s.x) + dissipator(s.minus)
    with pytest.raises(ValueError, match="delays after each of the 2 operators"):
        correlation(atom, s.x, [s.x, s.y], [0, 1, 2])
    with pytest.raises(ValueError, match="must be sorted"):
        correlation(atom, s.x, [s.x, s.y], [[1, 0], 1])
    with pytest.raises(ValueError, match="give `rho0`"):
        correlation(embed(sp.cos(t) * s.x) + dissipator(s.minus), s.x, s.x, [0, 1])


def test_a_tensor_train_gives_the_same_functions_and_maps():
    bath = dqme.BosonBath(s.z, [0.2 - 0.05j], [1])
    equation = embed(s.z + (1 + sp.cos(t)) * s.x, bath)
    kicks = [commutator(s.minus, rho), rho * s.plus]
    delays = [[0, 0.3], [0.2, 0.4]]
    for verb in (
        lambda **options: correlation(equation, s.x, kicks, delays, rho0=[0.6, 0.8], **options),
        lambda **options: dqme.dynamical_map(equation, [0.3], **options),
    ):
        np.testing.assert_allclose(verb(n_max=2, method="mps"), verb(n_max=2), atol=1e-6)


@pytest.mark.parametrize("method", ["sparse", "mps"])
def test_a_saved_state_that_is_odd_in_fermions_evolves_as_one(method):
    """For free fermions, ⟨{c(t), c†}⟩ is the amplitude of one particle beside a damped mode."""
    lead = dqme.FermionBath(c, [0.2], [1 + 0.3j], [0.1], [1 - 0.3j])
    hop = 0.7 * c.dag() * dqme.Fermion("d")  # one level alone is blind to the signs
    level = embed(0.4 * c.n + hop + hop.dag(), lead)
    exact = expm(2 * np.array([[-0.4j, -0.3, -0.7j], [1, -1 + 0.3j, 0], [-0.7j, 0, 0]]))[0, 0]
    saved = dqme.solve(
        level, np.diag([0.4, 0.3, 0.2, 0.1]), [1], method=method, keep_final_state=True
    ).final_state
    kicked = saved.apply(dqme.anticommutator(c.dag(), rho))
    half = dqme.solve(level, kicked, [1], keep_final_state=True).final_state
    found = [
        dqme.solve(level, half, [1], observables={"c": c}).expect["c"],
        correlation(level, c, rho, [2], rho0=kicked),
    ]
    with pytest.warns(UserWarning, match="trace"):  # the signs are not turned twice
        for start in (kicked, c.dag() / 2):
            found += dqme.solve(
                level.odd_parity(), start, [2], observables={"c": c}
            ).expect.values()
    np.testing.assert_allclose(found, exact, atol=1e-6)
    with pytest.raises(ValueError, match="either even or odd"):
        dqme.solve(level, saved.apply(1 + c), [1])
    with pytest.raises(ValueError, match="must not follow an odd number"):
        dqme.solve(level, kicked, [1], observables={"cI": c * lead.current})
    for read in (kicked.apply, kicked.auxiliary):
        with pytest.raises(ValueError, match="must not follow an odd number"):
            read(lead.current)
