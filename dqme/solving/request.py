"""The options that all verbs share, and the choice between one run and a search."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

from dqme._support.checks import real_number, warn
from dqme._support.progress import deadline
from dqme.algebra import Equation, Kind, Superoperator
from dqme.backends.common import inputs
from dqme.backends.common.backend import Backend, State
from dqme.backends.sparse import SparseBackend
from dqme.compile.fock import Depth, named_depths
from dqme.compile.local.factors import Cutoff, named_cutoffs
from dqme.compile.qubits.encoding import Encoded
from dqme.compile.truncation import Truncation
from dqme.solving.attempts import Answer, Attempter, Outcome, Task
from dqme.solving.tolerance import converge

DEFAULT_TOL = 1e-3


@dataclass(frozen=True)
class Request:
    """An equation, and how exactly it is to be solved. A `tol` of `None` asks for one run."""

    equation: Equation
    truncation: Truncation
    tol: float | None
    rtol: float
    time_limit: float | None

    @classmethod
    def checked(
        cls,
        equation: Equation | Encoded,
        rho0: object,
        *,
        n_max: Cutoff,
        depth: Depth,
        tol: float | None,
        rtol: float,
        time_limit: float | None,
    ) -> "Request":
        """Check a user's arguments, and fill in what `rho0` or the defaults say."""
        equation, n_max = inputs.unpack(equation, n_max)
        equation = inputs.equation_for(rho0, equation)
        truncation = Truncation(named_cutoffs(n_max), depth)
        if tol is not None:
            tol = inputs.tolerance(tol, "tol")
            if truncation.limits:
                raise ValueError(
                    "`tol` chooses the truncation, so it must come without `n_max` or `depth`, and "
                    "without an encoding that has a cutoff"
                )
        elif not truncation.limits:
            if isinstance(rho0, State):
                truncation = rho0.truncation
            elif any(mode.kind is Kind.BOSON_DISSIPATON for mode in equation.dissipatons):
                tol = DEFAULT_TOL
        if time_limit is not None:
            time_limit = real_number(time_limit, "time_limit", "positive")
        return cls(equation, truncation, tol, inputs.tolerance(rtol, "rtol"), time_limit)

    def warn_of_faults(self, span: tuple[float, float] | None = None) -> None:
        """Warn if the equation breaks the trace or Hermiticity."""
        for fault in self.equation.faults(span=span):
            warn(fault)

    def run(
        self,
        attempt: Attempter[Answer],
        duration: float,
        frequencies: Iterable[float] = (),
        least_depth: Callable[[Equation], int] = lambda equation: 1,
    ) -> Outcome[Answer]:
        """Return the one attempt that was asked for, or the first that meets `tol`."""
        methods = (self.truncation.method,)
        task = Task(duration, tuple(frequencies), least_depth, methods, self.truncation, self.rtol)
        with deadline(self.time_limit):
            if self.tol is not None:
                return converge(self.equation, attempt, task, self.tol, self.time_limit)
            depth = named_depths(self.equation, self.truncation.depth)
            arguments = self.equation, replace(self.truncation, depth=depth), self.rtol
            return Outcome(attempt(*arguments), *arguments)


def backend_for(truncation: Truncation) -> Backend:
    """Return the backend that stores the state as `truncation` says."""
    return SparseBackend()


def depth_of(superoperators: Iterable[Superoperator]) -> int:
    """Return the depth that it takes to read all of `superoperators`, and at least 1."""
    words = (
        left + right for superoperator in superoperators for left, right in superoperator.terms
    )
    return max([1, *(sum(f.p + f.q for f in word if f.mode.is_dissipaton) for word in words)])
