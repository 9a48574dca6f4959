"""Checkpoints of release 0.2.0, which describe one fitted run and hold no fit as such.

They do hold the coefficients of the fitted equation, and a digest of the names of its terms. So the
numbers of exponentials can be found by trial, and the exponents be read from the coefficients.
"""

import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import islice, product
from typing import Any

import numpy as np

from dqme._support.jit import Array
from dqme.algebra import Equation, Factor, Mode, ObservableLike
from dqme.algebra.equation import FitRequirements
from dqme.backends.common.checkpoint import MAGNIFIED_ROUNDING, ROUNDING, Description, Format2
from dqme.backends.common.readings import Readings
from dqme.compile.truncation import Truncation
from dqme.models.baths import Bath
from dqme.models.fitting.decomposition import Decomposition
from dqme.models.stored_fits import Fit, baths_by_place, fits_of, with_fits
from dqme.solving.checkpoints.identity import describe, ordered_terms
from dqme.solving.states.initial import Initial

_MOST_TRIALS = 2000  # shapes, after which the file is taken for that of another equation
_TERMINATORS = (1 + 1j, 1, 1j, 0)  # that release set a negligible real or imaginary part to 0
_MARK = 2 + 1j  # a factor on an amplitude, which differs from its conjugate and its modulus

Coefficients = dict[Any, complex]


def describe_run(
    equation: Equation,
    initial: Initial,
    times: Array,
    start: float,
    readings: Sequence[Any],
    truncation: Truncation,
    rtol: float,
) -> dict[str, Description]:
    """Return a run as that release described it. The `readings` are its numbers and matrices."""
    limits = {"n_max": truncation.n_max, "depth": truncation.depth, "rank": truncation.bond_dim}
    problem = {
        "equation": equation,
        "rho0": [initial.base, *initial.factors],
        "times": times,
        "start": start,
        "observables": readings[0],
        "auxiliaries": readings[1],
        "truncation": limits | {"method": truncation.method},
        "rtol": rtol,
    }
    return {name: describe(value, (start, float(times[-1]))) for name, value in problem.items()}


def held_fit(
    fitted: Equation,
    file: Format2,
    observables: Sequence[ObservableLike],
    requirements: FitRequirements,
    span: tuple[float, float],
) -> Equation:
    """Return the equation with the exponents that the file holds, or else today's `fitted` one."""
    stored = file.problem["equation"]
    if describe(fitted, span).matches(stored):
        return fitted
    for fits in islice(_shapes(fitted, len(stored.numbers), span), _MOST_TRIALS):
        template = with_fits(fitted, fits, 0.0)
        if describe(template, span).digest.text != stored.text:
            continue
        terms = ordered_terms(template.rhs)
        pairs = zip(terms, stored.numbers, strict=False)
        held = {(term.key, term.drive): complex(number) for term, number in pairs}
        readings = file.problem["observables"].numbers
        misfit = partial(_misfit, fitted, held, observables, readings, span)
        fits = _with_terminators(fitted, _read_exponents(fitted, fits, held), misfit)
        found = with_fits(fitted, fits, fitted.fit_error)
        # Two baths on one operator give the same terms, wherever the first is taken to end.
        is_same = describe(found, span).matches(stored)
        if is_same and _suits_the_baths(with_fits(fitted, fits, None), requirements):
            return found
    return fitted


def _shapes(fitted: Equation, size: int, span: tuple[float, float]) -> Iterator[list[Fit]]:
    """Yield stand-ins for the fits with which the equation is described by `size` numbers."""
    fits = fits_of(fitted)
    # Baths that share a fit today did so then.
    keys = [found and (found.gamma.tobytes(), found.amplitudes.tobytes()) for _, found in fits]
    groups = list(dict.fromkeys(filter(None, keys)))

    def shaped(counts: Sequence[int], terminators: Sequence[complex]) -> list[Fit]:
        shapes = dict(zip(groups, zip(counts, terminators, strict=True), strict=True))
        return [
            Fit(owner, found and key and _stand_in(found, *shapes[key]))
            for (owner, found), key in zip(fits, keys, strict=True)
        ]

    def size_of(counts: Any, terminators: Sequence[complex]) -> int:
        return len(describe(with_fits(fitted, shaped(counts, terminators), 0.0), span).numbers)

    ones = np.ones(len(groups), dtype=int)
    none = [0] * len(groups)
    costs = [size_of(ones + one, none) - size_of(ones, none) for one in np.diag(ones)]
    for terminators in islice(product(_TERMINATORS, repeat=len(groups)), _MOST_TRIALS):
        room = size - size_of(ones, terminators) + sum(costs)
        for counts in _partitions(room, costs):
            yield shaped(counts, terminators)


