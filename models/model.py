"""An equation together with all that is needed to run it."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

from dqme._support.checks import real_number, time_grid
from dqme.algebra import Equation, ModeLike, Observables, StateLike


@dataclass(frozen=True, eq=False)
class Model:
    """A problem that is ready to run, as the command line takes it.

    A model needs no truncation: without one, the classical solver works to its default tolerance.

    Attributes:
        equation: The equation.
        rho0: The initial state of the system.
        observables: What to record, by name.
        times: When to record it.
        tol: The error allowed to the classical solver, which then chooses its own truncation.
        n_max: The most quanta in a bosonic dissipaton.
        depth: The most dissipatons in all. Only the classical solver can truncate so.
        dt: The time step of a circuit.
        epsilon: The expansion parameter ε of the LCU step.

    Examples:
        >>> import dqme
        >>> s = dqme.Spin("s")
        >>> model = dqme.Model(dqme.embed(s.x), [1, 0], {"z": s.z}, [0, 1])
        >>> result = dqme.solve(model.equation, model.rho0, model.times, observables={"z": s.z})
        >>> print(result.expect["z"].round(3))
        [ 1.    -0.416]
    """

    equation: Equation
    rho0: StateLike
    observables: Observables
    times: Any
    _: KW_ONLY
    tol: float | None = None
    n_max: int | Mapping[ModeLike | str, int] | None = None
    depth: int | None = None
    dt: float | None = None
    epsilon: float = 0.05

    def __post_init__(self) -> None:
        if not isinstance(self.equation, Equation):
            raise TypeError(f"`equation` must be an `Equation`, but is {self.equation!r}")
        if not isinstance(self.observables, Mapping):
            raise TypeError(f"`observables` must be a dict by name, but is {self.observables!r}")
        object.__setattr__(self, "times", time_grid(self.times))
        for name in ("tol", "dt"):
            if getattr(self, name) is not None:
                real_number(getattr(self, name), name, "positive")
        if self.tol is not None and self.depth is not None:
            raise ValueError("`tol` chooses the depth, so it must come without `depth`")
