"""What a classical backend offers, for a fitted equation at one fixed truncation.

Every `Backend` has an evolution. It may also be a `SteadySolver` and a `ResolventSolver`. If it is
not, `backends/common/stationary` makes up for that with a long run and its Fourier transform.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import NamedTuple, Protocol, Self, runtime_checkable

from dqme._support.jit import Array
from dqme.algebra import Equation, ObservableLike, StateLike, Superoperator
from dqme.compile.truncation import Truncation

NOT_UNIQUE = (
    "the steady state is not unique: something is conserved, as under pure dephasing or with a "
    "decoupled level, or it relaxes too slowly to tell from round-off. Give the state that the "
    "system starts from as `rho0`"
)


@runtime_checkable
class State(Protocol):
    """The whole of ρ̃, in a backend's own form. It is a dataclass with a `time` and a `tol`."""

    @property
    def equation(self) -> Equation:
        """The equation whose modes and scales it is written in."""

    @property
    def truncation(self) -> Truncation:
        """The truncation under which it was found."""

    @property
    def time(self) -> float | None:
        """When a run reached it, if one did."""

    @property
    def tol(self) -> float | None:
        """The tolerance of the search that found it, if one did."""

    @property
    def odd_share(self) -> float:
        """The share of its squared norm that is odd in fermions, as all of c†ρ̃ is."""

    def is_density_matrix(self) -> bool:
        """Return whether its reduced state is Hermitian with trace 1, unlike that of c†ρ̃."""

    def apply(self, superoperator: ObservableLike) -> Self:
        """Return Sρ̃, with S = `equation.resolve(superoperator)`."""

    def arrays(self) -> Mapping[str, Array]:
        """Return its numbers, in coordinates that depend only on the equation and truncation.

        They are read once and in order, so the mapping may fetch each from another process.
        """


class Stride(NamedTuple):
    """How far a run has come, and a row of `values` for each output time that it just passed."""

    time: float
    values: Array


class TruncationWarning(str):
    """A warning that the truncation may be too low, which a search that meets `tol` disproves."""


def gravest(*warnings: str) -> str:
    """Return the first of the `warnings` that is no `TruncationWarning`, or else the first."""
    return min(
        filter(None, warnings), key=lambda text: isinstance(text, TruncationWarning), default=""
    )


class Evolution(Protocol):
    """One state on its way through time.

    A row of values holds tr_S ⟨0|Sρ̃|0⟩ for each of the `numbers` S that it was given, and then
    the d² elements of ⟨0|Sρ̃|0⟩, by rows, for each of the `matrices`.
    """

    @property
    def unknowns(self) -> int:
        """How many numbers the state holds."""

    @property
    def is_complete(self) -> bool:
        """Whether the truncation cuts nothing off."""

    @property
    def sensitivities(self) -> Array:
        """For each value of a row, the most that an error of norm 1 in the state can change it."""

    @property
    def reached(self) -> Mapping[str, object]:
        """The sizes, such as a bond dimension, to which it has grown by itself."""

    @property
    def warning(self) -> str:
        """A warning for the user if the run so far cannot be trusted, or else nothing."""

    def advance(self, start: float, times: Array, rtol: float) -> Iterator[Stride]:
        """Go from `start` through `times`, which may begin at `start`, erring by `rtol` in all.

        It yields several times a second, so that it can be stopped, and ends early if it diverges.
        """

    def state(self) -> State:
        """Return the state after the latest stride, with its time."""


class Backend(Protocol):
    """A way to store and evolve ρ̃."""

    @property
    def largest_matrix(self) -> float:
        """The largest dimension of a system whose reduced state is given without being asked."""

    def prepare(
        self, equation: Equation, rho0: "StateLike | State", truncation: Truncation
    ) -> State:
        """Return a user's `rho0`, checked, as a state of `equation` under `truncation`."""

    def restore(
        self, equation: Equation, arrays: Mapping[str, Array], truncation: Truncation
    ) -> State:
        """Return the state that gave these `arrays`."""

    def evolution(
        self,
        equation: Equation,
        state: State,
        numbers: Sequence[Superoperator],
        matrices: Sequence[Superoperator],
    ) -> Evolution:
        """Return the evolution of `state`, which need not be Hermitian, under its truncation."""


