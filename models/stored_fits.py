"""Putting exponentials that were found earlier, or for another system, into an equation."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from dqme.algebra import Equation
from dqme.algebra.coefficients import is_round_off
from dqme.models.balancing import basis_of, in_basis, in_basis_of
from dqme.models.balancing.equation import Balanced
from dqme.models.baths import Bath, is_same_bath
from dqme.models.embedding import Embedding, system_terms
from dqme.models.fitting.decomposition import Decomposition
from dqme.models.refitting.parts import Part


class Fit(NamedTuple):
    """Exponentials of the bath that `embed` was given at the place `owner`.

    The `decomposition` is `None` for a bath that was given by its exponents.
    """

    owner: int
    decomposition: Decomposition | None


def fits_of(equation: Equation) -> list[Fit]:
    """Return the fits that an equation holds, in the order of its dissipatons."""
    fits = []
    for owner, bath in _parts(equation):
        found = bath.decomposition
        if found is not None:  # the user may have set another terminator
            found = replace(found, terminator=bath.white_weights)
        fits.append(Fit(owner, found))
    return fits


def baths_by_place(equation: Equation) -> dict[int, Bath[Any]]:
    """Return the baths that `embed` was given, each once."""
    return dict(_parts(equation))


def with_fits(equation: Equation, fits: Sequence[Fit], fit_error: float | None) -> Equation:
    """Return `equation` with these exponentials in place of its baths' own.

    Args:
        equation: An equation that `can_change_fits`.
        fits: The fits, in the order of the dissipatons.
        fit_error: The error that they cause. With `None`, `fitted_for` will still judge them.
    """
    if not isinstance(equation, Embedding) or not any(fit.decomposition for fit in fits):
        return equation
    baths = baths_by_place(equation)
    parts = []
    for owner, found in fits:
        bath = baths[owner]
        if found is not None and bath.source is not None:
            bath = bath.with_fit(replace(found, reference=bath.source.reference))
        parts.append(Part(owner, bath))
    return equation._changed(
        _parts=parts,
        _edited_rhs=None,
        _is_open=False,
        _is_fitted=fit_error is not None,
        fit_error=fit_error or 0.0,
    )


def can_change_fits(equation: Equation) -> bool:
    """Return whether it is still made of its system and its baths, unlike a `rescaled` one."""
    return system_terms(equation) is not None and not equation._scales and not basis_of(equation)


def in_plain_basis(equation: Equation) -> Equation:
    """Return a balanced equation in the dissipatons of its baths, unless it was edited since."""
    if not isinstance(equation, Balanced) or equation._scales:
        return equation
    plain = Embedding(equation._hamiltonian, [])
    known = {name: value for name, value in vars(equation).items() if name in vars(plain)}
    plain = plain._changed(**known | {"_edited_rhs": None}, fit_error=equation.fit_error)
    plain = plain._changed()  # without what was derived for the other
    difference = equation.rhs - in_basis(plain, equation.basis).rhs
    terms = equation.rhs.terms
    is_same = all(is_round_off(value, terms.get(key, 0)) for key, value in difference.terms.items())
    return plain if is_same else equation


def in_dissipatons_of(equation: Equation, fitted: Equation) -> Equation:
    """Return `equation` with the exponents, and in the basis, that its baths have in `fitted`."""
    return in_basis_of(with_fits_of(in_plain_basis(equation), fitted), fitted)


def can_take_fits(earlier: Equation, equation: Equation, is_tied: bool = False) -> bool:
    """Return whether `with_fits_of` can give `earlier` any fit that `equation` may get.

    If `earlier` `is_tied` to its present dissipatons, no other fit will do.
    """
    own = baths_by_place(earlier)
    free = {owner: bath for owner, bath in _free_baths(equation).items() if owner in own}
    if not all(is_same_bath(own[owner], bath) for owner, bath in free.items()):
        return False
    if not free or (not equation.can_refit and _has_fits_of(earlier, equation)):
        return True
    return not is_tied and can_change_fits(earlier)


def with_fits_of(equation: Equation, fitted: Equation) -> Equation:
    """Return `equation` with the exponentials that its baths have in another, `fitted` equation.

    The other has the same baths first, and may have further ones. Its dissipatons then have the
    same names and meanings.
    """
    shared = _free_baths(fitted).keys() & baths_by_place(equation).keys()
    if not shared or (not equation.can_refit and _has_fits_of(equation, fitted)):
        return equation
    remaining = [part for part in _parts(equation) if part.owner not in shared]
    fits = []
    for owner, bath in _parts(fitted):
        if owner in shared:
            fits.append(Fit(owner, replace(bath.decomposition, terminator=bath.white_weights)))
        else:
            fits += [Fit(owner, None) for part in remaining if part.owner == owner]
            remaining = [part for part in remaining if part.owner != owner]
    return with_fits(equation, fits, fitted.fit_error)


def _parts(equation: Equation) -> list[Any]:
    return equation._parts if isinstance(equation, Embedding) else []


def _free_baths(equation: Equation) -> dict[int, Bath[Any]]:
    """Return the baths whose number of exponentials the user has left open."""
    baths = baths_by_place(equation).items()
    return {owner: bath for owner, bath in baths if bath.source and bath.source.can_refit}


def _has_fits_of(equation: Equation, fitted: Equation) -> bool:
    """Return whether the baths that both have hold the very same exponentials."""
    shared = _free_baths(fitted).keys() & baths_by_place(equation).keys()

    def exponents(holder: Equation) -> list[Any]:
        fits = [bath.decomposition for owner, bath in _parts(holder) if owner in shared]
        return [(fit.gamma.tolist(), fit.amplitudes.tolist()) for fit in fits]

    return exponents(equation) == exponents(fitted)
