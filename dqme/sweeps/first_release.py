"""The digests with which release 0.1 knew a function, so that its sweeps are still recognised.

A digest covers the attributes of objects and the modules of classes and functions, and many of ours
have changed since. Here each is described as it then was, from the values that it has today.
"""

import copyreg
from collections.abc import Sequence
from functools import cached_property, partial
from operator import mul
from types import FunctionType
from typing import Any

import sympy as sp

from dqme.algebra import BathOperator, Equation, Superoperator, commutator, rho
from dqme.algebra.bundles import unbundled
from dqme.algebra.expressions import Sandwich, merged_modes, total
from dqme.algebra.scalars import conjugate
from dqme.models import BosonBath, CorrelatedBath, FermionBath, Model, SpectralDensity
from dqme.models.baths import Bath
from dqme.models.baths.dissipatons import BosonicTerm, FermionicTerm
from dqme.sweeps.fingerprint import Likeness, fingerprint

_NAMES_BY_HOME = {
    "algebra.expressions": "anticommutator commutator",
    "algebra.interchange": "as_operator",
    "algebra.sums": "Sum",
    "backends.circuits.accuracy": "choose_step extrapolate",
    "backends.circuits.amplification": "amplify",
    "backends.circuits.program": "Program",
    "backends.circuits.simulation": "simulate",
    "backends.circuits.trotter": "dilated_trotter lcu_trotter",
    "backends.physical": "UnphysicalWarning",
    "backends.result": "Result",
    "backends.sparse.correlations": "correlation spectral_function spectrum",
    "backends.sparse.matrix": "sparse_matrix",
    "backends.sparse.solver": "solve",
    "backends.sparse.steady": "SteadyState steady_state",
    "compile.codes": "BosonCode Binary Gray Unary FermionCode JordanWigner BravyiKitaev",
    "compile.comparison": "compare_encodings",
    "compile.encoding": "Encoded encode",
    "compile.fermions": "FermionRegister",
    "compile.layout": "Layout",
    "compile.pauli": "PauliSum",
    "compile.space": "SystemSpace",
    "models.baths.multichannel": "CorrelatedBath RotatingWaveBath",
    "models.spectra.correlations": "GivenCorrelation ThermalCorrelation",
    "models.spectra.densities": "SpectralDensity Brownian Drude Lorentzian Ohmic _Sum _Table",
    "models.spectra.environments": "_cut_off",
}
_HOMES = {name: f"dqme.{home}" for home, names in _NAMES_BY_HOME.items() for name in names.split()}
# These no longer hold what their digests were made of. By name, since Qiskit is slow to import.
_REDESIGNED = {"HierarchyState", "IndexedExpression", "Program", "Result", "SteadyState"}


class _LostError(Exception):
    """What a value was in release 0.1 cannot be told from what it is now."""


class FirstRelease:
    """A function or a point of a grid, as release 0.1 saw it."""

    def __init__(self, value: object) -> None:
        self._value = value

    @cached_property
    def digests(self) -> list[str]:
        """The digests that release 0.1 may have stored for it, or none if they cannot be told."""
        # A bath begins its table of J at (0, 0), and no longer knows whether the user's did.
        choices = (False, True) if self._baths else (False,)
        views = (partial(_as_released, self._baths, drops_origin) for drops_origin in choices)
        try:
            return [fingerprint(self._value, view) for view in views]
        except _LostError:
            return []

    @property
    def is_refitted(self) -> bool:
        """Whether it holds a bath whose exponents are now chosen for the Hamiltonian."""
        return any(bath.source and bath.source.can_refit for bath in self._baths)

    @cached_property
    def _baths(self) -> list[Bath[Any]]:
        found = []

        def note(value: object) -> object:
            if isinstance(value, Bath):
                found.append(value)
            return value

        fingerprint(self._value, note)
        return found


def _is_ours(code: type | FunctionType) -> bool:
    return str(code.__module__).startswith("dqme.")


def _as_released(baths: Sequence[Bath[Any]], drops_origin: bool, value: Any) -> Any:
    if isinstance(value, type | FunctionType) and _is_ours(value):
        name = value.__qualname__
        home = _HOMES.get(name.partition(".")[0], value.__module__)
        if isinstance(value, FunctionType):
            return Likeness("function", [home, name, []])
        return Likeness("type" if name == "Program" else type(value).__name__, [home, name])
    if any(kind.__name__ in _REDESIGNED and _is_ours(kind) for kind in type(value).__mro__):
        raise _LostError
    if isinstance(value, Bath):
        return _instance(type(value), _bath_state(value, drops_origin))
    if isinstance(value, Equation):
        return _instance(Equation, _equation_state(value))
    if isinstance(value, Model) and value.tol is None:
        return _instance(type(value), {k: v for k, v in vars(value).items() if k != "tol"})
    if isinstance(value, BathOperator):
        return _observable(value, baths)
    return value


def _instance(kind: Any, state: dict[str, Any]) -> Likeness:
    """Return the likeness of an object with these attributes. Their order counts."""
    name = kind.parts[1] if isinstance(kind, Likeness) else kind.__name__
    return Likeness(name, [copyreg.__newobj__, (kind,), state, None, None])  # type: ignore[attr-defined]


def _record(module: str, name: str, **state: Any) -> Likeness:
    return _instance(Likeness("type", [f"dqme.models.{module}", name]), state)