@dataclass(frozen=True)
class SteadyProblem:
    """Find the ρ̃ of trace 1 with 𝓛ρ̃ = 0, or with ρ̃(`period`) = ρ̃(0).

    Attributes:
        equation: The fitted equation, which preserves the trace.
        truncation: Its truncation.
        observables: The S for which tr_S ⟨0|Sρ̃|0⟩ is wanted. They do not depend on the time.
        rtol: The error allowed, relative to the state. A direct solver may do better.
        start: A state that the backend has prepared. The answer is then the steady state that it
            leads to, however many there are.
        period: The period of the drives, if the equation has any.
        is_unique: Whether it is known that there is only one, which saves the check.
    """

    equation: Equation
    truncation: Truncation
    observables: Sequence[Superoperator]
    rtol: float
    start: State | None = None
    period: float | None = None
    is_unique: bool = False


class Stationary(NamedTuple):
    """The solution of a `SteadyProblem`.

    Attributes:
        state: ρ̃.
        values: The value of each observable.
        noise: The error that the solver may have left in each.
        round_off: What round-off has cost the reduced state, which no `rtol` would mend.
        repels: Whether growth outweighs decay.
        unknowns: How many numbers the state holds.
        reduced: The reduced state, unless the system exceeds the backend's `largest_matrix`.
        reduced_noise: The error that the solver may have left in its elements.
        is_complete: Whether the truncation cuts nothing off.
        is_unique: Whether there is known to be no other steady state.
        warning: A warning for the user if it cannot be trusted, or else nothing.
        reached: The sizes, such as a bond dimension, to which it has grown by itself.
    """

    state: State
    values: Array
    noise: Array
    round_off: float
    repels: bool
    unknowns: int
    reduced: Array | None
    reduced_noise: float
    is_complete: bool
    is_unique: bool
    warning: str = ""
    reached: Mapping[str, object] = MappingProxyType({})


@dataclass(frozen=True)
class ResolventProblem:
    """Find −tr_S ⟨0|A (𝓛 + s)⁻¹ `seed`|0⟩ = ∫₀^∞ e^(st) tr_S ⟨0|A e^(𝓛t) `seed`|0⟩ dt.

    If the equation `keeps_trace`, the constant part of the means is left out of the integrand.
    That is the trace of `seed`, times A in the steady state that `origin` leads to.

    Attributes:
        equation: The fitted equation, without drives, and with the signs for the parity of `seed`.
        observable: A.
        seed: A state of the backend, which brings the truncation.
        origin: The state from which an operator has made `seed`.
        shifts: The s = iz, for complex frequencies z with Im z ≥ 0.
        rtol: The error allowed, relative to `seed`.
        keeps_trace: Whether 𝓛 preserves the trace, which it does not for odd states.
    """

    equation: Equation
    observable: Superoperator
    seed: State
    origin: State
    shifts: Array
    rtol: float
    keeps_trace: bool


class LaplaceTransform(NamedTuple):
    """The solution of a `ResolventProblem`.

    Attributes:
        values: The value at each shift.
        residuals: At each shift the relative residual of a linear solver, or else 0.
        noise: The error that the solver may have left in the values.
        unknowns: How many numbers a state held.
        is_complete: Whether the truncation cuts nothing off.
        warning: A warning for the user if it cannot be trusted, or else nothing.
        reached: The sizes, such as a bond dimension, to which it has grown by itself.
    """

    values: Array
    residuals: Array
    noise: float
    unknowns: int
    is_complete: bool
    warning: str = ""
    reached: Mapping[str, object] = MappingProxyType({})


@runtime_checkable
class SteadySolver(Protocol):
    """A backend that has a better way to a steady state than a long run."""

    def steady_state(self, problem: SteadyProblem) -> Stationary:
        """Return the solution of `problem`."""


@runtime_checkable
class ResolventSolver(Protocol):
    """A backend that has a better way to a spectrum than the Fourier transform of a run."""

    def resolvent(self, problem: ResolventProblem) -> LaplaceTransform:
        """Return the solution of `problem`."""


registered: dict[str, Backend] = {}
"""Further backends, by the name under which `method=` finds them."""
