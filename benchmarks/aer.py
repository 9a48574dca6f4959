"""The LCU-Trotter circuits of the paper's four models on Aer, against the sparse solver.

Every gate of every step is run on Aer's state vector, with the paper's δt and ε. By default the
two 17-qubit models stop early; `--full` runs all four to the end, in about ten minutes.
"""

import argparse
import time

from dqme import encode, lcu_trotter, simulate, solve
from dqme.models import anderson, double_anderson, exciton_dimer, spin_boson

# Each model with its default number of steps, and the error that it must keep within.
CASES = [
    ("spin-boson", spin_boson, 1000, 3e-3),
    ("excitonic dimer", exciton_dimer, 1000, None),
    ("Anderson", anderson, 200, None),
    ("double Anderson", double_anderson, 200, None),
]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--full", action="store_true", help="run every model to its last time")
    full = parser.parse_args().full
    print("| model | qubits | δt | ε | up to t | largest error | log₁₀ P | seconds on Aer |")
    print("| --- | --- | --- | --- | --- | --- | --- | --- |")
    for name, build, steps, limit in CASES:
        model = build()
        steps = round(model.times[-1] / model.dt) if full else steps
        encoded = encode(model.equation, n_max=model.n_max)
        program = lcu_trotter(encoded, model.rho0, dt=model.dt, steps=steps, epsilon=model.epsilon)
        start = time.perf_counter()
        run = simulate(program, observables=model.observables, method="statevector")
        seconds = time.perf_counter() - start
        exact = solve(encoded, model.rho0, run.times, observables=model.observables)
        error = max(abs(run.expect[key] - exact.expect[key]).max() for key in exact.expect)
        print(
            f"| {name} | {program.step.num_qubits} | {model.dt:g} | {model.epsilon:g} "
            f"| {run.times[-1]:g} | {error:.1e} | {run.log10_success:.0f} | {seconds:.0f} |",
            flush=True,
        )
        if limit is not None and error > limit:
            raise SystemExit(f"{name} is off by more than {limit:g}")


if __name__ == "__main__":
    main()
