"""The exponentials of a bath for one system, and how wrong given ones are for it."""

import math
from collections.abc import Sequence

import numpy as np

from dqme.models.densities.arrays import Complexes, Reals, without_round_off
from dqme.models.fitting.decomposition import Decomposition
from dqme.models.fitting.request import EXPANSIONS
from dqme.models.refitting.listener import Listener
from dqme.models.refitting.rational import PoleSearch, rational

DEFAULT_TOL = 4e-3  # by the estimate, which keeps the true error within about 1%
_SMALLEST_POPULATION = 0.02  # that a stationary fit gives to a relative `tol`
_CROWDING = 10
_NOTICEABLE = 0.1  # error of a rate


def _target(listener: Listener, tol: float | None) -> float:
    """Return the error allowed to the state, for a relative error `tol` of its populations."""
    smallest = listener.least_population if listener.is_stationary else 1
    # A bath that barely acts within the run is judged beside the little that it does.
    effect = float(np.clip(listener.effect, 1e-8 if tol else 0.1, 1))
    return (tol or DEFAULT_TOL) * effect * float(np.clip(2 * smallest, _SMALLEST_POPULATION, 0.5))


def _summed(fits: Sequence[Decomposition], columns: int) -> tuple[Complexes, Complexes]:
    """Return the rates of all `fits`, and their amplitudes with the terminator as the last row."""
    terminator = sum((f.terminator for f in fits if f.terminator is not None), np.zeros(columns))
    rates = np.concatenate([np.zeros(0, complex), *(fit.gamma for fit in fits)])
    return rates, np.vstack([*(fit.amplitudes for fit in fits), terminator])


def error_of(fits: Sequence[Decomposition], listener: Listener, tol: float | None) -> float:
    """Return the estimated error that the sum of `fits` causes, on the scale of `tol`."""
    target = _target(listener, tol)
    contour = listener.contour(target)
    misfit = rational(*_summed(fits, listener.source.columns), contour.z) - contour.values
    if listener.ignores_shift:
        misfit -= 1j * misfit[contour.weights.argmax()].imag
    return float(np.abs(contour.weights[:, None] * misfit).max() * (tol or DEFAULT_TOL) / target)


def tailored(
    listener: Listener, tol: float | None, given: Sequence[Decomposition]
) -> Decomposition:
    """Return the fewest exponentials that, added to those `given`, meet `tol` for the system."""
    source = listener.source
    request = listener.source.request
    if not given and not request.is_default and (tol is None or request.method in EXPANSIONS):
        # The user has said how to decompose, so that stands as far as it is right.
        for fit in source.decompositions():
            if error_of([fit], listener, tol) <= (tol or DEFAULT_TOL):
                return fit
    target = min(_target(listener, tol), math.inf if request.is_default else request.tol or 1)
    contour = listener.contour(target)
    is_paired = source.response.is_paired
    hints = 1j * source.expansion.poles if source.expansion else np.zeros(0, complex)
    strength = _natural_weights(listener, contour.z)
    known = _summed(given, source.columns)
    poles = PoleSearch(contour, target, is_paired, strength, known, hints).best()
    order = np.lexsort((-poles.rates.imag, poles.rates.real))
    rates = poles.rates[order]
    amplitudes = without_round_off(poles.amplitudes)
    # A terminator that does nothing would only cost Pauli terms.
    terminator = amplitudes[-1]
    least = 0.01 * target / contour.weights.max()
    terminator.real[np.abs(terminator.real) < least] = 0
    terminator.imag[np.abs(terminator.imag) < least] = 0
    return Decomposition(rates, amplitudes[order], "tailored", source.reference, terminator)


def _natural_weights(listener: Listener, z: Complexes) -> tuple[Reals, Reals]:
    """Return rates γ, and the η at each that couples no more strongly than the bath's own parts.

    A term couples as η/γ², and the change of K(iγ) over an octave of γ gives that for the bath.
    """
    rates = np.geomspace(z.imag.min(), 30 * max(np.abs(z).max(), listener.response.scale), 60)
    values = listener.response(listener.centre + 1j * np.outer([1, 2], rates).ravel())
    couplings = 6 * np.abs(np.subtract(*np.split(values, 2))).max(axis=1) / rates
    couplings = np.maximum.accumulate(couplings[::-1])[::-1]
    # At strong coupling the hierarchy has no room for weights that cancel.
    crowding = 1 + _CROWDING * np.minimum(listener.lines.strengths.max() * couplings, 1)
    return rates, couplings / crowding * rates**2 + 1e-300


def complaint(
    listener: Listener, fits: Sequence[Decomposition], is_new: bool
) -> tuple[float, str] | None:
    """Return the size of the error and a warning, if `fits` give the system wrong rates."""
    source = listener.source
    contour = listener.contour(1e-2)
    z = contour.z[contour.on_lines]
    true = contour.values[contour.on_lines].real
    weights = contour.weights[contour.on_lines, None]
    fitted = rational(*_summed(fits, source.columns), z).real
    # A small rate uphill counts beside itself, since it sets the temperature.
    shares = np.abs(true) / (listener.response.rates(z).sum(axis=1, keepdims=True) + 1e-300)
    errors = weights * np.abs(fitted - true) / np.maximum(shares, 2 * _SMALLEST_POPULATION)
    worst = np.unravel_index(errors.argmax(), errors.shape)
    if errors[worst] < _NOTICEABLE:
        return None
    if is_new:
        subject = "the best fit of a bath"
        cure = "its data may be noisy, or end too soon"
    elif fits[0].method == "tailored":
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
    return float(errors[worst]), (
        f"{subject} is wrong where the system listens: at the frequency {z[worst[0]].real:.3g} its "
        f"noise spectrum is {2 * fitted[worst]:.3g} in place of {2 * true[worst]:.3g}, which can "
        f"put the answer off by {size}: {cure}"
    )
