"""An equation together with all that is needed to run it."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

from dqme._support.checks import real_number, time_grid
from dqme.algebra import Equation


@dataclass(frozen=True, eq=False)
class Model:
    """A problem that is ready to run, as the command line takes it.

    Attributes:
        equation: The equation.
        rho0: The initial state of the system.
        observables: What to record, by name.
        times: When to record it.
        n_max: The most quanta in a bosonic dissipaton.
        depth: The most dissipatons in all. Only the classical solver can truncate so.
        dt: The time step of a circuit.
        epsilon: The expansion parameter ε of the LCU step.
    """

    equation: Equation
    rho0: Any
    observables: Mapping[str, Any]
    times: Any
    _: KW_ONLY
    n_max: int | Mapping[Any, int] | None = None
    depth: int | None = None
    dt: float | None = None
    epsilon: float = 0.05

    def __post_init__(self) -> None:
        if not isinstance(self.equation, Equation):
            raise TypeError(f"`equation` must be an `Equation`, but is {self.equation!r}")
        if not isinstance(self.observables, Mapping):
            raise TypeError(f"`observables` must be a dict by name, but is {self.observables!r}")
        object.__setattr__(self, "times", time_grid(self.times))
        if self.dt is not None:
            real_number(self.dt, "dt", "positive")
