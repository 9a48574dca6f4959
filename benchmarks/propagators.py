"""The cost and the error of every circuit method on the paper's models.

    python -m benchmarks.propagators

It takes about five minutes. Times are CPU seconds.
"""

import time

import numpy as np

import dqme
from dqme.cli import main as command_line

TABLES = [
    "spin-boson --dt 0.1",
    "anderson --set terms=1 --dt 0.25",
    "anderson --dt 0.25",
    "double-anderson --dt 0.005",
    # This step is too long for the LCU, and fitting rotations on 12 qubits takes too long.
    "exciton-dimer --dt 0.05 --skip lcu --skip variational --skip qite",
]


def tables():
    for arguments in TABLES:
        print(f"\ndqme resources --compare {arguments}", flush=True)
        command_line(["resources", "--compare", *arguments.split()])


def spin_boson():
    model = dqme.models.spin_boson()
    encoded = dqme.encode(model.equation, n_max=3)
    times = [1, 2, 5, 10]
    runs = [
        (times, lambda: dqme.variational(encoded, model.rho0, times)),
        (times, lambda: dqme.qite_trotter(encoded, model.rho0, dt=0.25, steps=40)),
        ([10], lambda: dqme.qsvt(encoded, model.rho0, 10)),
        ([50], lambda: dqme.qsvt(encoded, model.rho0, 50)),
    ]
    print("| method | up to t | CX | success probability | error in ⟨σz⟩ | seconds to build |")
    print("| --- | --- | --- | --- | --- | --- |")
    for times, build in runs:
        start = time.process_time()
        program = build()
        seconds = time.process_time() - start
        options = {"observables": model.observables, "times": times}
        result = dqme.simulate(program, **options)
        exact = dqme.solve(model.equation, model.rho0, n_max=3, **options)
        error = np.abs(result.expect["sigma_z"] - exact.expect["sigma_z"]).max()
        print(
            f"| `{program.method}` | {times[-1]} | {program.resources().cx:,} "
            f"| {10**result.log10_success:.2g} | {error:.1e} | {seconds:.1f} |",
            flush=True,
        )


def costing():
    model = dqme.models.anderson()
    start = time.process_time()
    program = dqme.lcu_trotter(
        dqme.encode(model.equation), model.rho0, dt=0.01, steps=1000, epsilon=model.epsilon
    )
    cost = program.resources(clifford_t=True)
    print(
        f"\nThe paper's Anderson circuit on {cost.qubits} qubits has {cost.t_count:,} T gates: "
        f"built and counted in {time.process_time() - start:.1f} s"
    )


if __name__ == "__main__":
    spin_boson()
    costing()
    tables()
