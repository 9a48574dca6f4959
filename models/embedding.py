"""The DQME-SQ equation of a Hamiltonian and its baths."""

from collections.abc import Iterable, Sequence
from copy import copy, deepcopy
from functools import cached_property
from typing import Any, Self

import sympy as sp

from dqme.algebra import (
    BathOperator,
    Equation,
    Mode,
    Operator,
    OperatorLike,
    Superoperator,
    SymbolValues,
    commutator,
    dissipator,
    rho,
)
from dqme.algebra.bundles import bundled
from dqme.algebra.coefficients import is_round_off
from dqme.algebra.dissipatons import renamed
from dqme.algebra.equation import FOREIGN_BATH, FitRequirements
from dqme.algebra.expressions import Expression, as_expression, total
from dqme.algebra.fields import Field
from dqme.models.baths import Bath
from dqme.models.baths.couplings import system_operator
from dqme.models.baths.nonlinear import absorb_fields, with_coupling_energies
from dqme.models.nonlinear_fits import fitted_parts
from dqme.models.refitting.parts import Part


def embed(
    hamiltonian: OperatorLike | BathOperator, baths: Bath[Any] | Iterable[Bath[Any]] = ()
) -> Equation:
    """Return the DQME-SQ equation of a system coupled to Gaussian baths (arXiv:2401.17255).

    For one bosonic bath, with ζ_k = √((η_k + η*_k̄)/2) and ξ_k = (η_k − η*_k̄)/(2iζ_k), it is

        dρ̃/dt = −i[H, ρ̃] − Σ γ_k b†_k b_k ρ̃ − i Σ ζ_k (b†_k + b_k)[Q, ρ̃] + Σ ξ_k b†_k {Q, ρ̃}.

    The dissipatons are named b_0, b_1, … through all baths in turn (bb_0, … if the system has a
    mode of such a name). The equation remembers its baths, and the solvers and `encode` fit them
    anew for this Hamiltonian: see `Equation.fitted`.

    Args:
        hamiltonian: The Hamiltonian H of the system. It may hold symbols and the time, and powers
            of the `field` of a `BosonBath`, for a nonlinear coupling.
        baths: Any number of baths, of either statistics.

    Raises:
        ValueError: If `hamiltonian` is not Hermitian or changes the fermion parity.

    Examples:
        >>> import dqme
        >>> s = dqme.Spin("s")
        >>> dqme.embed(s.x, dqme.BosonBath(s.z, [0.25], [1])).dissipatons
        (BosonDissipaton('b_0'),)
    """
    listed = list(baths) if isinstance(baths, Iterable) else [baths]
    for bath in listed:
        if not isinstance(bath, Bath):
            raise TypeError(f"`baths` must be baths, such as `BosonBath`, but one is {bath!r}")
    system, listed = absorb_fields(hamiltonian, listed)
    if isinstance(system, Operator):
        system = system.map(bundled)
    return Embedding(system_operator(system, "hamiltonian", hermitian=True), listed)


def system_terms(equation: Equation) -> Superoperator | None:
    """Return what `equation` holds beside the baths from `embed`, if its baths are all the rest.

    That is None for an equation whose dissipatons were written, added to or rescaled by hand.
    """
    if not isinstance(equation, Embedding) or not isinstance(equation._system, Superoperator):
        return None
    if equation._edited_rhs is not None:
        # Symbols that got their values after `embed` leave round-off in the difference.
        expected = equation._assembled
        difference = (equation._edited_rhs - expected).terms.items()
        if not all(is_round_off(c, expected.terms.get(key, 0)) for key, c in difference):
            return None
    return equation._system