def _partitions(total: int, costs: Sequence[int]) -> Iterator[tuple[int, ...]]:
    """Yield all counts n with Σ n·cost = `total`."""
    if not costs:
        yield from [()] if total == 0 else []
        return
    for count in range(total // costs[0] + 1):
        yield from ((count, *rest) for rest in _partitions(total - count * costs[0], costs[1:]))


def _stand_in(today: Decomposition, count: int, terminator: complex) -> Decomposition:
    """Return a fit like that of `today` with `count` terms, whose numbers have no symmetry."""
    columns = today.amplitudes.shape[1]
    irregular = np.sqrt(2 + np.arange((count + 1) * columns)).reshape(count + 1, columns)
    is_used = today.amplitudes.any(axis=0) | (not len(today.gamma))  # C⁺ may vanish at T = 0
    return replace(
        today,
        gamma=np.arange(1, count + 1, dtype=complex),
        amplitudes=np.exp(1j * irregular[:count]) * is_used,
        terminator=terminator * irregular[count] * is_used,
    )


def _coefficients(equation: Equation, fits: Sequence[Fit]) -> Coefficients:
    terms = ordered_terms(with_fits(equation, fits, 0.0).rhs)
    return {(term.key, term.drive): term.constant for term in terms}


def _read_exponents(equation: Equation, fits: list[Fit], held: Coefficients) -> list[Fit]:
    """Return the rates and amplitudes with which the stand-in `fits` give the `held` terms.

    A dissipaton's rate is the coefficient of b†b. Its amplitudes are products of a term that lowers
    it and one that raises it, whatever its scale. Marking an amplitude shows which two they are.
    """
    template = with_fits(equation, fits, 0.0)
    own = _coefficients(equation, fits)
    read = []
    for place, (owner, found) in enumerate(fits):
        if found is None:
            read.append(Fit(owner, None))
            continue
        modes = template.dissipatons_of(template.baths[place])
        rates = found.gamma.copy()
        amplitudes = np.zeros_like(found.amplitudes)
        for column, is_marked in enumerate(np.eye(amplitudes.shape[1], dtype=bool)):
            marked = replace(found, amplitudes=found.amplitudes * np.where(is_marked, _MARK, 1))
            other = _coefficients(equation, [*fits[:place], Fit(owner, marked), *fits[place + 1 :]])
            for mode in modes:
                decay = (((Factor(mode, 1, 1),), ()), 1)
                k = int(abs(found.gamma + own[decay]).argmin())
                for a, b in _ladder_pairs(mode, own):
                    if np.isclose(other.get(a, 0) * other.get(b, 0), _MARK * own[a] * own[b]):
                        ratio = held[a] * held[b] / (own[a] * own[b])
                        amplitudes[k, column] = ratio * found.amplitudes[k, column]
                        rates[k] = -held[decay]
                        break
        read.append(Fit(owner, replace(found, gamma=rates, amplitudes=amplitudes)))
    return read


def _ladder_pairs(mode: Mode, coefficients: Coefficients) -> Iterator[tuple[Any, Any]]:
    """Yield the pairs of a term that lowers `mode` on the left of ρ̃ and one that raises it."""
    lowering = [term for term in coefficients if Factor(mode, 0, 1) in term[0][0]]
    raising = [term for term in coefficients if Factor(mode, 1, 0) in term[0][0]]
    return product(lowering, raising)


def _with_terminators(
    equation: Equation, fits: list[Fit], misfit: Callable[[list[Fit]], Array]
) -> list[Fit]:
    """Return `fits` with the terminators at which the `misfit`, which is linear in them, vanishes.

    Of two baths on one operator the equation holds only the sum. Unless a current tells them apart,
    the answer does not depend on the shares, which then stay nearest to the true baths.
    """
    baths = baths_by_place(equation)
    directions = []
    guess = []
    for place, (owner, found) in enumerate(fits):
        if found is None:
            continue
        missing = _missing_weight(baths[owner], found)
        for column, unit in product(np.eye(len(missing)), (1, 1j)):
            if (column @ found.terminator / unit).real:  # type: ignore[operator]
                directions.append((place, unit * column))
                guess.append((column @ missing / unit).real)

    def weighted(weights: Array) -> list[Fit]:
        totals: dict[int, Any] = {}
        for (place, direction), weight in zip(directions, weights, strict=True):
            totals[place] = totals.get(place, 0j) + weight * direction
        return [
            Fit(owner, found and replace(found, terminator=totals.get(place)))
            for place, (owner, found) in enumerate(fits)
        ]

    weights = np.array(guess)
    if directions:
        residual = misfit(weighted(weights))
        steps = 2 * abs(weights).max() * np.eye(len(weights))  # so that no term drops out
        slopes = np.array([misfit(weighted(weights + step)) - residual for step in steps])
        weights += steps @ np.linalg.lstsq(slopes.T, -residual, rcond=MAGNIFIED_ROUNDING)[0]
        weights *= abs(weights) > ROUNDING * abs(weights).max()
    return weighted(weights)


def _missing_weight(bath: Bath[Any], fit: Decomposition) -> Array:
    """Return what the exponentials lack of the true K(z), at the z where the slowest one acts."""
    assert bath.source is not None and bath.source.reference is not None
    correlation = bath.source.reference.correlation
    slowest = min(fit.gamma, key=np.real, default=complex(correlation.scale))
    z = np.array([slowest.imag + 1j * slowest.real])
    return np.asarray(correlation.transform(z)[0] - (1 / (fit.gamma - 1j * z)) @ fit.amplitudes)


def _misfit(
    equation: Equation,
    held: Coefficients,
    observables: Sequence[ObservableLike],
    stored: Array,
    span: tuple[float, float],
    fits: list[Fit],
) -> Array:
    """Return how far `fits` are from the `held` terms, and from the `stored` observables."""
    terms = _coefficients(equation, fits)
    differences = [terms.get(key, 0) - value for key, value in held.items()]
    readings = Readings(map(with_fits(equation, fits, 0.0).resolve, observables))
    numbers = describe(readings.static, span).numbers
    differences += [ours - theirs for ours, theirs in zip(numbers, stored, strict=False)]
    return np.array(differences, dtype=complex).view(float)


def _suits_the_baths(equation: Equation, requirements: FitRequirements) -> bool:
    """Return whether its exponents give the system the rates that its true baths give it."""
    with warnings.catch_warnings(record=True, action="always") as complaints:
        equation.fitted_for(requirements, None)
    return not complaints
