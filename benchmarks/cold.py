"""Cold and strongly coupled models, from J(ω) to the answer with the default search.

Times are CPU seconds on one thread. An error is the largest over the outputs, relative to the
largest right value. A short run is repeated, in turn with its rival, and the least time counts.
"""

import argparse
import json
import os
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.cold_models import MODELS

FOLDER = Path(__file__).parent
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"), "1")
BESIDE_RELEASE = list(MODELS)[:7]
BESIDE_OQUPY = {f"{name}, to 1e-2": name for name in ("Ohmic, K = 0.1", "quantum dot")}
TURNS = 3
SHORT = 2  # seconds, below which a run is repeated


def lines_of(python, script, arguments, **environment):
    command = [python, "-P", FOLDER / script, *map(str, arguments)]
    environment = os.environ | ONE_THREAD | environment
    output = subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True).stdout
    return [json.loads(line) for line in output.splitlines()]


def by_dqme(place, limit, names):
    """Run the dqme at `place`, which is a checkout or the interpreter of another environment."""
    python, path = (sys.executable, str(place)) if place.is_dir() else (place, "")
    runs = lines_of(python, "cold_models.py", [limit, *names], PYTHONPATH=path) if names else []
    return dict(zip(names, runs, strict=True))


def by_oqupy(python, names):
    return {
        name: lines_of(python, "cold_oqupy.py", [BESIDE_OQUPY[name]], PYTHONPATH="")[0]
        for name in names
    }


def fastest(contestants):
    """Return the fastest run of each model, for each pair of a function and the names it takes."""
    best = [function(names) for function, names in contestants]
    for _ in range(TURNS - 1):
        for (function, _), runs in zip(contestants, best, strict=True):
            short = [name for name, run in runs.items() if "values" in run]
            for name, run in function([n for n in short if runs[n]["seconds"] < SHORT]).items():
                runs[name] = min(runs[name], run, key=lambda run: run["seconds"] or np.inf)
    return best


def summary(run, right):
    if run["seconds"] is None:
        return "failed"
    if "values" not in run:
        return f"over {run['seconds']:.3g} s"
    parts = [f"{run['seconds']:.3g} s"]
    if right is not None:
        parts.append(
            f"error {abs(np.subtract(run['values'], right)).max() / max(np.abs(right)):.1e}"
        )
    if "megabytes" in run:
        parts.append(f"{run['megabytes']:.0f} MB")
    return ", ".join(parts + [f"warns: {message}" for message in run.get("warnings", [])])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="run only the models whose names hold one")
    parser.add_argument("--release", type=Path, help="a checkout or an interpreter of another dqme")
    parser.add_argument("--oqupy", type=Path, help="an interpreter that has OQuPy")
    parser.add_argument("--limit", type=float, default=300, help="CPU seconds for each model")
    parser.add_argument("--release-limit", type=float, default=60, help="and for the other dqme")
    given = parser.parse_args()
    names = [name for name in MODELS if any(word in name for word in given.words or [""])]

    contestants = {"dqme": (partial(by_dqme, FOLDER.parent, given.limit), names)}
    if given.release:
        shared = [name for name in names if name in BESIDE_RELEASE]
        contestants["release"] = (partial(by_dqme, given.release, given.release_limit), shared)
    if given.oqupy:
        shared = [name for name in names if name in BESIDE_OQUPY]
        contestants["OQuPy"] = (partial(by_oqupy, given.oqupy), shared)
    rivals = dict(zip(contestants, fastest(list(contestants.values())), strict=True))
    ours = rivals.pop("dqme")

    for name, run in ours.items():
        right = MODELS[name][1]
        if name == "semicircle":
            right = ours.get("semicircle, by hand", {}).get("values")
        print(f"{name}: {summary(run, right)}")
        for rival, runs in rivals.items():
            if other := runs.get(name):
                is_timed = "values" in run and other["seconds"]
                ratio = f", ratio {other['seconds'] / run['seconds']:.3g}" if is_timed else ""
                print(f"    {rival}: {summary(other, right)}{ratio}")


if __name__ == "__main__":
    main()
