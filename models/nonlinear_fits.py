"""Fitting an equation's baths when some of them couple nonlinearly.

The weights of the usual fit, and its terminator, rest on a linear coupling. Through F² every pair
of a bath's frequencies acts on the system, so such a bath is fitted to C(t) itself. So is a bath
that is linear now, if the run starts from a state in which it was not.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from typing import Any

from dqme.algebra import Superoperator
from dqme.algebra.equation import FitRequirements
from dqme.models.baths import Bath, is_linear, is_same_bath
from dqme.models.fitting.decomposition import Decomposition
from dqme.models.refitting.parts import Part, refitted


def fitted_parts(
    system: Superoperator,
    parts: list[Part],
    requirements: FitRequirements,
    tol: float | None,
    earlier: list[Part],
    is_open: bool,
    earlier_systems: Sequence[Superoperator],
) -> tuple[list[Part], float]:
    """Return what `refitted` does, with a fit in time for each bath that needs one."""
    past = [part for equation, _ in requirements.earlier for part in enumerate(equation.baths)]
    nonlinear = {owner for owner, bath in [*parts, *earlier, *past] if not is_linear(bath)}
    in_time = {
        owner: _fitted_in_time(bath, tol, [old for place, old in earlier if place == owner])
        for owner, bath in parts
        if is_open and owner in nonlinear and bath.source and bath.source.can_refit
    }
    others = [Part(owner, _hidden(bath) if owner in in_time else bath) for owner, bath in parts]
    found, error = refitted(system, others, requirements, tol, earlier, is_open, earlier_systems)
    if in_time and tol is None:  # no search judges the answer, so the linear rates are judged
        judged = [Part(owner, in_time.get(owner) or _hidden(bath)) for owner, bath in parts]
        refitted(system, judged, requirements, tol, [], False, earlier_systems)
    found = [Part(owner, in_time.get(owner, bath)) for owner, bath in found]
    return found, max([error, *(bath.error for bath in in_time.values())])


def _hidden(bath: Bath[Any]) -> Bath[Any]:
    """Return a stand-in without a source, which `refitted` leaves alone."""
    stand_in = copy(bath)
    stand_in.source = None
    return stand_in


def _fitted_in_time(bath: Bath[Any], tol: float | None, saved: list[Bath[Any]]) -> Bath[Any]:
    """Return `bath` fitted to C(t), or with the fit that it has in a `saved` state."""
    assert bath.source is not None
    if not saved:
        return bath.with_fit(_with_real_variance(bath.source.fit_in_time(tol)))
    fit = saved[0].decomposition
    if len(saved) > 1 or fit is None or saved[0].white_terms or not is_same_bath(bath, saved[0]):
        raise ValueError(
            "`rho0` must hold the correlations with this bath in a form that a nonlinear coupling "
            "can go on from, but does not: make both runs in one process, or make the first with "
            "a bath that has `terms`"
        )
    return bath.with_fit(fit)


def _with_real_variance(fit: Decomposition) -> Decomposition:
    """Return `fit` with a real ⟨F²⟩ = Σ η, at the expense of the term that is gone soonest."""
    amplitudes = fit.amplitudes.copy()
    amplitudes[fit.gamma.real.argmax()] -= 1j * amplitudes.sum().imag
    return replace(fit, amplitudes=amplitudes)
