"""The values that coefficients take during a run, short pulses included."""

from collections.abc import Collection

import numpy as np
import sympy as sp

from dqme.algebra import Coefficient, Monomial, Operator, t
from dqme.algebra.bundles import unbundled
from dqme.algebra.coefficients import numeric_function
from dqme.algebra.drives import sample_times
from dqme.algebra.scalars import is_number, to_plain
from dqme.models.densities.arrays import Complexes, Reals

PROBES = 4093  # a prime, so that they keep in step with no drive


def midpoints(duration: float, count: int) -> Reals:
    """Return the middles of `count` equal parts of a run."""
    return (np.arange(count) + 0.5) * duration / count


def values_at(coefficients: Collection[Coefficient], times: Reals) -> Complexes:
    """Return the values of each coefficient at `times`, as a row."""
    if all(map(is_number, coefficients)):
        return np.outer([to_plain(c) for c in coefficients], np.ones(len(times), complex))
    return numeric_function(list(coefficients), [t])(times)


def probed(coefficients: Collection[Coefficient], duration: float) -> Complexes:
    """Return the values of each coefficient all over a run, in one column if all are numbers.

    A pulse may fit between two probes, but some part a + bt of its formula vanishes at its edge or
    at its peak. So there are further probes just after such times, and between them.
    """
    if not (drives := [unbundled(c) for c in coefficients if not is_number(c)]):
        return values_at(coefficients, np.zeros(1))
    marks = sample_times(drives).tolist()
    for part in sp.Tuple(*drives).atoms(sp.Add, sp.Rel):
        offset, rest = (part if part.is_Add else part.lhs - part.rhs).as_independent(t, as_Add=True)
        if rest != 0 and (zero := -offset * t / rest).is_number:
            marks.append(complex(zero).real)
    edges = np.unique(marks)
    further = np.append(edges, (edges[1:] + edges[:-1]) / 2) + 1e-12 * duration
    inside = further[(further > 0) & (further < duration)]
    return values_at(coefficients, np.append(midpoints(duration, PROBES), inside))


def term_sizes(operator: Operator, duration: float) -> dict[Monomial, float]:
    """Return the largest size of each coefficient during the run."""
    driven = {key: value for key, value in operator.terms.items() if not is_number(value)}
    sizes = {key: abs(to_plain(c)) for key, c in operator.terms.items() if key not in driven}
    peaks = abs(probed(driven.values(), duration)).max(axis=1)
    return sizes | dict(zip(driven, peaks.tolist(), strict=True))
