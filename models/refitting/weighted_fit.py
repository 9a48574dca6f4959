"""The weighted rational fit of a bath for one system, and how wrong given exponentials are."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dqme.models.densities.arrays import Complexes, Reals, without_round_off
from dqme.models.fitting.decomposition import Decomposition
from dqme.models.fitting.in_frequency import PoleProblem
from dqme.models.fitting.request import EXPANSIONS
from dqme.models.refitting.filter_function import FilterFunction
from dqme.models.refitting.rational import PoleSearch, rational

WEIGHTED = "tailored"
"""The `method` of a weighted fit, as released programs and files know it."""

DEFAULT_TOL = 4e-3  # by the estimate, which keeps the true error within about 1%
_SMALLEST_POPULATION = 0.01  # that a stationary fit gives to a relative `tol`
# The effect of a bath that barely acts is judged beside itself, down to these sizes: round-off
# where a `tol` is given, and a tenth where it is not, so that such a bath costs few qubits.
_LEAST_EFFECT = 1e-8
_LEAST_DEFAULT_EFFECT = 0.1
_IDLE = 0.01  # of the error allowed: a part of the terminator that would only cost Pauli terms
_CROWDING = 10  # how much weaker the terms must be at strong coupling, where ADOs are dear
_NOTICEABLE = 0.1  # the error of a rate that draws a warning
_TINY = np.finfo(float).tiny


class Complaint(NamedTuple):
    """The relative `error` of a rate, and the warning about it."""

    error: float
    message: str


def _error_scale(filter_function: FilterFunction, tol: float | None) -> float:
    """Return the error of the state that amounts to a relative error of 1 in its populations."""
    least_effect = _LEAST_EFFECT if tol else _LEAST_DEFAULT_EFFECT
    effect = np.clip(filter_function.effect, least_effect, 1)
    population = filter_function.least_population
    # An error moves weight from one population to another, so it counts twice.
    return float(effect * min(2 * max(population, _SMALLEST_POPULATION), 1 / 2))


def _summed(fits: Sequence[Decomposition], columns: int) -> tuple[Complexes, Complexes]:
    """Return the rates of all `fits`, and their amplitudes with the terminator as the last row."""
    terminator = sum((f.terminator for f in fits if f.terminator is not None), np.zeros(columns))
    rates = np.concatenate([np.zeros(0, complex), *(fit.gamma for fit in fits)])
    return rates, np.vstack([*(fit.amplitudes for fit in fits), terminator])


def error_of(
    fits: Sequence[Decomposition], filter_function: FilterFunction, tol: float | None
) -> float:
    """Return the estimated relative error that the sum of `fits` causes."""
    scale = _error_scale(filter_function, tol)
    target = (tol or DEFAULT_TOL) * scale
    contour = filter_function.contour(target)
    misfit = rational(*_summed(fits, filter_function.source.columns), contour.z) - contour.values
    if filter_function.ignores_shift:
        misfit -= 1j * misfit[contour.weights.argmax()].imag
    error = np.abs(contour.weights[:, None] * misfit).max()
    return float(max(error, filter_function.cutoff_error(target)) / scale)


def weighted_fit(
    filter_function: FilterFunction,
    tol: float | None,
    given: Sequence[Decomposition],
    coarser: Decomposition | None = None,
) -> Decomposition:
    """Return the fewest exponentials that, added to those `given`, meet `tol` for the system.

    The search for them starts from the rates of a `coarser` fit, if there is one.
    """
    source = filter_function.source
    request = source.request
    if not given and not request.is_default and (tol is None or request.method in EXPANSIONS):
        # The user has said how to decompose, so that stands as far as it is right.
        for fit in source.decompositions():
            if error_of([fit], filter_function, tol) <= (tol or DEFAULT_TOL):
                return fit
    target = (tol or DEFAULT_TOL) * _error_scale(filter_function, tol)
    if request.tol and not request.is_default:
        target = min(target, request.tol)
    contour = filter_function.contour(target)

    # The search works about the system's own frequencies, so that the zero of energy drops out.
    centre = filter_function.centre
    centred = contour._replace(z=contour.z - centre)
    known_rates, known_amplitudes = _summed(given, source.columns)
    hints = 1j * (source.expansion.poles - centre) if source.expansion else np.zeros(0, complex)
    known = known_rates - 1j * centre, known_amplitudes
    problem = centred, target, source.response.is_paired, _natural_weights(filter_function), known
    if tol is not None and tol >= 1:  # any error will do, so the bath is taken as Markovian
        poles = PoleProblem(*problem).fit(np.zeros(0, complex))
    else:
        poles = PoleSearch(*problem, hints).best(coarser.gamma - 1j * centre if coarser else None)

    order = np.lexsort((-poles.rates.imag, poles.rates.real))
    amplitudes = without_round_off(poles.amplitudes)
    terminator = amplitudes[-1]
    idle = _IDLE * target / contour.weights.max()
    terminator.real[np.abs(terminator.real) < idle] = 0
    terminator.imag[np.abs(terminator.imag) < idle] = 0
    rates = poles.rates[order] + 1j * centre
    return Decomposition(rates, amplitudes[order], WEIGHTED, source.reference, terminator)


def _natural_weights(filter_function: FilterFunction) -> tuple[Reals, Reals]:
    """Return rates γ, and the η at each that couples no more strongly than the bath's own parts.

    Larger weights fit a little better by cancelling each other, but need a much deeper hierarchy.
    A term couples as η/γ², and its K(iy) = η/(γ + y) changes by η/6γ from y = γ to 2γ. So six
    times that change of the true K, divided by γ, is the coupling of the bath at the rate γ.
    """
    rates, changes = filter_function.octaves
    couplings = 6 * changes / rates
    # A slow term may stand for a faster part of the bath.
    couplings = np.maximum.accumulate(couplings[::-1])[::-1]
    crowding = 1 + _CROWDING * np.minimum(filter_function.strength * couplings, 1)
    return rates, couplings / crowding * rates**2 + _TINY


def complaint(
    filter_function: FilterFunction, fits: Sequence[Decomposition], is_new: bool
) -> Complaint | None:
    """Return a warning if `fits` give the system wrong rates."""
    source = filter_function.source
    contour = filter_function.sketch
    z = contour.z[contour.on_resonance]
    weights = contour.weights[contour.on_resonance, None]
    true = contour.values[contour.on_resonance].real
    fitted = rational(*_summed(fits, source.columns), z).real
    # A small rate uphill counts beside itself, since it sets the temperature.
    shares = np.abs(true) / (source.response.rates(z).sum(axis=1, keepdims=True) + _TINY)
    errors = weights * np.abs(fitted - true) / np.maximum(shares, 4 * _SMALLEST_POPULATION)
    worst = np.unravel_index(errors.argmax(), errors.shape)
    if errors[worst] < _NOTICEABLE:
        return None
    if is_new:
        subject = "the best fit of a bath"
        cure = "its data may be noisy, or end too soon"
    elif fits[0].method == WEIGHTED:
        subject = "a bath that was fitted before the equation changed"
        cure = "make the change to the equation from `embed`"
    elif source.can_refit:
        subject = "a bath that keeps its own exponents, for named dissipatons or free symbols,"
        cure = "give the bath a smaller `tol`, or start from `equation.subs(values).fitted()`"
    else:
        subject = f"a bath with terms={source.request.terms}"
        cure = (
            "leave out `terms` and `method`, so that it is fitted for this system, or raise "
            "`terms`; `tol=np.inf` on the bath accepts it as it is"
        )
    size = f"{errors[worst]:.0%}" if errors[worst] < 1 else "more than its size"
    message = (
        f"{subject} is wrong at a Bohr frequency of the system: at the frequency "
        f"{z[worst[0]].real:.3g} its noise spectrum is {2 * fitted[worst]:.3g} in place of "
        f"{2 * true[worst]:.3g}, which can put the answer off by {size}: {cure}"
    )
    return Complaint(float(errors[worst]), message)
