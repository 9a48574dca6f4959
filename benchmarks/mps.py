"""The MPS backend beside mpsqd and OQuPy, and on models that the sparse solver cannot hold.

Run as `python -m benchmarks.mps [PART ...]`, with one BLAS thread. Times are CPU times. The rivals
run where they are installed, or under the interpreters that `--mpsqd` and `--oqupy` name.
"""

import argparse
import json
import resource
import subprocess
import sys
import time
from itertools import pairwise
from pathlib import Path

import numpy as np

import dqme
from benchmarks import mps_models as models
from dqme.backends.mps.tdvp.stepping import Stepper
from dqme.backends.mps.tdvp.sweeps import Sweeper

LEVELS = [3, 3, 4, 4, 5, 5, 6, 8, 9, 9, 7, 4]  # what dqme reaches, fastest dissipaton first
RIVALS = {
    "mpsqd": [
        {"rank": 10, "step": 0.2, "vectors": 14, "levels": LEVELS},
        {"rank": 12, "step": 0.2, "vectors": 15, "levels": LEVELS},
    ],
    "oqupy": [{"step": 0.1, "threshold": 1e-6}],
}


def timed(case, times, **options):
    """Return the result, its values by time and observable, and the seconds."""
    began = time.process_time()
    result = dqme.solve(case.equation, case.rho0, times, observables=case.observables, **options)
    return result, np.transpose([*result.expect.values()]), time.process_time() - began


def table(*headings):
    print(f"\n| {' | '.join(headings)} |\n|" + " --- |" * len(headings))


def row(*cells):
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def sub_ohmic(arguments):
    def error(values):
        return f"{abs(np.ravel(values) - models.SUB_OHMIC_Z).max():.1e}"

    table("solver", "settings", "seconds", "error")
    for options in {"bond_dim": 12}, {"method": "mps", "tol": 1e-3}:
        runs = []
        for _ in range(3):
            case = models.Case(models.sub_ohmic(), [1, 0], {"z": dqme.Spin("s").z})
            runs.append(timed(case, models.SUB_OHMIC_TIMES, **options))
        row("dqme", options, f"{np.median([run[2] for run in runs]):.2f}", error(runs[0][1]))
    script = Path(__file__).with_name("mps_rivals.py")
    for name, choices in RIVALS.items():
        for settings in choices:
            command = [getattr(arguments, name), script, name, json.dumps(settings)]
            child = subprocess.run(command, capture_output=True, text=True)
            if child.returncode:
                row(name, settings, "failed", child.stderr.splitlines()[-1])
            else:
                seconds, values = json.loads(child.stdout)
                row(name, settings, f"{seconds:.2f}", error(values))


def fermions(_):
    case = models.fermion_chain(20)
    times = np.arange(1, 11)
    exact = models.one_particle_occupations(case, times)
    table("bond dimension", "seconds", "error")
    for bond_dim in 27, 40:
        _, values, seconds = timed(case, times, bond_dim=bond_dim)
        row(bond_dim, f"{seconds:.1f}", f"{abs(values - exact).max():.1e}")


def scaling(_):
    """Time one step of the same length, with random cores so that every bond is full."""
    bond_dim = 32
    rng = np.random.default_rng(0)
    table("fermions", "sites", f"milliseconds a step at bond dimension {bond_dim}", "for each site")
    for length in 10, 20, 40, 80:
        case = models.fermion_chain(length)
        options = {"observables": case.observables, "bond_dim": bond_dim, "keep_final_state": True}
        state = dqme.solve(case.equation, case.rho0, [0], **options).final_state
        stepper = Stepper(case.equation, state.chain, 1)
        count = len(state.cores)
        bonds = [min(bond_dim, 4**i, 4 ** (count - i)) for i in range(count + 1)]
        shapes = pairwise(bonds)
        cores = [np.linalg.qr(rng.normal(size=(4 * b, a)))[0].T.reshape(a, 4, b) for a, b in shapes]
        sweeper = Sweeper(stepper.liouvillian, cores, state.quanta, state.quanta, 1e-6, bond_dim)
        seconds = []
        for _ in range(6):
            began = time.process_time()
            sweeper = sweeper.stepped(0.002, stepper.amplitudes(0, 0.002))
            seconds.append(time.process_time() - began)
        row(length, count, f"{1e3 * min(seconds):.0f}", f"{1e3 * min(seconds) / count:.2f}")


def bond_dims(case, times, choices):
    """Print how the result changes from each bond dimension to the next."""
    table(
        "bond dimension",
        "most quanta",
        "seconds",
        "peak MB",
        "change from the row above",
        "last value",
    )
    before = np.nan
    for bond_dim in choices:
        result, values, seconds = timed(case, times, bond_dim=bond_dim)
        quanta = max(result.solver.reached["n_max"].values())
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024
        change = f"{abs(values - before).max():.1e}"
        row(bond_dim, quanta, f"{seconds:.0f}", peak, change, f"{values[-1, 0]:.4f}")
        before = values


def fmo(_):
    bond_dims(models.structured_fmo(), np.linspace(0, 1, 51), [20, 40, 60])


def spins(_):
    bond_dims(models.spin_chain(20), np.linspace(0, 5, 11), [45, 68])


if __name__ == "__main__":
    parts = {part.__name__: part for part in (sub_ohmic, fermions, scaling, fmo, spins)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    for rival in RIVALS:
        parser.add_argument(f"--{rival}", default=sys.executable)
    given = parser.parse_args()
    dqme.solve(models.sub_ohmic(), [1, 0], [0.1], bond_dim=12)  # compiles or loads the kernels
    for name in given.parts:
        parts[name](given)
