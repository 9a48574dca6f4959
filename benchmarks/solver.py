"""`dqme.solve` beside QuTiP's fastest integrator, at equal error and with the build included.

Each has one thread and is timed by the processor's clock. They take turns, so that both meet the
same load on a shared machine. QuTiP runs at its default tolerances, with tsit5 and with whichever
integrator is fastest on the first tenth of the times, and the faster counts. dqme runs at the
loosest `rtol` that errs no more. Errors are the largest over the elements of the reduced state,
against dqme at `rtol=1e-12`, so QuTiP's error also checks that reference. Arguments choose the
models whose names hold them, and "start" the start-up times.
"""

import multiprocessing
import os
import re
import resource
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
from sympy.core.cache import clear_cache

from benchmarks.solver_models import CASES, qutip_solver, solve

INTEGRATORS = ("tsit5", "vern7", "dop853", "adams")
STIFF_INTEGRATORS = ("diag", "lsoda")  # they form a dense matrix
TURNS = 5
JOBS = []  # what this process times


def timed(function, *arguments, **options):
    clear_cache()  # a repeat must not profit from SymPy's memory of the last run
    began = time.process_time()
    value = function(*arguments, **options)
    return time.process_time() - began, value


def median_time(function):
    """Time `function` up to five times, for about a third of a second."""
    runs = [timed(function)[0]]
    while len(runs) < 5 and sum(runs) < 0.3:
        runs.append(timed(function)[0])
    return np.median(runs)


def peak_megabytes():
    if sys.platform == "linux":  # where `getrusage` starts from the peak of the parent
        return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) * 1024e-6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def new_process():
    return multiprocessing.get_context("spawn").Pool(1)


def in_new_process(function, *arguments):
    with new_process() as pool:
        return pool.apply(function, arguments)


def prepare_qutip(name):
    case = CASES[name]()
    solver, rho0 = qutip_solver(case)

    def attempt(method, times):
        solver.options = {"method": "vern9"}  # or a repeat would keep what `diag` has prepared
        solver.options = {"method": method, "progress_bar": False}
        if method != "diag":
            solver.options.update(nsteps=10**8, max_step=case.drive.max_step if case.drive else 0)
        return solver.run(rho0, times)

    methods = STIFF_INTEGRATORS if case.is_stiff else INTEGRATORS
    best = min(methods, key=lambda method: timed(attempt, method, case.times[:11])[0])
    runs = {method: partial(attempt, method, case.times) for method in (methods[0], best)}
    method = min(runs, key=lambda method: median_time(runs[method])) if len(runs) > 1 else best
    JOBS[:] = partial(qutip_solver, case), runs[method]
    return method, np.array([state.full() for state in runs[method]().states])


def prepare_dqme(name, theirs):
    case = CASES[name]()
    reference = solve(case, rtol=1e-12)
    their_error = abs(theirs - reference).max()
    for rtol in 10.0 ** -np.arange(3, 13):
        if (error := abs(solve(case, rtol=rtol) - reference).max()) <= their_error:
            break
    JOBS[:] = [partial(solve, case, rtol=rtol)]
    return error, their_error


def take_turn():
    return [median_time(job) for job in JOBS]


def first_call(cache):
    os.environ["NUMBA_CACHE_DIR"] = cache
    return timed(solve, CASES["Anderson"]())[0]


def main(words):
    os.environ.update(
        dict.fromkeys(("NUMBA_NUM_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
    )
    names = [name for name in CASES if any(word in name for word in words or [""])]
    ratios = []
    print(
        "| model | QuTiP's fastest | build + run | error | peak | dqme | error | peak | speed-up |"
    )
    print("| --- " * 9 + "|")
    for name in names:
        with new_process() as theirs, new_process() as ours:
            method, states = theirs.apply(prepare_qutip, [name])
            error, their_error = ours.apply(prepare_dqme, [name, states])
            turns = [theirs.apply(take_turn) + ours.apply(take_turn) for _ in range(TURNS)]
            their_peak = theirs.apply(peak_megabytes)
            peak = ours.apply(peak_megabytes)
        build, run, seconds = np.median(turns, axis=0)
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
