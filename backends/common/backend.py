"""What a classical backend offers: runs of a fitted equation at one fixed truncation."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple, Protocol, Self, runtime_checkable

from dqme._support.jit import Array
from dqme.algebra import Equation, ObservableLike, StateLike, Superoperator
from dqme.compile.truncation import Truncation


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
    """Return the first of the `warnings` that is more than a suspicion, or else the first one."""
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
        """The sizes, such as a rank, to which it has grown by itself."""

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


registered: dict[str, Backend] = {}
"""Further backends, by the name under which `method=` finds them."""
