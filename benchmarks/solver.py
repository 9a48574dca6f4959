"""`dqme.solve` beside QuTiP's fastest integrator, at equal error and with the build included.

Each has one thread and is timed by the processor's clock. QuTiP runs at its default tolerances,
with tsit5 and with whichever integrator is fastest on the first tenth of the times, and the faster
run counts. dqme runs at the loosest `rtol` that errs no more. Errors are the largest over the
elements of the reduced state, against dqme at `rtol=1e-12`, so QuTiP's error also checks that
reference. Arguments choose the models whose names hold them, and "start" the start-up times.
"""

import multiprocessing
import os
import resource
import sys
import tempfile
import time

import numpy as np
from sympy.core.cache import clear_cache

from benchmarks.solver_models import CASES, qutip_solver, solve

INTEGRATORS = ("tsit5", "vern7", "dop853", "adams")
STIFF_INTEGRATORS = ("diag", "lsoda")  # they form a dense matrix


def timed(function, *arguments, **options):
    clear_cache()  # a repeat must not profit from SymPy's memory of the last run
    began = time.process_time()
    value = function(*arguments, **options)
    return time.process_time() - began, value


def median_time(function, *arguments, **options):
    """Time `function` up to nine times, for about two seconds."""
    runs = [timed(function, *arguments, **options)]
    while len(runs) < 9 and sum(seconds for seconds, _ in runs) < 2:
        runs.append(timed(function, *arguments, **options))
    return np.median([seconds for seconds, _ in runs]), runs[0][1]


def peak_megabytes():
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def in_new_process(function, *arguments):
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, arguments)


def run_qutip(name):
    import qutip.solver.heom  # noqa: F401 (keeps the import out of the timing)

    case = CASES[name]()
    build, (solver, rho0) = median_time(qutip_solver, case)

    def attempt(method, times):
        solver.options = {"method": "vern9"}  # or a repeat would keep what `diag` has prepared
        solver.options = {"method": method, "progress_bar": False}
        if method != "diag":
            solver.options.update(nsteps=10**8, max_step=case.drive.max_step if case.drive else 0)
        return solver.run(rho0, times)

    methods = STIFF_INTEGRATORS if case.is_stiff else INTEGRATORS
    best = min(methods, key=lambda method: timed(attempt, method, case.times[:11])[0])
    runs = {method: median_time(attempt, method, case.times) for method in {methods[0], best}}
    method = min(runs, key=lambda method: runs[method][0])
    run, result = runs[method]
    return method, build, run, np.array([state.full() for state in result.states]), peak_megabytes()


def run_dqme(name, theirs):
    case = CASES[name]()
    reference = solve(case, rtol=1e-12)
    their_error = abs(theirs - reference).max()
    for rtol in 10.0 ** -np.arange(3, 13):
        if (error := abs(solve(case, rtol=rtol) - reference).max()) <= their_error:
            break
    seconds = median_time(solve, case, rtol=rtol)[0]
    return seconds, error, their_error, peak_megabytes()


def first_call(cache):
    os.environ["NUMBA_CACHE_DIR"] = cache
    return timed(solve, CASES["Anderson"]())[0]


def main(words):
    os.environ.update(
        dict.fromkeys(("NUMBA_NUM_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
    )
    names, ratios = [name for name in CASES if any(word in name for word in words or [""])], []
    print(
        "| model | QuTiP's fastest | build + run | error | peak | dqme | error | peak | speed-up |"
    )
    print("| --- " * 9 + "|")
    for name in names:
        method, build, run, states, their_peak = in_new_process(run_qutip, name)
        seconds, error, their_error, peak = in_new_process(run_dqme, name, states)
        ratios.append((build + run) / seconds)
        print(
            f"| {name} | {method} | {build:.2f} + {run:.2f} s | {their_error:.0e} "
            f"| {their_peak:.0f} MB | {seconds:.3f} s | {error:.0e} | {peak:.0f} MB "
            f"| {ratios[-1]:.{int(ratios[-1] < 10)}f}× |",
            flush=True,
        )
    if ratios:
        print(f"\nGeometric mean {np.exp(np.log(ratios).mean()):.1f}×, lowest {min(ratios):.1f}×.")
    if not words or "start" in words:
        with tempfile.TemporaryDirectory() as cache:
            cold, warm = (in_new_process(first_call, cache) for _ in range(2))
        print(
            f"\nFirst call: {cold:.1f} s after installing, then {warm:.2f} s in each new process."
        )


if __name__ == "__main__":
    main(sys.argv[1:])