class Embedding(Equation):
    """An equation that remembers its Hamiltonian and baths, so that it can fit them again.

    Until then its terms are those of the baths' own exponentials, and are made only if asked for.
    """

    def __init__(self, hamiltonian: Any, baths: Sequence[Bath[Any]]) -> None:
        self._hamiltonian = hamiltonian
        self._parts = [Part(*part) for part in enumerate(baths)]
        # The terms that no bath brings, and the values that symbols have been given since.
        self._system = -sp.I * commutator(hamiltonian, rho)
        self._values: tuple[SymbolValues, ...] = ()
        self._edited_rhs: Expression[Any] | None = None
        self._scales = {}
        self._is_open = any(bath.source and bath.source.can_refit for bath in baths)
        self._is_fitted = not any(bath.source for bath in baths)
        self.outline  # noqa: B018 (refuses what an equation must not hold)

    def _bound(self, expression: Any) -> Any:
        for values in self._values:
            expression = expression.subs(values)
        return expression

    def _changed(self, **attributes: Any) -> Self:
        twin = copy(self)
        for derived in ("_assembled", "outline", "_groups"):
            vars(twin).pop(derived, None)
        vars(twin).update(attributes)
        return twin

    @cached_property
    def _groups(self) -> list[tuple[Bath[Any], list[Any]]]:
        """The bath of each part, with its dissipatons."""
        operators = (self._hamiltonian, *(q for _, bath in self._parts for q in bath.couplings))
        taken = {mode.name for operator in operators for mode in operator.modes}
        name = "b"
        while any(other.startswith(f"{name}_") for other in taken):
            name += "b"
        groups = []
        count = 0
        for _, bath in self._parts:
            groups.append((bath, bath.dissipatons(name, count)))
            count += bath.num_dissipatons
        return groups

    @property
    def _rhs(self) -> Expression[Any]:
        return self._assembled if self._edited_rhs is None else self._edited_rhs

    @_rhs.setter
    def _rhs(self, rhs: Expression[Any]) -> None:
        self._edited_rhs = rhs

    @cached_property
    def _assembled(self) -> Expression[Any]:
        terms = (self._bound(bath.superoperator(group)) for bath, group in self._groups)
        return total([self._system, *terms])  # type: ignore[no-any-return]

    @cached_property
    def outline(self) -> Equation:
        """An equation with the same system, symbols, drives and faults, which needs no fit."""
        if not self._is_open:
            return Equation(self._rhs)
        terms = [
            total(dissipator(q + q.dag()) for q in bath.couplings)
            if bath.source
            else bath.superoperator(bath.dissipatons())
            for _, bath in self._parts
        ]
        return Equation(total([self._system, *map(self._bound, terms)]))

    @property
    def hamiltonian(self) -> Any:
        """The Hamiltonian that `embed` was given."""
        return self._bound(self._hamiltonian)

    @property
    def baths(self) -> tuple[Bath[Any], ...]:
        """The baths that `embed` was given, with the exponents that this equation holds."""
        return tuple(self._bound(bath) for _, bath in self._parts)

    @property
    def system_modes(self) -> tuple[Mode, ...]:
        """The modes of the system, in the `np.kron` order of its states and matrices."""
        return self.outline.system_modes

    @property
    def free_symbols(self) -> set[sp.Expr]:
        """The symbols that have no value yet, apart from the time."""
        return self.outline.free_symbols

    def require_bound(self) -> None:
        """Raise `ValueError` if a symbol other than the time has no value."""
        self.outline.require_bound()

    @property
    def can_refit(self) -> bool:
        """Whether `fitted` is free to choose the exponents of a bath."""
        return self._is_open

    def _with(self, rhs: Any) -> Self:
        """Return the equation with other terms, which ties it to the present dissipatons."""
        return super()._with(rhs)._changed(_is_open=False)

    def subs(self, mapping: SymbolValues) -> Equation:
        """Return the equation with values for symbols and arrays, given by object or by name."""
        changes = {"_system": self._system.subs(mapping)}
        changes["_values"] = (*self._values, deepcopy(dict(mapping)))
        return self._edited(changes, None if self._is_open else self._rhs.subs(mapping))

    def __add__(self, other: Any) -> Equation:
        if isinstance(other, Equation):
            return super().__add__(other)
        term = as_expression(other)
        if any(mode.is_dissipaton for mode in term.modes):
            return super().__add__(other)
        changes = {"_system": self._system + term}
        return self._edited(changes, None if self._is_open else self._rhs + term)

    __radd__ = __add__

    def _edited(self, changes: dict[str, Any], rhs: Any) -> Self:
        # Another system has other Bohr frequencies, so the fits are judged again.
        edited = self._changed(**changes, _is_fitted=not any(b.source for _, b in self._parts))
        if rhs is not None:
            return edited._with(rhs)
        edited.outline  # noqa: B018
        return edited

    def fitted_for(self, purpose: FitRequirements, tol: float | None) -> Equation:
        """Return the equation with its baths fitted for its Hamiltonian, once and for all."""
        if self._is_fitted:
            return self
        try:
            self.require_bound()
        except ValueError:  # the frequencies of the system are not known yet
            return self._with(self._rhs)
        parts = [Part(owner, self._bound(bath)) for owner, bath in self._parts]
        earlier = purpose.after._parts if isinstance(purpose.after, Embedding) else []
        is_open = self._is_open and purpose.refit and (purpose.after is None or bool(earlier))
        systems = [equation._system_terms() for equation, _ in purpose.earlier]
        fitted, error = fitted_parts(self._system, parts, purpose, tol, earlier, is_open, systems)
        if fitted == parts:
            return self._with(self._rhs)._settled(error)
        changes = {"_hamiltonian": self.hamiltonian, "_parts": fitted, "_values": ()}
        return self._changed(**changes, _is_open=False)._settled(error)

    def _settled(self, error: float) -> Self:
        self._is_fitted = True
        self.fit_error = error
        return self

    def _groups_of(self, key: str) -> list[tuple[Bath[Any], list[Any]]]:
        """Return the parts of the one bath that has this key, each with its dissipatons."""
        if len({owner for owner, bath in self._parts if bath.key == key}) != 1:
            raise ValueError(FOREIGN_BATH)
        return [(bath, group) for bath, group in self._groups if bath.key == key]

    def dissipatons_of(self, bath: Any) -> tuple[Mode, ...]:
        """Return the dissipatons that stand for `bath` in this equation."""
        if not any(isinstance(bath, Bath) and bath.key == own.key for _, own in self._parts):
            return super().dissipatons_of(bath)
        return tuple(b.mode for own, group in self._groups if own.key == bath.key for b in group)

    def _system_terms(self) -> Any:
        return self._system

    def _action(self, field: Field) -> Superoperator:
        actions = (bath.action(field, group) for bath, group in self._groups_of(field.bath))
        return total(actions)  # type: ignore[no-any-return]

    def _on_dissipatons(self, operator: BathOperator) -> Superoperator:
        operator = with_coupling_energies(operator, [bath for _, bath in self._parts])
        for fields in operator.terms:
            keys = [field.bath for field in fields]
            for key in {key for key in keys if keys.count(key) > 1}:
                if any(bath.white_terms for bath, _ in self._groups_of(key)):
                    raise ValueError(
                        "the observable holds a bath's field twice, which needs the bath's fast "
                        "part too, but that has become a terminator: give the bath `terms`"
                    )
        return self._bound(super()._on_dissipatons(operator))  # type: ignore[no-any-return]

    def _translated(self, expression: Expression[Any]) -> Any:
        """Rewrite a user's superoperator, which may hold the baths' stand-ins, in our modes."""
        names: dict[Mode, Mode] = {}
        for key in {mode.name.rpartition("_")[0] for mode in expression.modes}:
            if any(bath.key == key for _, bath in self._parts):
                bath, group = self._groups_of(key)[0]
                pairs = zip(bath.dissipatons(), group, strict=True)
                names |= {own.mode: b.mode for own, b in pairs}
        if names and isinstance(expression, Superoperator):
            expression = renamed(expression, names)
        return super()._translated(expression)
