import numpy as np
import pytest
import sympy as sp
from qiskit import qasm3
from qiskit.quantum_info import DensityMatrix
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, depolarizing_error

import dqme
from dqme import (
    BosonBath,
    Fermion,
    FermionBath,
    Spin,
    dissipator,
    embed,
    reset_trotter,
    simulate,
    t,
)

s = Spin("s")
r = Spin("r")
c = Fermion("c")
up = Fermion("up")
down = Fermion("down")
TIMES = [1, 2, 5, 10]
POPULATIONS = {"P0": (1 - up.n) * (1 - down.n), "P2": up.n * down.n}
# Converged hierarchies with the true spectral densities.
TRUE = {
    "P0": [0.00195, 0.01531, 0.07419, 0.06873],
    "P2": [0.90756, 0.72357, 0.26290, 0.09817],
    "z": [0.05893, 0.10620, -0.20034, -0.4756],
}


def worst(result):
    return max(abs(values - TRUE[name]).max() for name, values in result.expect.items())


def random_state(size, parity=None):
    rng = np.random.default_rng(size)
    root = rng.normal(size=(size, size)) + 1j * rng.normal(size=(size, size))
    state = root @ root.conj().T * (1 if parity is None else np.equal.outer(parity, parity))
    return state / state.trace()


def lead(coupling, weight, filling, rate):
    """A lead that one pseudomode stands for exactly."""
    plus = [weight * filling]
    minus = [weight * (1 - filling)]
    return FermionBath(coupling, plus, [np.conj(rate)], minus, [rate])


def hop(half):
    return half + half.dag()


