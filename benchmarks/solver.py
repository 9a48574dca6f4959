"""`dqme.solve` beside QuTiP's fastest integrator, at equal error and with the build included.

QuTiP runs at its default tolerances, with tsit5 and with whichever integrator is fastest on the
first tenth of the times, and the faster run counts. dqme runs at the loosest `rtol` that errs no
more. Errors are the largest over the elements of the reduced state, against dqme at `rtol=1e-12`,
so QuTiP's error also checks that reference.
"""

import multiprocessing
import os
import resource
import sys
import tempfile
import time

import numpy as np

from benchmarks.solver_models import CASES, qutip_solver, solve

INTEGRATORS = ("tsit5", "vern7", "dop853", "adams")


def timed(function, *arguments, **options):
    began = time.perf_counter()
    value = function(*arguments, **options)
    return time.perf_counter() - began, value


def peak_megabytes():
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def in_new_process(function, *arguments):
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, arguments)


def run_qutip(name):
    import qutip.solver.heom  # noqa: F401 (keeps the import out of the timing)

    case = CASES[name]()
    build, (solver, rho0) = timed(qutip_solver, case)

    def attempt(method, times):
        solver.options = {"method": method, "nsteps": 10**7, "progress_bar": False}
        return *timed(solver.run, rho0, times), method

    trials = sorted(INTEGRATORS, key=lambda method: attempt(method, case.times[:11])[0])
    run, result, method = min(attempt(method, case.times) for method in {"tsit5", trials[0]})
    return method, build, run, np.array([state.full() for state in result.states]), peak_megabytes()


def run_dqme(name, theirs):
    case = CASES[name]()
    reference = solve(case, rtol=1e-12)
    their_error = abs(theirs - reference).max()
    for rtol in 10.0 ** -np.arange(4, 12):
        if (error := abs(solve(case, rtol=rtol) - reference).max()) <= their_error:
            break
    seconds = np.median([timed(solve, case, rtol=rtol)[0] for _ in range(5)])
    return seconds, error, their_error, peak_megabytes()


def first_call(cache):
    os.environ["NUMBA_CACHE_DIR"] = cache
    return timed(solve, CASES["Anderson"]())[0]


def main():
    print(
        "| model | QuTiP's fastest | build + run | error | peak | dqme | error | peak | speed-up |"
    )
    print("| --- " * 9 + "|")
    for name in CASES:
        method, build, run, states, their_peak = in_new_process(run_qutip, name)
        seconds, error, their_error, peak = in_new_process(run_dqme, name, states)
        print(
            f"| {name} | {method} | {build:.2f} + {run:.2f} s | {their_error:.0e} "
            f"| {their_peak:.0f} MB | {seconds:.3f} s | {error:.0e} | {peak:.0f} MB "
            f"| {(build + run) / seconds:.0f}× |",
            flush=True,
        )
    with tempfile.TemporaryDirectory() as cache:
        cold, warm = (in_new_process(first_call, cache) for _ in range(2))
    print(f"\nFirst call: {cold:.1f} s after installing, then {warm:.1f} s in each new process.")


if __name__ == "__main__":
    main()
