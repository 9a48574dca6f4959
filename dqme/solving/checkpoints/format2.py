"""Checkpoints of release 0.2.0, which describe one fitted run and hold no fit as such.

They do hold the coefficients of the fitted equation, and a digest of the names of its terms. So the
numbers of exponentials can be found by trial, and the exponents be read from the coefficients.
"""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from dqme._support.jit import Array
from dqme.algebra import Equation, Factor, Mode
from dqme.algebra.equation import FitRequirements
from dqme.backends.common.checkpoint import Description, Digest
from dqme.compile.truncation import Truncation
from dqme.models.fitting.decomposition import Decomposition
from dqme.models.stored_fits import Fit, fits_of, with_fits
from dqme.solving.checkpoints.identity import describe, ordered_terms
from dqme.solving.states.initial import Initial

_MOST_EXTRA_TERMS = 4  # by which that release's fit of a bath is looked for around today's
_MOST_TRIALS = 2000  # shapes, after which the file is taken for that of another equation
_TERMINATORS = (0, 1, 1j, 1 + 1j)  # that release set a negligible real or imaginary part to 0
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
    fitted: Equation, stored: Digest, requirements: FitRequirements, span: tuple[float, float]
) -> Equation:
    """Return the equation with the exponents that the file holds, or else today's `fitted` one."""
    if describe(fitted, span).matches(stored):
        return fitted
    for _, fits in zip(range(_MOST_TRIALS), _shapes(fitted), strict=False):
        template = with_fits(fitted, fits, 0.0)
        if describe(template, span).digest.text != stored.text:
            continue
        terms = ordered_terms(template.rhs)
        pairs = zip(terms, stored.numbers, strict=False)
        held = {(term.key, term.drive): complex(number) for term, number in pairs}
        fits = _with_terminators(fitted, _read_exponents(fitted, fits, held), held)
        if _suits_the_baths(with_fits(fitted, fits, None), requirements):
            return with_fits(fitted, fits, fitted.fit_error)
    return fitted


def _shapes(fitted: Equation) -> Iterator[list[Fit]]:
    """Yield stand-ins for the fits with ever other sizes, first those nearest to today's."""
    fits = fits_of(fitted)
    # Baths that share a fit today did so then.
    keys = [found and found.gamma.tobytes() for _, found in fits]
    groups = list(dict.fromkeys(key for key in keys if key is not None))
    changes = sorted(range(-_MOST_EXTRA_TERMS, _MOST_EXTRA_TERMS + 1), key=abs)
    for extra in product(changes, repeat=len(groups)):
        for terminators in product(_TERMINATORS, repeat=len(groups)):
            shapes = dict(zip(groups, zip(extra, terminators, strict=True), strict=True))
            yield [
                Fit(owner, found and _stand_in(found, *shapes[key]))
                for (owner, found), key in zip(fits, keys, strict=True)
            ]


def _stand_in(today: Decomposition, extra: int, terminator: complex) -> Decomposition:
    """Return a fit with `extra` more terms than `today`, whose numbers have no symmetry."""
    count = max(len(today.gamma) + extra, 0)
    columns = today.amplitudes.shape[1]
    irregular = np.sqrt(2 + np.arange((count + 1) * columns)).reshape(count + 1, columns)
    return replace(
        today,
        gamma=np.arange(1, count + 1, dtype=complex),
        amplitudes=np.exp(1j * irregular[:count]),
        terminator=terminator * irregular[count],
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


def _with_terminators(equation: Equation, fits: list[Fit], held: Coefficients) -> list[Fit]:
    """Return `fits` with the terminators that give the `held` terms, which are linear in them."""
    unknowns = [
        (place, unit * column)
        for place, (_, found) in enumerate(fits)
        if found is not None
        for column in np.eye(found.amplitudes.shape[1])
        for unit in (1, 1j)
        if np.any((np.conj(unit) * found.terminator).real)
    ]

    def weighted(weights: Array) -> list[Fit]:
        totals: dict[int, Any] = {}
        for (place, direction), weight in zip(unknowns, weights, strict=True):
            totals[place] = totals.get(place, 0j) + weight * direction
        return [
            Fit(owner, found and replace(found, terminator=totals.get(place)))
            for place, (owner, found) in enumerate(fits)
        ]

    def misfit(weights: Array) -> Array:
        terms = _coefficients(equation, weighted(weights))
        return np.array([terms.get(key, 0) - value for key, value in held.items()]).view(float)

    without = misfit(np.zeros(len(unknowns)))
    slopes = np.array([misfit(unit) - without for unit in np.eye(len(unknowns))])
    return weighted(np.linalg.lstsq(slopes.T, -without)[0] if unknowns else np.zeros(0))


def _suits_the_baths(equation: Equation, requirements: FitRequirements) -> bool:
    """Return whether its exponents give the system the rates that its true baths give it."""
    with warnings.catch_warnings(record=True, action="always") as complaints:
        equation.fitted_for(requirements, None)
    return not complaints