def distance(program, rho0, observables=None, **truncation):
    """Return the largest error of the states and the observables, against the hierarchy."""
    times = program.dt * np.array([0, program.steps // 2, program.steps])
    wanted = dqme.solve(program.equation, rho0, times, observables=observables, **truncation)
    found = simulate(program, observables=observables, times=times)
    errors = [abs(found.expect[name] - values).max() for name, values in wanted.expect.items()]
    return max([abs(found.states - wanted.states).max(), *errors])


@pytest.fixture(scope="module")
def anderson():
    model = dqme.models.anderson()
    return reset_trotter(model.equation, model.rho0, dt=0.5, steps=20)


@pytest.fixture(scope="module")
def spin_boson():
    bath = BosonBath.from_spectral_density(dqme.Brownian(0.4, 1, 1), s.z, 0.5)
    return reset_trotter(embed(s.z + s.x, bath), s.ketbra(0, 0), dt=0.25, steps=40)


def test_anderson_model_runs_in_few_gates_on_a_line(anderson):
    circuit = anderson.circuit
    assert circuit.num_qubits == 8
    assert circuit.count_ops()["cx"] <= 520
    assert "measure" not in circuit.count_ops()
    assert worst(simulate(anderson, observables=POPULATIONS, times=TIMES)) < 1e-2
    assert len({frozenset(gate.qubits) for gate in anderson.step if gate.name == "cx"}) == 7
    assert "2 pseudomodes each" in repr(anderson)
    assert "expected error" in repr(anderson)


def test_anderson_model_survives_noise(anderson):
    noise = NoiseModel()
    noise.add_all_qubit_quantum_error(depolarizing_error(1e-3, 2), "cx")
    assert worst(simulate(anderson, observables=POPULATIONS, times=TIMES, noise_model=noise)) < 3e-2


def test_spin_boson_model_from_its_spectral_density(spin_boson):
    assert spin_boson.circuit.num_qubits <= 8
    assert spin_boson.circuit.count_ops()["cx"] <= 6000
    assert worst(simulate(spin_boson, observables={"z": s.z}, times=TIMES)) < 1e-2


@pytest.mark.slow
def test_the_other_form_of_each_model_meets_the_same_targets():
    leads = [
        FermionBath.from_spectral_density(dqme.Lorentzian(0.125, 1), x, 0.125) for x in (up, down)
    ]
    equation = embed(up.n * down.n - (up.n + down.n) / 2, leads)
    program = reset_trotter(equation, up.n * down.n, dt=0.5, steps=20)
    assert program.circuit.count_ops()["cx"] <= 700
    assert worst(simulate(program, observables=POPULATIONS, times=TIMES)) < 1e-2
    found = simulate(program, observables=POPULATIONS)
    wanted = dqme.solve(equation, up.n * down.n, found.times, observables=POPULATIONS, tol=1e-3)
    for name, values in wanted.expect.items():  # at every step, not only at the four times
        assert abs(found.expect[name] - values).max() < 1e-2
    model = dqme.models.spin_boson()
    program = reset_trotter(model.equation, model.rho0, dt=0.25, steps=40)
    assert program.circuit.count_ops()["cx"] <= 6000
    assert worst(simulate(program, observables={"z": s.z}, times=TIMES)) < 1e-2


@pytest.mark.slow
@pytest.mark.parametrize("name", ["anderson", "spin_boson"])
def test_shots_and_the_exported_file_give_the_true_values(name, request):
    program = request.getfixturevalue(name)
    modes, key, observable = (
        ([up, down], "P2", POPULATIONS["P2"]) if name == "anderson" else ([s], "z", s.z)
    )
    result = simulate(program, observables={key: observable}, shots=10_000, seed=1)
    error = result.errors[key][0]
    assert abs(result.expect[key][0] - TRUE[key][-1]) < 3 * error + program.physical.error

    circuit = qasm3.loads(program.to_qasm())
    circuit = circuit.decompose([n for n in circuit.count_ops() if n != "reset"])
    circuit.measure_all()
    aer = AerSimulator(method="density_matrix", seed_simulator=2)
    counts = aer.run(circuit, shots=10_000).result().get_counts()
    qubits = [program.qubits(mode)[0] for mode in modes]
    ones = sum(n for bits, n in counts.items() if all(bits[-1 - q] == "1" for q in qubits)) / 1e4
    assert abs((ones if name == "anderson" else 1 - 2 * ones) - result.expect[key][0]) < 4 * error


def test_two_orbitals_with_complex_hopping_converge_at_second_order():
    left = lead(c[1], 0.2, 0.8, 1 + 0.5j)
    right = lead(c[2], 0.3, 0.1, 2 - 0.3j)
    hamiltonian = 0.4 * c[1].n + 0.7 * c[1].n * c[2].n + hop((0.5 + 0.3j) * c[1].dag() * c[2])
    rho0 = random_state(4, [0, 1, 1, 0])
    observables = {"in": left.current, "mixed": right.current - 2 * left.current + c[1].n}
    program = reset_trotter(embed(hamiltonian, [left, right]), rho0, dt=0.2, steps=10)
    coarse, fine = (distance(p, rho0, observables) for p in (program, program.rebuilt(20)))
    assert fine < 1e-3
    assert coarse / fine == pytest.approx(4, rel=0.1)


def test_many_leads_and_a_loss_keep_their_fermionic_signs():
    leads = [lead(c[1], 0.3, 0.8, 1 + 0.5j), lead(c[2] + 0.5j * c[1], 0.4, 0.3, 0.7)]
    leads.append(lead(c[2], 0.3, 0.9, 1 + 1j))
    equation = embed(c[1].n * c[2].n + hop((0.5 + 0.3j) * c[1].dag() * c[2]), leads)
    rho0 = random_state(4, [0, 1, 1, 0])
    program = reset_trotter(equation + 0.3 * dissipator(c[1] + c[2] / 2), rho0, dt=0.1, steps=20)
    assert any("signs" in label for label in program.labels)
    assert distance(program, rho0, {"in": leads[1].current}) < 1e-3


def test_a_coherence_between_the_spins_decays_as_it_should():
    leads = [lead(up, 0.4, 0.8, 1 + 0.5j), lead(down, 0.3, 0.1, 2 - 0.3j)]
    rho0 = random_state(4, [0, 1, 1, 0])
    program = reset_trotter(embed(0.4 * up.n + up.n * down.n, leads), rho0, dt=0.1, steps=20)
    assert distance(program, rho0, {"flip": up.dag() * down}) < 1e-3


def test_interleaved_factors_of_a_state_get_their_signs():
    def pair(a, b, phase):
        return (a.n + b.n - 2 * a.n * b.n + hop(phase * a.dag() * b)) / 2

    rho0 = [pair(c[0], c[2], 1j), pair(c[1], c[4], 0.6), c[3].n]
    equation = embed(hop(c[0].dag() * c[1] + c[1].dag() * c[2] + 0.5 * c[3].dag() * c[4]))
    assert distance(reset_trotter(equation, rho0, dt=0.02, steps=10), rho0) < 1e-4


cavity = dqme.Boson("cavity", 3)
levels = dqme.Levels("levels", 3)
CROSS = 0.3 * np.array([[[0.2, 0.02], [0.1 + 0.05j, -0.03]], [[0.1 - 0.05j, -0.03], [0.15, 0.08]]])
MODELS = {
    "rotating wave": (
        embed(
            s.z / 2 + 0.3 * s.x,
            dqme.RotatingWaveBath(s.minus, [0.03], [0.7 - 1.2j], [0.1], [1 + 1j]),
        ),
        random_state(2),
    ),
    "correlated": (
        embed(s.z / 2 + 0.3 * s.x, dqme.CorrelatedBath([s.z, s.x], CROSS, [1 + 1j, 2])),
        random_state(2),
    ),
    "separable": (
        embed(
            s.x + s.z * r.y,
            dqme.CorrelatedBath([s.z, r.z], [[[0.1], [0.04]], [[0.04], [0.05]]], [1 + 1j]),
        ),
        random_state(4),
    ),
    "mixed": (
        embed(
            hop(0.3 * c[1].dag() * c[2]),
            [lead(c[1], 0.2, 0.2, 1), BosonBath(c[2].n, [0.1], [1 + 1j])],
        )
        + 0.2 * dissipator(c[1].dag() * c[2])
        + 0.1 * dissipator(c[1].n),
        [c[1].n, 0.7 - 0.4 * c[2].n],
    ),
    "driven": (
        embed(s.z / 2 + sp.cos(1.3 * t) * s.x, BosonBath(sp.cos(t / 2) * s.z, [0.1], [1 + 1j]))
        + 0.2 * (1 + sp.sin(t)) * dissipator(s.minus)
        + 0.1 * dissipator(s.z),
        [0.6, 0.8j],
    ),
    "undamped": (embed(s.x, BosonBath(s.z, [0.04], [1.3j])), [1, 0]),
    "three levels": (
        embed(levels.operator(3 * random_state(3))) + 0.2 * dissipator(levels.ketbra(0, 2)),
        random_state(3),
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_every_kind_of_model_follows_the_hierarchy(name):
    equation, rho0 = MODELS[name]
    program = reset_trotter(equation, rho0, dt=0.1, steps=20, tol=3e-3)
    assert program.time_step.order == 2
    assert distance(program, rho0, depth=4) < 2e-3


@pytest.mark.parametrize(
    "pulse",
    [
        sp.Heaviside(t - 5.01) - sp.Heaviside(t - 5.03),
        sp.Piecewise((1, (t > 5.01) & (t < 5.03)), (0, True)),
        lambda time: float(5.01 < time < 5.03),
    ],
)
def test_a_brief_loss_in_a_long_run_is_kept(pulse):
    equation = embed(s.z) + pulse * (50 * dissipator(s.minus))
    decay = reset_trotter(equation, [1, 0], dt=0.01, steps=1000)
    result = simulate(decay, observables={"z": s.z}, times=[10])
    assert result.expect["z"] == pytest.approx(2 / np.e - 1, abs=1e-9)


def test_a_jump_between_many_levels_is_of_the_first_order():
    equation = embed(cavity.n) + 0.5 * dissipator(cavity)
    program = reset_trotter(equation, cavity.ketbra(2, 2), dt=0.1, steps=20)
    assert program.time_step.order == 1
    result = dqme.extrapolate(program, observables={"n": cavity.n}, times=[2])
    assert result.expect["n"] == pytest.approx(2 / np.e, abs=1e-3)


@pytest.mark.slow
def test_the_current_through_a_wide_band_needs_no_step_as_short_as_its_memory():
    band = dqme.Lorentzian(0.1, 1000)
    leads = [FermionBath.from_spectral_density(band, c, 0.3, mu=mu) for mu in (0.5, -0.5)]
    program = reset_trotter(embed(0.3 * c.n, leads), 1 - c.n, dt=0.2, steps=100)
    omega = np.linspace(-10, 10, 4001)
    window = (np.tanh((omega + 0.5) / 0.6) - np.tanh((omega - 0.5) / 0.6)) / 2
    landauer = np.trapezoid(0.04 / ((omega - 0.3) ** 2 + 0.04) * window, omega) / (2 * np.pi)
    result = simulate(program, observables={"in": leads[0].current}, times=[20])
    assert result.expect["in"] == pytest.approx(landauer, rel=0.03)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "steps", "depth", "bound"),
    [(dqme.models.exciton_dimer(), 30, 6, 1e-2), (dqme.models.double_anderson(), 60, None, 3e-4)],
)
def test_the_larger_models_of_the_paper_converge(model, steps, depth, bound):
    duration = 0.3 * model.times[-1]
    errors = []
    for count, tol in ((steps // 3, 0.1), (steps, 5e-3)):
        program = reset_trotter(
            model.equation, model.rho0, dt=duration / count, steps=count, tol=tol
        )
        errors.append(distance(program, model.rho0, depth=depth))
    assert errors[1] < min(bound, errors[0] / 3)


@pytest.mark.slow
def test_a_chain_of_fifty_sites_is_built_from_local_pieces():
    def chain(sites):
        hamiltonian = sum(
            hop(c[k].dag() * c[k + 1]) + c[k].n * c[k + 1].n for k in range(sites - 1)
        )
        equation = embed(hamiltonian, [lead(c[k], 0.1, 0.3, 1) for k in range(sites)])
        rho0 = [c[k].n if k % 2 else 1 - c[k].n for k in range(sites)]
        return reset_trotter(equation, rho0, dt=0.1, steps=10)

    short = chain(10)
    long = chain(50)
    assert long.step.count_ops()["cx"] < 6 * short.step.count_ops()["cx"]
    assert long.step.depth() < 1.3 * short.step.depth()
    assert f"qubit[{long.step.num_qubits}]" in long.to_qasm()


def test_the_qubits_of_a_mode_hold_its_level():
    equation = embed(s.z + c.n + levels.ketbra(1, 1))
    program = reset_trotter(equation, [s.ketbra(1, 1), c.n, levels.ketbra(2, 2)], dt=0.1, steps=1)
    state = DensityMatrix(program.circuit)
    for mode, level in ((s, 1), (c, 1), (levels, 2)):
        assert state.probabilities(list(program.qubits(mode)))[level] == pytest.approx(1)
    with pytest.raises(ValueError, match="`mode` must be one of c, levels, s"):
        program.qubits(r)


def test_choose_step_keeps_the_modes():
    equation, rho0 = MODELS["undamped"]
    first = reset_trotter(equation, rho0, dt=0.5, steps=4, n_max=3)
    program = dqme.choose_step(first, tol=1e-3)
    assert program.physical is first.physical
    assert distance(program, rho0, depth=5) < 1.5e-3


def test_a_step_that_cannot_resolve_the_system_is_warned_of():
    with pytest.warns(UserWarning, match="too long for a system with the frequency 10"):
        reset_trotter(embed(5 * s.x, BosonBath(s.z, [0.01], [1])), [1, 0], dt=1, steps=3)


def test_what_cannot_be_measured_or_prepared_is_refused(anderson):
    first = anderson.equation.baths[0]
    for observable in (first.coupling_energy, first.energy_current, down.n * first.current):
        with pytest.raises(ValueError, match="operators on the system and `current`s"):
            simulate(anderson, observables={"x": observable})
    with pytest.raises(ValueError, match="not in this equation"):
        simulate(anderson, observables={"x": lead(up, 1, 1, 1).current})
    with pytest.raises(ValueError, match="even and odd"):
        reset_trotter(embed(c.n) + dissipator(c), [0.6, 0.8], dt=0.1, steps=1)


@pytest.mark.slow
def test_a_line_that_a_lindblad_term_broadens_meets_far_peaks():
    bath = BosonBath(s.x, [0.004, 0.05, 0.03], [0.5 + 1j, 0.5 + 9j, 0.5 - 12j])
    program = reset_trotter(embed(s.z / 2, bath) + 2 * dissipator(s.z), [1, 0], dt=0.05, steps=600)
    assert distance(program, [1, 0], depth=3) < 1e-2


def test_terminators_are_carried_into_the_circuit():
    by_hand = BosonBath(s.z, [0.05], [1])
    by_hand.terminator = 0.1
    shared = dqme.CorrelatedBath.from_spectral_density(
        dqme.Drude(0.01, 5), [s.z, s.x], 2, correlations=[[1, 0.5], [0.5, 1]]
    )
    for equation in embed(s.x, by_hand), embed(s.x, shared).fitted(duration=1.6):
        assert equation.baths[0].white_terms
        program = reset_trotter(equation, [0.6, 0.8j], dt=0.1, steps=16)
        assert distance(program, [0.6, 0.8j], depth=4) < 0.01


@pytest.mark.parametrize(
    "switch",
    [
        1 - sp.cos(2 * dqme.t),
        sp.Piecewise((0, dqme.t > 0.3), (1, True)),
        sp.exp(1.3j * dqme.t) * (1 - 0.4 * dqme.t) * (0.9 + 0.3j),
    ],
)
def test_the_current_of_a_driven_coupling_is_measured(switch):
    driven = lead(switch * c, 0.5, 0.4, 1 + 0.4j)
    other = lead(c, 0.2, 0.9, 1)
    program = reset_trotter(embed(0.5 * c.n, [driven, other]), c.n, dt=0.1, steps=10)
    observables = {"driven": driven.current / 0.7 + c.n, "other": other.current}
    assert distance(program, c.n, observables, depth=4) < 3e-3


def test_symbols_may_get_their_values_after_embed():
    weight, rate = sp.symbols("weight rate", positive=True)
    bath = BosonBath(sp.cos(dqme.t) * (0.3 * s.z + 0.7 * s.x), [weight], [0.6 + 0.4j])
    loss = rate * (1 + 0.7 * sp.cos(dqme.t)) * dissipator(s.minus + (0.2 + 0.4j) * s.z)
    equation = (embed(s.x, bath) + loss).subs({weight: 0.17, rate: 0.3})
    assert equation.faults() == []
    program = reset_trotter(equation, [0.6, 0.8j], dt=0.1, steps=10)
    assert distance(program, [0.6, 0.8j], depth=4) < 0.01


def test_a_jump_over_the_top_level_adds_nothing_to_an_observable():
    cavity = dqme.Boson("cavity", 2)
    state = random_state(3)
    lower = np.diag(np.sqrt([1, 2]), 1)
    program = reset_trotter(embed(cavity.n), state, dt=0.1, steps=1)
    found = simulate(program, observables={"x": cavity.dag() * dqme.rho * cavity}, times=[0])
    assert found.expect["x"] == pytest.approx(np.trace(lower.T @ state @ lower))


def test_a_function_that_makes_a_coupling_complex_is_refused():
    bath = BosonBath(dqme.drive(lambda time: np.exp(1j * time)) * s.x, [0.2], [1])
    with pytest.raises(ValueError, match="does not preserve Hermiticity"):
        reset_trotter(embed(s.z, bath), [1, 0], dt=0.1, steps=10)


@pytest.mark.parametrize("unit", [1, 1e9])
def test_a_term_that_is_added_beside_a_steep_drive_is_kept(unit):
    time = unit * dqme.t
    drive = 0.3 * time**2 + sp.exp(-20 * (time - 1.75)) * sp.Heaviside(time - 1.75)
    equation = embed(unit * (drive * s.z + 0.5 * s.x), BosonBath(s.z, [0.01 * unit**2], [unit]))
    equation -= 1j * dqme.commutator(0.7 * unit * s.z, dqme.rho)
    program = reset_trotter(equation, [1, 0], dt=0.05 / unit, steps=40)
    assert distance(program, [1, 0], {"z": s.z}, depth=3) < 3e-3


@pytest.mark.parametrize("unit", [1, 1e9])
def test_an_unmeasurable_part_is_refused_beside_a_driven_current(unit):
    exponents = [0.1 * unit**2], [unit], [0.3 * unit**2], [unit]
    driven, other = (dqme.FermionBath(q, *exponents) for q in ((1 + (unit * dqme.t) ** 2) * c, c))
    program = reset_trotter(embed(unit * c.n, [driven, other]), c.n, dt=0.1 / unit, steps=2)
    with pytest.raises(ValueError, match="holds more of a bath"):
        program.pauli_sum(driven.current + other.coupling_energy)


def test_a_rate_need_not_be_defined_before_the_start():
    equation = embed(s.x, BosonBath(s.z, [0.1], [1])) + sp.sqrt(dqme.t) * dissipator(s.minus)
    program = reset_trotter(equation, [0.6, 0.8j], dt=0.1, steps=10)
    assert distance(program, [0.6, 0.8j], depth=4) < 0.01
