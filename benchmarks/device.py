"""The Anderson model on a fake IBM device, with its own noise and connectivity.

Needs `qiskit-ibm-runtime`, whose fake backends hold a real calibration and run offline on Aer.
Aer applies a device's noise during gates only, so a second run pads the circuits with the delays
in which waiting qubits relax and dephase.
"""

import argparse

import numpy as np
from matplotlib.figure import Figure
from qiskit.transpiler import PassManager
from qiskit.transpiler.passes import ALAPScheduleAnalysis, PadDelay
from qiskit_ibm_runtime import fake_provider

import dqme
from benchmarks.gates import print_header, print_row
from dqme.backends.circuits.running.layout import fit_to_device

DURATION = 10


def with_idling(program, observables, times, shots, backend):
    readout = program.readout(observables, times=times)
    target = backend.target
    padding = PassManager([ALAPScheduleAnalysis(target=target), PadDelay(target=target)])
    counts = []
    for seed, circuit in enumerate(fit_to_device(readout.circuits, backend, seed=0)):
        used = {qubit for gate in circuit.data for qubit in gate.qubits}
        padded = padding.run(circuit)
        padded.data = [gate for gate in padded.data if used.issuperset(gate.qubits)]
        counts.append(backend.run(padded, shots=shots, seed_simulator=seed).result().get_counts())
    return readout.result(counts)


def plot(exact, runs, title, path):
    figure = Figure(figsize=(8, 3.2), layout="constrained")
    for axes, name in zip(figure.subplots(1, 2), exact.expect, strict=True):
        axes.plot(exact.times, exact.expect[name], "k-", label="classical solver")
        for (label, run), marker in zip(runs.items(), "+oxs", strict=True):
            errors = run.errors.get(name)
            axes.errorbar(run.times, run.expect[name], errors, fmt=marker, ms=4, label=label)
        axes.set(xlabel="t", ylabel=f"$P_{name[1]}$")
    axes.legend()
    figure.suptitle(title)
    figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="FakeBoston", help="a class of the fake provider")
    parser.add_argument("--dt", type=float, default=1.0)
    parser.add_argument("--shots", type=int, default=10_000)
    parser.add_argument("--figure", help="a file for the curves")
    options = parser.parse_args()
    backend = getattr(fake_provider, options.device)()
    steps = round(DURATION / options.dt)

    up = dqme.Fermion("up")
    down = dqme.Fermion("down")
    band = dqme.Lorentzian(0.125, 1)
    leads = [dqme.FermionBath.from_spectral_density(band, c, 0.125) for c in (up, down)]
    equation = dqme.embed(up.n * down.n - (up.n + down.n) / 2, leads)
    rho0 = up.n * down.n
    observables = {"P0": (1 - up.n) * (1 - down.n), "P2": rho0}
    grid = np.linspace(0, DURATION, 10 * steps + 1)
    exact = dqme.solve(equation, rho0, grid, observables=observables, tol=2e-3)
    program = dqme.reset_trotter(equation, rho0, dt=options.dt, steps=steps)
    print(program.resources(backend=backend), end="\n\n", flush=True)

    times = grid[10::10]
    shots = options.shots
    on_device = {"times": times, "shots": shots, "seed": 1, "backend": backend}
    runs = {
        "no noise": dqme.simulate(program, observables=observables, times=times),
        "gate and readout noise": dqme.simulate(program, observables=observables, **on_device),
        "extrapolated to zero noise": dqme.extrapolate(
            program, observables=observables, over="noise", **on_device
        ),
        "with idle qubits' decay": with_idling(program, observables, times, shots, backend),
    }
    print_header(
        "run", *(f"largest error in {name}" for name in observables), "largest stated error"
    )
    for label, run in runs.items():
        errors = (abs(run.expect[name] - exact.expect[name][10::10]).max() for name in observables)
        stated = np.max([*run.errors.values()], initial=0)
        print_row(label, *(f"{error:.3f}" for error in (*errors, stated)))
    if options.figure:
        plot(exact, runs, f"The Anderson model on {backend.name}", options.figure)


if __name__ == "__main__":
    main()
