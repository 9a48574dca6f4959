"""Small models with known answers, on which circuits with resets once failed."""

import numpy as np
import pytest

import dqme
from dqme import (
    BosonBath,
    FermionBath,
    commutator,
    dissipator,
    embed,
    reset_trotter,
    rho,
    simulate,
    t,
)

s = dqme.Spin("s")
c = dqme.Fermion("c")
UP = s.ketbra(0, 0)


def final(program, observable):
    times = [program.dt * program.steps]
    return simulate(program, observables={"x": observable}, times=times).expect["x"][0]


def gates(program):
    return program.resources().cx


def test_a_step_that_is_too_coarse_for_a_strong_bath_is_in_the_error():
    equation = embed((s.z + s.x) / 2, BosonBath.from_spectral_density(dqme.Drude(2, 5), s.z, 2))
    with pytest.warns(UserWarning, match="dt = 0.25 is too long"):
        program = reset_trotter(equation, UP, dt=0.25, steps=20)
    assert abs(final(program, UP) - 0.679) < program.error + 1e-3
    assert program.physical.error == program.error


@pytest.mark.slow
def test_a_strong_bath_gets_a_step_that_resolves_it():
    equation = embed((s.z + s.x) / 2, BosonBath.from_spectral_density(dqme.Drude(2, 5), s.z, 2))
    assert final(dqme.to_circuit(equation, UP, [5]), UP) == pytest.approx(0.679, abs=0.01)


@pytest.mark.slow
def test_a_bound_state_at_a_band_edge_stays_filled():
    band = FermionBath.from_spectral_density(lambda w: 0.15 * np.sqrt(max(1 - w * w, 0)), c, 0)
    program = reset_trotter(embed(0.9 * c.n, band), c.n, dt=0.25, steps=320, tol=0.03)
    assert final(program, c.n) == pytest.approx(0.405, abs=0.03)


@pytest.mark.slow
def test_cotunnelling_flips_a_spin_at_the_right_rate():
    up = dqme.Fermion("up")
    down = dqme.Fermion("down")
    leads = [
        FermionBath.from_spectral_density(dqme.Lorentzian(0.25, 5), x, 0.2) for x in (up, down)
    ]
    equation = embed(-2 * (up.n + down.n) + 4 * up.n * down.n, leads)
    start = up.n * (1 - down.n)
    program = reset_trotter(equation, start, dt=0.025, steps=1600)
    # Its 1,600 steps on ten qubits take minutes, so the same modes are solved in continuous time.
    model = program.physical
    lead_baths = []
    for bath in model.baths:
        functions = bath.fit.oscillators.exponentials
        minus, plus = np.einsum("kuu->uk", functions.weights)
        exponents = plus.conj(), functions.rates.conj(), minus, functions.rates
        lead_baths.append(FermionBath(*bath.channels.couplings, *exponents))
    modes = embed(model.shifted_hamiltonian, lead_baths)
    found = dqme.solve(modes, start, [40], observables={"n": up.n}, depth=4).expect["n"][0]
    assert abs(found - 0.6791) < program.error + 5e-4 < 0.01


@pytest.mark.parametrize("n_max", [None, 1])
def test_one_photon_takes_one_qubit(n_max):
    equation = embed(s.plus * s.minus, dqme.RotatingWaveBath(s.minus, [], [], [0.09], [0.05 + 1j]))
    program = reset_trotter(equation, UP, dt=0.25, steps=80, n_max=n_max)
    assert gates(program) <= 318
    times = np.arange(0, 21.0)
    rabi = np.sqrt(0.09 - 0.025**2)
    amplitude = np.exp(-0.025 * times) * (
        np.cos(rabi * times) + 0.025 / rabi * np.sin(rabi * times)
    )
    found = simulate(program, observables={"p": UP}, times=times).expect["p"]
    assert found == pytest.approx(amplitude**2, abs=4e-4)


def test_a_conserved_number_sets_the_cutoffs_of_a_run_that_is_too_long_to_check():
    equation = embed(s.plus * s.minus, dqme.RotatingWaveBath(s.minus, [], [], [0.09], [0.05 + 1j]))
    program = reset_trotter(equation, UP, dt=0.001, steps=10**5)
    assert program.error is None
    assert program.physical.modes[0].mode.size == 2


def test_a_sharp_mode_keeps_only_the_levels_that_it_fills():
    bath = BosonBath.from_spectral_density(dqme.Brownian(0.05, 1, 0.05), s.x, 0.1)
    program = reset_trotter(embed(s.z / 2, bath), UP, dt=0.25, steps=120)
    assert gates(program) <= 1553
    wanted = dqme.solve(embed(s.z / 2, bath), UP, [30], observables={"p": UP}, tol=1e-3)
    assert final(program, UP) == pytest.approx(wanted.expect["p"][0], abs=0.01)


def test_the_jumps_of_a_chain_stay_between_neighbours():
    bonds = sum(dissipator(s[k].minus + s[k + 1].minus) for k in range(11))
    start = [s[k].ketbra(0, 0) for k in range(12)]
    program = reset_trotter(dqme.Equation(bonds), start, dt=0.01, steps=5)
    assert [len(jump.operator.modes) for jump in program.physical.jumps] == [2] * 11
    assert program.step.count_ops()["cx"] <= 11 * 6


def test_jumps_that_are_not_orthogonal_may_have_rates_that_change():
    equation = dqme.Equation((1 + t) * dissipator(s.minus) + dissipator(s.x + s.z))
    program = reset_trotter(equation, [0.6, 0.8j], dt=0.02, steps=50)
    wanted = dqme.solve(equation, [0.6, 0.8j], [1]).states
    assert abs(simulate(program, times=[1]).states - wanted).max() < 5e-3


def test_a_typed_equation_gets_the_circuit_of_its_bath():
    b = dqme.BosonDissipaton("b")
    coupling = -1j * 0.3**0.5 * (b + b.dag()) * commutator(s.z, rho)
    typed = dqme.Equation(-1j * commutator(s.x, rho) - b.n * rho + coupling)
    embedded = embed(s.x, BosonBath(s.z, [0.3], [1]))
    ours, theirs = (reset_trotter(x, UP, dt=0.2, steps=10) for x in (typed, embedded))
    assert gates(ours) == gates(theirs)
    assert abs(simulate(ours).states - simulate(theirs).states).max() < 1e-4
    wanted = dqme.solve(typed, UP, [2], depth=8).states
    assert abs(simulate(ours, times=[2]).states - wanted).max() < 0.01
