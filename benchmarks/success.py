"""Error and success probability of the paper's two low-temperature models, run on Aer to t = 10."""

import argparse
import time

import numpy as np

import dqme
from benchmarks.gates import print_header, print_row

DURATION = 10
TIMES = np.linspace(0, 10, 51)


def run(name, build, dt, **options):
    model = getattr(dqme.models, name)()
    encoded = dqme.encode(model.equation, n_max=model.n_max)
    exact = dqme.solve(encoded, model.rho0, TIMES, observables=model.observables)
    start = time.perf_counter()
    program = build(encoded, model.rho0, dt=dt, steps=round(DURATION / dt), **options)
    result = dqme.simulate(program, observables=model.observables, times=TIMES)
    seconds = time.perf_counter() - start
    error = max(abs(result.expect[key] - exact.expect[key]).max() for key in exact.expect)
    method = ", ".join([build.__name__, *(f"{key}={value}" for key, value in options.items())])
    cells = program.step.count_ops()["cx"], f"{error:.1e}", f"{result.log10_success:.2f}"
    print_row(name, method, dt, *cells, f"{seconds:.0f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--long", action="store_true", help="also Anderson in 1,000 steps")
    long = parser.parse_args().long

    print_header("model", "method", "δt", "CX a step", "largest error", "log₁₀ success", "time (s)")
    run("spin_boson", dqme.lcu_trotter, 0.01, order=1)
    run("spin_boson", dqme.lcu_trotter, 0.01, order=2)
    for dt in (0.01, 0.05, 0.1):
        run("spin_boson", dqme.dilated_trotter, dt)
    for dt in (0.2, 0.1, 0.01) if long else (0.2, 0.1):
        run("anderson", dqme.dilated_trotter, dt)
