"""An equation of motion dρ̃/dt = 𝓛ρ̃."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from typing import Any, Protocol, Self

import sympy as sp

from dqme._support.checks import listed
from dqme.algebra import printing
from dqme.algebra.coefficients import (
    SymbolValues,
    parameters,
    refuse_unbound,
    t,
    undefined_functions,
)
from dqme.algebra.dissipatons import rescaled
from dqme.algebra.drives import real_stand_ins
from dqme.algebra.expressions import (
    Expression,
    OperatorLike,
    Superoperator,
    as_expression,
    rho,
)
from dqme.algebra.fields.operator import BathOperator, Field, lifted
from dqme.algebra.fields.white_noise import WhiteNoise, contact, left_action, white_rate
from dqme.algebra.indexed.adjoint import time_derivative
from dqme.algebra.linear import commutator
from dqme.algebra.matrices.interchange import ObservableLike, as_operator, is_matrix
from dqme.algebra.modes import as_mode
from dqme.algebra.monomials import Mode, is_odd
from dqme.algebra.scalars import (
    Coefficient,
    ScalarLike,
    as_coefficient,
    is_plain,
    multiply,
    reciprocal,
)
from dqme.algebra.symmetry import (
    Mirror,
    conservation_faults,
    find_mirror,
    hermiticity_faults,
    trace_faults,
)

STAND_IN = "bath-"
"""How the keys of baths, and the names of their own dissipatons, begin."""

FOREIGN_BATH = (
    "the observable belongs to a bath that is not in this equation, or is in it twice; "
    "`bath.with_coupling` makes a copy that can be told apart"
)


class BathLike(Protocol):
    """A bath, as its observables know it."""

    key: str


@dataclass(frozen=True)
class FitRequirements:
    """What a run asks of the baths' fits. `Equation.fitted` explains the entries.

    Attributes:
        earlier: The jobs that lead up to this run and are done again with the same fits. Each is
            an equation, and what its own run asks.
        outputs: The times at which the state is read, if they are known.
        coarser: The last, coarser fit for the same run, from which a new fit starts.
        reads_baths: Whether a quantity of a bath, such as a current, is read.
        is_compared: Whether a search judges the fit by comparing answers.
    """

    duration: float
    frequencies: tuple[float, ...] = ()
    resolution: float = math.inf
    start: float = 0.0
    after: Equation | None = None
    refit: bool = True
    counts_energy: bool = False
    earlier: tuple[tuple[Equation, FitRequirements], ...] = ()
    outputs: tuple[float, ...] = ()
    coarser: Equation | None = None
    reads_baths: bool = False
    is_compared: bool = False


class Equation(printing.Printable):
    """The equation dρ̃/dt = 𝓛ρ̃, given by its right side.

    The reduced state of the system is ⟨0|ρ̃|0⟩, in the vacuum of the dissipatons.
    `equation + superoperator` adds terms, such as a Lindblad `dissipator`.

    Args:
        rhs: The superoperator 𝓛ρ̃, written with `rho`.

    Raises:
        ValueError: If `rhs` does not act on `rho`, a term changes the fermion parity, or two
            different symbols have one name.

    Examples:
        >>> import dqme
        >>> s, b, rho = dqme.Spin("s"), dqme.BosonDissipaton("b"), dqme.rho
        >>> coupling = (b + b.dag()) * dqme.commutator(s.z, rho)
        >>> equation = dqme.Equation(-1j * coupling - 0.5 * b.n * rho)
        >>> equation.dissipatons, equation.preserves_trace()
        ((BosonDissipaton('b'),), True)
    """

    fit_error = 0.0
    """After `fitted`, its estimate of the relative error that the new fits cause."""

    _heading = printing.Label("dρ/dt = ", r"\dot{\tilde\rho} = ")

    def __init__(self, rhs: OperatorLike) -> None:
        self._rhs = _checked(rhs)
        self._scales: Mapping[Mode, Coefficient] = {}

    def _with(self, rhs: Any) -> Self:
        equation = copy(self)
        equation._rhs = _checked(rhs)
        return equation

    @property
    def rhs(self) -> Superoperator:
        """The right side 𝓛ρ̃, with its sums expanded."""
        if not isinstance(self._rhs, Superoperator):
            raise ValueError(
                "the equation's sums and indices must be expanded first: give values for "
                f"{listed(self.free_symbols)} with `.subs({{symbol: value}})`"
            )
        return self._rhs

    @property
    def modes(self) -> tuple[Mode, ...]:
        """All modes: the system's by name, then the dissipatons by name."""
        return self.rhs.modes

    @property
    def system_modes(self) -> tuple[Mode, ...]:
        """The modes of the system, in the `np.kron` order of its states and matrices."""
        return tuple(mode for mode in self.modes if not mode.is_dissipaton)

    @property
    def dissipatons(self) -> tuple[Mode, ...]:
        """The dissipatons."""
        return tuple(mode for mode in self.modes if mode.is_dissipaton)

    @property
    def free_symbols(self) -> set[sp.Expr]:
        """The symbols that have no value yet, apart from the time."""
        return self._rhs.free_symbols

    @property
    def hamiltonian(self) -> Any:
        """The Hamiltonian that `embed` was given, or `None` for an equation written by hand."""
        return None

    @property
    def baths(self) -> tuple[Any, ...]:
        """The baths that `embed` was given, with the exponents that this equation holds."""
        return ()

    @property
    def can_refit(self) -> bool:
        """Whether `fitted` is free to choose the exponents of a bath."""
        return False

    @property
    def outline(self) -> Equation:
        """An equation with the same system, symbols, drives and faults, which needs no fit."""
        return self

    def fitted(
        self,
        *,
        tol: float | None = None,
        start: float = 0.0,
        duration: float = math.inf,
        resolution: float = math.inf,
        frequencies: Sequence[float] = (),
        counts_energy: bool = False,
        after: Equation | None = None,
        refit: bool = True,
    ) -> Equation:
        """Return the equation with its baths fitted for its Hamiltonian, once and for all.

        The solvers and `encode` call this. It changes only baths that were made from a spectral
        density or a correlation function without `terms`, and warns of others that are wrong at
        the frequencies of the system.

        Args:
            tol: The error that the baths may cause, by their own estimate. By default it is 1%.
            start: When the run begins.
            duration: How long it lasts. By default the fit serves at all times.
            resolution: The time from the start of the run to its first output.
            frequencies: The frequencies at which a spectrum is wanted.
            counts_energy: Whether a heat or energy current will be read.
            after: The equation of a saved state to start from, whose dissipatons then stay.
            refit: False keeps the baths' own exponentials, for a caller who names dissipatons.
        """
        return self.fitted_for(
            FitRequirements(
                duration, tuple(frequencies), resolution, start, after, refit, counts_energy
            ),
            tol,
        )

    def fitted_for(self, purpose: FitRequirements, tol: float | None) -> Equation:
        """Return what `fitted` does, with the run described by one value."""
        return self

    def dissipatons_of(self, bath: BathLike) -> tuple[Mode, ...]:
        """Return the dissipatons that stand for `bath` in this equation."""
        raise ValueError(f"`bath` must be one that `embed` was given, but is {bath!r}")

    def subs(self, mapping: SymbolValues) -> Equation:
        """Return the equation with values for symbols and arrays, given by object or by name."""
        return self._with(self._rhs.subs(mapping))

    def with_real_drives(self) -> Equation:
        """Return the equation with its Python functions taken as real, until one is not.

        Its coefficients then raise `NotRealError`. A real drive keeps the state Hermitian, which
        halves the work of a solver.
        """
        if not (rules := real_stand_ins(self.rhs.terms.values())):
            return self
        return self._with(self.rhs.map(lambda c: c if is_plain(c) else c.xreplace(rules)))

    def require_bound(self) -> None:
        """Raise `ValueError` if a symbol other than the time has no value."""
        refuse_unbound(undefined_functions(self.rhs.terms.values()) | self.free_symbols)

    def __add__(self, other: Any) -> Equation:
        if isinstance(other, Equation):
            raise TypeError("add a superoperator to an equation, or pass all baths to one `embed`")
        return self._with(self._rhs + self._translated(as_expression(other)))

    __radd__ = __add__

    def __sub__(self, other: Any) -> Equation:
        return self + -as_expression(other)

    def __eq__(self, other: object) -> bool:
        return self._rhs == other._rhs if isinstance(other, Equation) else NotImplemented

    def resolve(self, observable: ObservableLike, *, static: bool = False) -> Superoperator:
        """Return the superoperator S for which `observable` has the value tr_S ⟨0|Sρ̃|0⟩.

        Args:
            observable: An operator O or a matrix on the system, for which S is Oρ̃, a quantity of
                a bath, or S itself. It may depend on the time.
            static: Whether to refuse one that depends on the time.

        Raises:
            ValueError: If it holds a symbol, or a mode that is not in the equation.
        """
        expression = self._superoperator(observable)
        if symbols := expression.free_symbols | undefined_functions(expression.terms.values()):
            raise ValueError(
                f"an observable must hold no symbol but the time, and holds {listed(symbols)}: "
                "use its own `.subs({symbol: value})`"
            )
        if static and parameters(expression.terms.values()):
            raise ValueError(
                "here an observable must not depend on the time: give it one with "
                "`.subs({dqme.t: time})`, or multiply the result by the function of time"
            )
        if unknown := set(expression.modes) - set(self.modes):
            if any(mode.name.startswith(STAND_IN) for mode in unknown):
                raise ValueError(FOREIGN_BATH)
            raise ValueError(
                f"the observable acts on {min(unknown)!r}, an unknown mode; "
                f"the equation has {listed(self.modes)}"
            )
        return expression  # type: ignore[no-any-return]

    def _superoperator(self, observable: ObservableLike) -> Any:
        if is_matrix(observable):
            observable = as_operator(observable, self.system_modes)
        elif isinstance(observable, BathOperator):
            observable = self._on_dissipatons(observable)
        expression: Any = as_expression(observable, "an observable")
        return self._translated(expression if expression.has_rho else expression * rho)

    def adjoint(self, observable: ObservableLike) -> Any:
        """Return the observable 𝓛†(A) + ∂A/∂t, whose value is d⟨A⟩/dt.

        The equation and A may hold symbols and unexpanded sums, so that one call serves every site
        of a chain. A `Boson` counts as not cut off.

        Args:
            observable: The observable A.

        Returns:
            An operator, or a superoperator if a dissipaton remains on the right of ρ̃. While the
            baths may still be fitted, it holds their fields in place of dissipatons.

        Examples:
            >>> import dqme
            >>> s = dqme.Spin("s")
            >>> (dqme.embed(s.z) + 4 * dqme.dissipator(s.minus)).adjoint(s.x)
            -2 s.y - 2 s.x
        """
        if is_matrix(observable):
            observable = as_operator(observable, self.system_modes)
        operator = lifted(observable)
        if (
            not self.can_refit
            or operator is None
            or any(map(_needs_dissipatons, operator.terms.values()))
        ):
            return self._unscaled(time_derivative(self._superoperator(observable), self._rhs))
        system = self._system_terms()
        generators = system, Equation(system).odd_parity().rhs
        own = BathOperator(
            (fields, time_derivative(part * rho, generators[sum(f.is_odd for f in fields) % 2]))
            for fields, part in operator.terms.items()
        )
        coupling = sum(bath.coupling_energy for bath in self.baths)
        return (own + operator.free_rate() + sp.I * commutator(coupling, operator)).pruned()

    def contact(self, a: ObservableLike, b: ObservableLike) -> ObservableLike:
        """Return the observable whose value is ∫₀^∞ ⟨A(t)B(0)⟩ dt over a spike at t = 0.

        Only a terminator makes such a spike, which is a flat background in a spectrum.

        Raises:
            ValueError: If `b` is the heat or energy current of a bath with a terminator.
        """
        if not isinstance(b, BathOperator):
            return 0
        return contact(lifted(a) or BathOperator([]), b, self._white_noises())

    def _system_terms(self) -> Any:
        """Return the terms that no bath brings."""
        return self._rhs

    def _white_noises(self) -> list[WhiteNoise]:
        return [noise for bath in self.baths for noise in bath.white_noises]

    def _unscaled(self, expression: Any) -> Any:
        """Undo `_translated`, for what will be given back as an observable."""
        if not self._scales:
            return expression
        inverse = {mode: reciprocal(scale) for mode, scale in self._scales.items()}
        return rescaled(expression if expression.has_rho else expression * rho, inverse)

    def _on_dissipatons(self, operator: BathOperator) -> Superoperator:
        noises = self._white_noises()

        def action(field: Field) -> Any:
            if not (field.order and noises):
                return self._action(field)
            fast = white_rate(field._replace(order=0), noises, self._unscaled(self.rhs))
            return self._action(field) + fast

        return left_action(operator, action, noises)  # type: ignore[no-any-return]

    def _action(self, field: Field) -> Superoperator:
        """Return the map by which `field` multiplies ρ̃ from the left."""
        raise ValueError(FOREIGN_BATH)

    def _translated(self, expression: Expression[Any]) -> Any:
        """Rewrite a user's superoperator in this equation's dissipatons and their scales."""
        if not isinstance(expression, Superoperator):
            return expression
        return rescaled(expression, self._scales)

    def rescaled(self, scales: Mapping[Any, ScalarLike]) -> Equation:
        """Return the same physics with b → s·b and b† → b†/s, for each dissipaton b in `scales`.

        On the right of ρ̃ the scale is s*. Observables are rescaled to match.
        """
        given = {as_mode(mode): as_coefficient(scale) for mode, scale in scales.items()}
        if set(given) - set(self.dissipatons) or 0 in given.values():
            raise ValueError(f"`scales` must give non-zero scales to dissipatons, but is {scales}")
        equation = self._with(rescaled(self.rhs, given))
        equation._scales = {**self._scales} | {
            mode: multiply(scale, self._scales.get(mode, 1)) for mode, scale in given.items()
        }
        return equation

    def odd_parity(self) -> Equation:
        """Return the equation for a ρ̃ of odd fermion parity, such as c†ρ̃.

        Every term with an odd operator on each side changes its sign.
        """
        terms = {key: -value if is_odd(key[0]) else value for key, value in self.rhs.terms.items()}
        return self._with(Superoperator(terms, self.modes))

    def preserves_trace(self) -> bool:
        """Return whether the reduced state keeps its trace. `faults` gives the terms at fault."""
        return not trace_faults(self.rhs)

    def preserves_hermiticity(self) -> bool:
        """Return whether the reduced state stays Hermitian. `faults` gives the terms at fault.

        A symbol counts as real unless it is declared otherwise or its conjugate appears.
        """
        return not hermiticity_faults(self.rhs)

    def faults(self, *, span: tuple[float, float] | None = None) -> list[str]:
        """Return a message for each broken conservation law, and for dissipatons that grow.

        Args:
            span: The first and last time of a run. The drives are sampled there; otherwise they
                are taken to be real.
        """
        return conservation_faults(self.rhs, span)

    def mirror(self) -> Mirror | None:
        """Return the pairing of dissipatons under which ρ̃ stays Hermitian, or `None`.

        With `mirror[k] = (partner, s)`, the equation is unchanged by c·A·Bρ̃C → c*·C†·B′ρ̃A†. B is
        the part in bosonic dissipatons, and B′ is B with b_k → s·b_partner, b†_k → b†_partner/s.
        A fermionic dissipaton is its own partner, and changes sides with A and C: bρ̃ → s·ρ̃b†,
        b†ρ̃ → ρ̃b/s, ρ̃b† → bρ̃/s*, ρ̃b → s*·b†ρ̃.
        """
        self.require_bound()
        return copy(find_mirror(self.rhs))

    def _body(self) -> printing.Printable:
        return self._rhs


def _needs_dissipatons(expression: Expression[Any]) -> bool:
    return expression.has_rho or any(mode.is_dissipaton for mode in expression.modes)


def _checked(rhs: Any) -> Expression[Any]:
    expression: Any = as_expression(rhs, "`rhs`")
    if not expression.terms:
        expression = expression if expression.has_rho else expression * rho
    elif not expression.has_rho:
        raise ValueError(f"`rhs` must be linear in rho, but has no rho: {expression}")
    if isinstance(expression, Superoperator):
        has_fermions = any(mode.is_fermionic for mode in expression.modes)
        for key, value in expression.terms.items():
            if has_fermions and is_odd(key[0] + key[1]):
                raise ValueError(
                    "every term must keep the fermion parity, but this one has an odd number of "
                    f"fermionic operators: {Superoperator({key: value})}"
                )
        symbols = parameters(expression.terms.values())
        for name, count in Counter(symbol.name for symbol in symbols if symbol.is_Symbol).items():
            if count > 1:
                hint = "; the time is `dqme.t`" if name == t.name else ""
                raise ValueError(f"two symbols with different assumptions are named {name!r}{hint}")
    return expression  # type: ignore[no-any-return]
