"""How often `tol` is met, on seeded models with exact answers: `python -m benchmarks.survey`.

Each model is given by J(ω), a temperature and `tol` alone. Arguments: the first seed and the
number of models.
"""

import sys
import time
import warnings
from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from benchmarks import survey_families as hard, survey_models as plain
from dqme._support.progress import deadline

PATIENCE = 40  # seconds, after which a search gives its best result and a warning
FAMILIES = (
    plain.dephasing,
    plain.rate,
    plain.gibbs,
    plain.oscillator,
    plain.landauer,
    hard.drive,
    hard.late_switch,
    hard.band_edge,
    hard.far_tail,
    hard.shifted_band,
    hard.strong_coupling,
    hard.heat,
    hard.chained_calls,
)


class Case(NamedTuple):
    family: str
    name: str
    tol: float
    run: Callable  # from tol to the values, their stated errors and the result
    exact: np.ndarray


class Verdict(NamedTuple):
    miss: float  # the error in units of `tol`
    stated: float  # the stated error, likewise
    seconds: float
    warning: str
    dissipatons: int


def case(seed):
    rng = np.random.default_rng(seed)
    family = FAMILIES[seed % len(FAMILIES)]
    name, run, exact = family(rng)
    tol = float(rng.choice([1e-2, 1e-3, 1e-3]))
    return Case(family.__name__, name, tol, run, np.asarray(exact))


def judged(model):
    began = time.process_time()
    with warnings.catch_warnings(record=True) as caught, deadline(PATIENCE):
        warnings.simplefilter("always")
        try:
            values, errors, result = model.run(model.tol)
        except (ValueError, RuntimeError, TimeoutError) as error:
            return Verdict(np.nan, np.nan, time.process_time() - began, f"refused: {error}", 0)
    unit = model.tol * np.abs(model.exact).max()
    return Verdict(
        np.abs(values - model.exact).max() / unit,
        np.max(errors) / unit,
        time.process_time() - began,
        "; ".join(str(warning.message) for warning in caught),
        len(result.equation.dissipatons),
    )


def summary(name, verdicts):
    quiet = [v.miss for v in verdicts if not v.warning]
    dissipatons = np.median([v.dissipatons for v in verdicts])
    seconds = [v.seconds for v in verdicts]
    return (
        f"| {name} | {len(quiet)} of {len(verdicts)} | {max(quiet, default=np.nan):.2f} "
        f"| {dissipatons:g} | {np.median(seconds):.1f} s | {max(seconds):.1f} s |"
    )


def main(first=20_000, count=200):
    judged(case(0))  # loads the kernels
    families = defaultdict(list)
    print("| seed | model | tol | error / tol | stated / tol | dissipatons | seconds | warning |")
    for seed in range(first, first + count):
        model = case(seed)
        v = judged(model)
        families[model.family].append(v)
        cells = f"{v.miss:.2f} | {v.stated:.2f} | {v.dissipatons} | {v.seconds:.1f} | {v.warning}"
        print(f"| {seed} | {model.name} | {model.tol:g} | {cells} |", flush=True)

    print("\n| family | without a warning | worst / tol | dissipatons | median time | longest |")
    verdicts = [v for family in families.values() for v in family]
    for name, family in {**families, "all": verdicts}.items():
        print(summary(name, family))
    print(f"\n{sum(v.miss > v.stated for v in verdicts)} are off by more than their stated error")
    warned = [v.miss / v.stated for v in verdicts if v.warning and v.stated > 0]
    print(f"with a warning, the worst is off by {max(warned, default=0):.2f} stated errors")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
