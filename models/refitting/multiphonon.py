"""Resonances in which a transition gives its energy to several quanta of a slow mode.

Such a process of n quanta is absent from HEOM below the n-th tier, so the tiers before it can
settle on an answer that lacks it. One quantum is made by the transition itself, with the squared
matrix element q²|η|. The others follow from the displacement of the mode, with the Poisson weight
e^(−S) S^(n−1)/(n − 1)! of its Huang-Rhys factor S.

See Huang and Rhys, Proc. R. Soc. A 204, 406 (1950).
"""

from math import inf

import numpy as np
from scipy.special import gammaln

from dqme.algebra import Equation
from dqme.algebra.equation import FitRequirements
from dqme.models.baths import BosonBath
from dqme.models.bohr_frequencies import SystemLevels
from dqme.models.densities.arrays import Complexes
from dqme.models.refitting.transitions import Transitions, drives_of, transitions

_ALWAYS_TRIED = 3  # tiers, which every search runs


def resonant_depths(
    fitted: Equation, requirements: FitRequirements, least_effect: float
) -> dict[str, int]:
    """Return the tier that each dissipaton needs for a resonance, if it takes part in one.

    Args:
        fitted: An equation with fitted baths.
        requirements: What the run asks.
        least_effect: The probability below which a process does not count.
    """
    earlier = sum(asked.duration for _, asked in requirements.earlier)
    duration = requirements.duration + earlier
    span = requirements.start, requirements.start + requirements.duration
    depths: dict[str, int] = {}
    for bath in fitted.baths if duration else ():
        if not isinstance(bath, BosonBath) or not bath.num_dissipatons:
            continue
        terms = np.array([(term.gamma, term.left[0]) for term in bath.terms], dtype=complex)
        rates, weights = terms.T
        if not (np.abs(rates.imag) > rates.real).any():
            continue
        levels = SystemLevels(fitted.hamiltonian, span)
        is_driven = bool(drives_of([fitted.hamiltonian, bath.coupling]))
        if found := transitions([(levels, bath.coupling)], True, is_driven):
            quanta = _resonant_quanta(found, rates, weights, duration, least_effect)
            modes = fitted.dissipatons_of(bath)
            depths |= {mode.name: n for mode, n in zip(modes, quanta, strict=False) if n}
    return depths


def _resonant_quanta(
    found: Transitions, rates: Complexes, weights: Complexes, duration: float, least_effect: float
) -> list[int]:
    """Return for each exponential the most quanta of a process that counts, or 0."""
    is_moving = found.frequencies > found.spreads
    gaps = (found.frequencies + found.spreads)[is_moving]
    strengths = found.strengths[is_moving]
    # A process has until the end of the run, or until single quanta have done its work.
    direct = strengths * np.abs((1 / (rates - 1j * gaps[:, None]) @ weights).real)
    times = 1 / np.maximum(direct, max(1 / duration, np.finfo(float).eps * gaps.max(initial=0)))
    most = []
    for rate in rates:
        if abs(rate.imag) <= rate.real:
            most.append(0)
            continue
        weight = np.abs(
            weights[np.isclose(rates, rate, atol=0) | np.isclose(rates, rate.conj(), atol=0)]
        ).sum()
        huang_rhys = max(found.strengths.max() * weight / abs(rate) ** 2, np.finfo(float).tiny)
        quanta = np.maximum(np.round(gaps / abs(rate.imag)), 1)
        poisson = np.exp((quanta - 1) * np.log(huang_rhys) - huang_rhys - gammaln(quanta))
        memories = np.minimum(times, 1 / (quanta * rate.real) if rate.real else inf)
        effects = strengths * weight * poisson * times * memories
        most.append(int(quanta[(effects > least_effect) & (quanta > _ALWAYS_TRIED)].max(initial=0)))
    return most