def _bath_state(bath: Any, drops_origin: bool) -> dict[str, Any]:
    names = ["eta", "gamma"]
    if len(bath.exponents) == 4:
        names = ["eta_plus", "gamma_plus", "eta_minus", "gamma_minus"]
    state = {} if isinstance(bath, CorrelatedBath) else {"coupling": bath.coupling}
    state |= dict(zip(names, bath.exponents, strict=True))
    terms = tuple(map(_term, bath.terms))
    state |= {"couplings": bath.couplings, "_terms": terms, "_name": bath.key}
    if fit := bath.decomposition:
        truth = None
        if fit.reference:
            compute = fit.reference.compute
            if drops_origin:
                compute = partial(compute.func, *map(_without_origin, compute.args))
            truth = _record(
                "spectra.decomposition", "Truth", compute=compute, floor=fit.reference.floor
            )
        found = {"gamma": fit.gamma, "amplitudes": fit.amplitudes, "method": fit.method}
        state["_decomposition"] = _record(
            "spectra.decomposition", "Decomposition", **found, truth=truth
        )
    if isinstance(bath, BosonBath) and (bath.terminator or (fit and fit.terminator is not None)):
        state["terminator"] = bath.terminator
    return state


def _without_origin(J: object) -> object:
    """Return a table of J without its row (0, 0), if a bath would add that again."""
    if not isinstance(J, SpectralDensity) or (values := vars(J).get("_values")) is None:
        return J
    if J.breakpoints[0] or values[0] or len(values) < 3:
        return J
    shorter = SpectralDensity.from_table(J.breakpoints[1:], values[1:])
    return J if shorter.for_bosons() is shorter else shorter


def _sources(term: BosonicTerm) -> list[Any]:
    """Return L and R in the term −(i/ζ) b† (Lρ̃ − ρ̃R)."""
    return [total(map(mul, side, term.couplings)) for side in (term.left, term.right)]


def _term(term: BosonicTerm | FermionicTerm) -> Likeness:
    state = {"gamma": term.gamma, "zeta": term.zeta, "coupling": term.coupling}
    if isinstance(term, FermionicTerm):
        state |= {"eta_plus": term.eta_plus, "eta_minus": term.eta_minus}
    else:
        state["left"], state["right"] = _sources(term)
        if [share for share in term.shares if share != 0] == [1]:  # the user's own object was kept
            state["coupling"] = term.couplings[list(term.shares).index(1)]
    return _record("dissipatons", type(term).__name__, **state)


def _equation_state(equation: Equation) -> dict[str, Any]:
    keys = [bath.key for bath in equation.baths]
    stand_ins = {
        own.mode: mode
        for bath in equation.baths
        if keys.count(bath.key) == 1
        for own, mode in zip(bath.dissipatons(), equation.dissipatons_of(bath), strict=True)
    }
    try:
        rhs = equation.rhs if equation.hamiltonian is None else _in_first_order(equation)
    except ValueError:  # open sums are normal-ordered now
        raise _LostError from None
    return {"_rhs": rhs, "_stand_ins": stand_ins, "_scales": vars(equation)["_scales"]}


def _in_first_order(equation: Equation) -> Superoperator:
    """Return the terms of an equation from `embed` in the order that they had, with their types."""
    parts = [-sp.I * commutator(equation.hamiltonian, rho)]
    modes = iter(sorted({m for bath in equation.baths for m in equation.dissipatons_of(bath)}))
    for bath in equation.baths:
        for term in bath.terms:
            b = term.mode_type(next(modes).name)
            if isinstance(term, BosonicTerm):
                left, right = _sources(term)
                parts += [b.n * rho, b * commutator(term.coupling, rho)]
                parts.append(b.dag() * (left * rho - rho * right))
            else:
                parts.append(term.superoperator(b))
        parts += [0 * q * rho for q in bath.couplings]
        if isinstance(bath, BosonBath) and bath.terminator:
            q = bath.coupling
            parts.append(-(bath.terminator * commutator(q, commutator(q, rho))))
    pattern = total(parts)
    rhs = equation.rhs.map(unbundled)
    terms = {key: value for key, value in pattern.terms.items() if key in rhs.terms}
    terms |= {k: v for k, v in rhs.terms.items() if terms.get(k) != v or _has_dissipatons(k)}
    return Superoperator(terms, merged_modes([pattern, rhs]).values())


def _has_dissipatons(sandwich: Sandwich) -> bool:
    return any(factor.mode.is_dissipaton for side in sandwich for factor in side)


def _observable(operator: BathOperator, baths: Sequence[Bath[Any]]) -> Any:
    """Return a bath's `current` or `coupling_energy` as the superoperator that it was."""
    for bath in baths:
        shares = list(zip(bath.terms, bath.dissipatons(), strict=True))
        if not isinstance(bath, FermionBath):
            if operator == bath.coupling_energy:
                return total(term.zeta * term.coupling * b * rho for term, b in shares)
            continue
        halves = [conjugate(term.zeta) * term.coupling.dag() * b * rho for term, b in shares]
        if operator == bath.coupling_energy:
            return total(half + half.dag() for half in halves)
        if operator == bath.current:
            half = -sp.I * total(halves)
            return half + half.dag()
    raise _LostError
