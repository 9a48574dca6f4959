"""Qubits, gates and errors of `to_circuit`, beside the two post-selected methods."""

import argparse
import resource
import time
from dataclasses import replace

import numpy as np
from qiskit import qasm3
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, depolarizing_error

import dqme
from benchmarks.gates import print_header, print_row
from dqme.compile.local.states import state_factors
from dqme.resets.program import SystemProgram, program_fields

# The step of each method, and a depth at which the HEOM have converged.
POST_SELECTED = {
    "spin_boson": ({"lcu": 0.01, "dilated": 0.1}, 12),
    "anderson": ({"lcu": 0.05, "dilated": 0.5}, 5),
    "exciton_dimer": ({"lcu": 0.01, "dilated": 0.1}, 6),
    "double_anderson": ({"lcu": 0.004, "dilated": 0.01}, None),
}
s = dqme.Spin("s")


def post_selected():
    """The paper's models, against the converged HEOM at five times."""
    print_header("model", "method", "δt", "qubits", "CX in all", "shots for 0.01", "error")
    for name, (steps, depth) in POST_SELECTED.items():
        model = getattr(dqme.models, name)()
        times = model.times[-1] * np.arange(1, 6) / 5
        options = {"observables": model.observables}
        exact = dqme.solve(model.equation, model.rho0, times, depth=depth, **options).expect
        encoded = dqme.encode(model.equation, n_max=model.n_max)
        for method, dt in steps.items():
            build = getattr(dqme, f"{method}_trotter")
            extra = {"epsilon": model.epsilon} if method == "lcu" else {}
            program = build(encoded, model.rho0, dt=dt, steps=round(times[-1] / dt), **extra)
            found = dqme.simulate(program, times=times, **options).expect
            error = max(abs(found[key] - exact[key]).max() for key in exact)
            cost = program.resources(error=0.01, simulate=False)
            cells = cost.qubits, f"{cost.cx:,}", f"10^{cost.log10_shots:.1f}", f"{error:.1e}"
            print_row(name, program.method, dt, *cells)


def with_true_baths(model, density, temperature):
    """The model with its spectral density in place of the paper's Padé exponents."""
    baths = [
        type(bath).from_spectral_density(density, bath.coupling, temperature)
        for bath in model.equation.baths
    ]
    return dqme.embed(model.equation.hamiltonian, baths), model.rho0, model.times[-1]


def paper_models():
    brownian = dqme.Brownian(0.4, 1, 1)
    cavity = dqme.RotatingWaveBath(s.minus, [], [], [0.09], [0.05 + 1j])
    models = dqme.models
    return {
        "spin-boson": with_true_baths(models.spin_boson(), brownian, 0.5),
        "spin-boson, hot": with_true_baths(models.spin_boson(), brownian, 5),
        "Anderson": with_true_baths(models.anderson(), dqme.Lorentzian(0.125, 1), 0.125),
        "excitonic dimer": with_true_baths(models.exciton_dimer(), dqme.Drude(0.5, 5), 1),
        "double Anderson": (models.double_anderson().equation, models.double_anderson().rho0, 1),
        "lossy cavity": (dqme.embed(s.plus * s.minus, cavity), s.ketbra(0, 0), 20),
    }


def probabilities(result):
    return np.einsum("tii->ti", result.states).real


def on_aer(program):
    """The probabilities of the system's basis states at the end, from the exported file alone."""
    circuit = qasm3.loads(program.to_qasm())
    circuit = circuit.decompose([name for name in circuit.count_ops() if name != "reset"])
    modes = program.equation.system_modes[::-1]
    circuit.save_probabilities([qubit for mode in modes for qubit in program.qubits(mode)])
    # The matrix of twelve qubits is too slow, so a mean over state vectors takes its place.
    method = "density_matrix" if circuit.num_qubits <= 10 else "statevector"
    shots = 1 if method == "density_matrix" else 2000
    run = AerSimulator(method=method, seed_simulator=1).run(circuit, shots=shots)
    return run.result().data()["probabilities"]


def paper():
    """The largest error of a probability at ten times, without and with noise, and on Aer."""
    noise = NoiseModel()
    noise.add_all_qubit_quantum_error(depolarizing_error(1e-3, 2), "cx")
    columns = "model", "steps", "qubits", "CX", "stated", "error", "on Aer", "with noise", "seconds"
    print_header(*columns)
    for name, (equation, rho0, duration) in paper_models().items():
        times = np.linspace(0, duration, 11)
        start = time.process_time()
        program = dqme.to_circuit(equation, rho0, times)
        seconds = time.process_time() - start
        exact = probabilities(dqme.solve(equation, rho0, times, tol=5e-4))
        clean = probabilities(dqme.simulate(program, times=times))
        noisy = probabilities(dqme.simulate(program, times=times, noise_model=noise))
        exported = on_aer(program)[: exact.shape[1]]
        errors = [abs(x).max() for x in (clean - exact, exported - exact[-1], noisy - exact)]
        cost = program.resources()
        cells = (f"{error:.4f}" for error in (program.error, *errors))
        print_row(name, program.steps, cost.qubits, f"{cost.cx:,}", *cells, f"{seconds:.0f}")


def spin_chain(length):
    spins = [s[k] for k in range(length)]
    fields = sum(spin.x + spin.z for spin in spins)
    bonds = sum(0.3 * s[k].z * s[k + 1].z for k in range(length - 1))
    density = dqme.Brownian(0.4, 1, 1)
    baths = [dqme.BosonBath.from_spectral_density(density, spin.z, 0.5) for spin in spins]
    return dqme.embed(fields + bonds, baths), [spin.ketbra(0, 0) for spin in spins]


def chain():
    """Fifty spins, each with the bath of the spin-boson model, and the same step on two."""
    times = [1, 2, 5, 10]
    start = time.process_time()
    program = dqme.to_circuit(*spin_chain(50), times)
    seconds = time.process_time() - start
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000
    print(f"{program}\n{program.resources().cx:,} CX, {seconds:.0f} s, {megabytes:.0f} MB")

    equation, rho0 = spin_chain(2)
    plan = replace(
        program._plan,
        hamiltonian=equation.hamiltonian,
        start=state_factors(equation.outline, rho0),
        baths=program._plan.baths[:2],
    )
    short = SystemProgram(**program_fields(plan, equation, "to_circuit"))
    exact = dqme.solve(equation, rho0, times, tol=1e-3).states
    error = abs(dqme.simulate(short, times=times).states - exact).max()
    print(f"the same step on two spins: {short.resources().cx:,} CX, error {error:.4f}")


if __name__ == "__main__":
    tables = {"paper": paper, "chain": chain, "post-selected": post_selected}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=tables)
    tables[parser.parse_args().table]()
