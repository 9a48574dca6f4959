"""How often `tol` is met, on seeded models with closed forms: `python -m benchmarks.survey`.

Each model is given by J(ω), a temperature and `tol` alone. Arguments: the first seed and the
number of models.
"""

import sys
import time
import warnings
from typing import NamedTuple

import numpy as np

from benchmarks.survey_models import case
from dqme._support.progress import deadline

PATIENCE = 120  # seconds, after which a model counts as not delivered


class Verdict(NamedTuple):
    miss: float  # the error in units of `tol`
    stated: float  # the stated error, likewise
    seconds: float
    warning: str
    dissipatons: int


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


def main(first=0, count=100):
    judged(case(first))  # loads the kernels
    verdicts = []
    print("| seed | model | tol | error / tol | stated / tol | dissipatons | seconds | warning |")
    for seed in range(first, first + count):
        verdicts.append(v := judged(model := case(seed)))
        cells = f"{v.miss:.2f} | {v.stated:.2f} | {v.dissipatons} | {v.seconds:.1f} | {v.warning}"
        print(f"| {seed} | {model.name} | {model.tol:g} | {cells} |", flush=True)
    misses = np.array([v.miss for v in verdicts if not v.warning])
    seconds = [v.seconds for v in verdicts]
    print(f"\n{len(misses)} of {count} delivered without a warning")
    print(
        f"of those, {np.sum(misses > 1)} are off by more than tol, the worst by {max(misses):.2f}"
    )
    print(f"CPU seconds: median {np.median(seconds):.1f}, longest {max(seconds):.1f}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
