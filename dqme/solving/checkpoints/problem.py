"""All that the answer of `solve` depends on, described before any bath is fitted."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dqme._support.jit import Array
from dqme.algebra import BathOperator, Equation
from dqme.backends.common.checkpoint import MAGNIFIED_ROUNDING, Description
from dqme.compile.history import Kick
from dqme.models.baths import Bath
from dqme.models.fitting.decomposition import Decomposition
from dqme.models.fitting.source import Source
from dqme.models.stored_fits import Fit, baths_by_place, can_change_fits, fits_of, with_fits
from dqme.solving.checkpoints.identity import describe
from dqme.solving.job import Job
from dqme.solving.states.origin import Step
from dqme.solving.states.steps import Evolved

# Where the true K(z) of a bath is compared: on a ray to each side, over the decades of any unit.
_PROBES = np.outer(10.0 ** np.arange(-18, 19), [1 + 0.3j, -1 + 0.3j, 3 + 1j, -3 + 1j]).ravel()
_DECADES = 6  # to either side of the bath's own scale, beyond which K is only its limit


def describe_job(job: Job, times: Array, start: float, **readings: Any) -> dict[str, Description]:
    """Return the description of each argument. A second word of its name tells a part of it."""
    span = (start, float(times[-1]))
    equation = job.equation
    root = job.origin.root
    frozen = job.origin.frozen
    exact = {
        "equation": _structure(equation),
        "rho0": root and [None if frozen else root.base, *root.factors],
        "times": times,
        "start": start,
        **readings,
        "tol": job.tol,
        "rtol": job.options.rtol,
        "truncation": {**job.truncation.limits, "method": job.truncation.method},
    }
    problem = {name: describe(_plain(value, equation), span) for name, value in exact.items()}
    problem["equation numbers"] = describe(_computed(equation), span, MAGNIFIED_ROUNDING)
    problem["rho0 numbers"] = describe(frozen, span, MAGNIFIED_ROUNDING)
    steps = [_describe_step(step, equation) for step in job.origin.steps]
    problem["rho0 history"] = Description(
        repr([step.text for step in steps]),
        np.concatenate([np.zeros(0), *(step.numbers for step in steps)]),
        MAGNIFIED_ROUNDING,
    )
    return problem


def _describe_step(step: Step, equation: Equation) -> Description:
    if isinstance(step, Kick):
        return describe(_plain(step.operator, equation), (0, 0))
    span = (step.start, step.end) if isinstance(step, Evolved) else (0, step.period or 0)
    parts = [type(step).__name__, span, _structure(step.equation), _sources(step.equation)]
    return describe([*parts, None if can_change_fits(step.equation) else step.equation], span)


def _structure(equation: Equation) -> Any:
    """Return the equation with a fixed stand-in for each fit, which shows how all is coupled."""
    baths = baths_by_place(equation)
    sources = [bath.source for bath in baths.values() if bath.source]
    if not sources:
        return equation
    if not can_change_fits(equation):
        return list(equation.modes)
    fits = [Fit(place, _stand_in(bath.source)) for place, bath in baths.items()]
    requests = [
        [source.request.terms, source.request.tol, source.request.method, source.request.terminator]
        for source in sources
    ]
    thermal = [[source.temperature, source.mu] for source in sources]
    return [with_fits(equation, fits, 0.0), requests, thermal, equation.can_refit]


def _stand_in(source: Source | None) -> Decomposition | None:
    if source is None:
        return None
    amplitudes = np.exp(1j * np.sqrt(np.arange(1, source.columns + 1)))  # with no symmetry
    return Decomposition(np.ones(1, complex), amplitudes[None], "stand-in", None)


def _computed(equation: Equation) -> list[Any]:
    """Return the numbers in an equation that a quadrature or a fit has computed."""
    numbers = _sources(equation)
    if not numbers:
        return numbers
    if not can_change_fits(equation):
        return [*numbers, equation]
    baths = baths_by_place(equation)
    if not equation.can_refit:  # the user has chosen these fits, by `fitted`
        free = {place for place, bath in baths.items() if bath.source and bath.source.can_refit}
        chosen = [fit for place, fit in fits_of(equation) if fit and place in free]
        numbers += [[fit.gamma, fit.amplitudes, fit.terminator] for fit in chosen]
    fixed = (bath for bath in baths.values() if bath.source and not bath.source.can_refit)
    return [*numbers, *(bath.white_weights for bath in fixed)]


def _sources(equation: Equation) -> list[Any]:
    """Return the true K(z) of each bath that has one."""
    samples = []
    for bath in baths_by_place(equation).values():
        if bath.source and bath.source.reference:
            correlation = bath.source.reference.correlation
            is_near = abs(np.log10(abs(_PROBES) / correlation.scale)) < _DECADES
            z = np.asarray(correlation.carrier + _PROBES[is_near], dtype=complex)
            samples.append(correlation.transform(z))
    return samples


def _plain(value: Any, equation: Equation) -> Any:
    """Return `value` with each bath known by its place, since its key is new in each process."""
    places = {bath.key: place for place, bath in baths_by_place(equation).items()}
    if isinstance(value, BathOperator):
        return {
            str([(places.get(field.bath), field.name, field.order) for field in fields]): operator
            for fields, operator in value.terms.items()
        }
    if isinstance(value, Mapping):
        return {
            f"bath {places.get(key.key)}" if isinstance(key, Bath) else key: _plain(item, equation)
            for key, item in value.items()
        }
    if isinstance(value, list | tuple):
        return [_plain(item, equation) for item in value]
    if any(mode.is_dissipaton for mode in getattr(value, "modes", ())) and hasattr(value, "terms"):
        return equation.resolve(value)  # it may hold a bath's own names for its dissipatons
    return value
