"""The gradient of an expectation value with respect to the symbols of an equation."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Unpack

import numpy as np

from dqme._support.checks import real_number, time_grid, warn
from dqme._support.jit import Array
from dqme._support.progress import deadline
from dqme.algebra import Equation, ObservableLike, StateLike, Superoperator, SymbolValues
from dqme.algebra.fields.operator import require_even_for_leads
from dqme.algebra.sampling import find_panels
from dqme.backends.common import inputs
from dqme.backends.common.backend import State, gravest
from dqme.backends.common.observables import resolve_observables
from dqme.backends.common.physical import UnphysicalWarning
from dqme.backends.common.readings import Readings
from dqme.backends.common.running import follow
from dqme.compile.fock import HierarchyState
from dqme.compile.local.cutoff import cut_off
from dqme.models.stored_fits import in_dissipatons_of
from dqme.solving.attempts import Attempt
from dqme.solving.derivatives.adjoint import AdjointProblem, quadrature
from dqme.solving.derivatives.counter import counting_evolution
from dqme.solving.derivatives.parameters import Derivatives, Parameters
from dqme.solving.dynamics import solve
from dqme.solving.job import Job, Run, run_over
from dqme.solving.options import DEFAULT_TOL, Keywords, Options, takes_options
from dqme.solving.pathways import CURE
from dqme.solving.states.initial import of_parity


class Gradient(tuple[Any, dict[Any, Any]]):
    """The pair of an expectation value and the dict of its derivatives.

    Attributes:
        errors: With `tol`, the same pair of their estimated errors.
        equation: The equation with its symbols, and with its baths as they were fitted.
        settings: The keyword arguments that repeat the run on `equation`.
    """

    errors: tuple[float, dict[Any, Any]] | None = None
    equation: Any = None
    settings: dict[str, Any]


@takes_options
def gradient(
    equation: Equation | Callable[..., Equation],
    rho0: StateLike | State,
    time: float,
    observable: ObservableLike,
    values: SymbolValues,
    *,
    start: float | None = None,
    **options: Unpack[Keywords],
) -> Gradient:
    """Return ⟨O⟩ at `time`, and its derivatives by all symbols of the equation.

    The sparse solver finds them all from one run forwards and one run of the adjoint equation
    backwards. An MPS takes one run for each symbol.

    Args:
        equation: An equation with symbols, which may also be the samples of a `drive`. For the
            parameters of a spectral density, it is a function that takes `values` as keywords and
            returns the equation. Each then costs four runs, for a finite difference.
        rho0: The state at `start`, as for `solve`. It counts as fixed.
        time: When the observable is read.
        observable: O, which holds no symbols.
        values: A real number for each symbol, or an array for each `IndexedBase`, by object or by
            name.
        start: The time at which the state is `rho0`, as for `solve`.
        **options: `tol`, `rtol`, `depth`, `n_max`, `method`, `bond_dim`, `time_limit` and `remake`,
            as for `solve`. `tol` applies to the value, and to the derivatives as a whole, each in
            units of the strength ∫ ‖∂𝓛/∂θ‖ dt of its symbol.

    Returns:
        The value, and a dict of the derivatives with the keys and shapes of `values`. The pair also
        has `errors`, `equation` and `settings`, as a `Result` does.

    Raises:
        ValueError: If a symbol has no real value, or moves a jump of a drive.

    Examples:
        >>> import sympy as sp
        >>> import dqme
        >>> s, field = dqme.Spin("s"), sp.Symbol("field", real=True)
        >>> z, slopes = dqme.gradient(dqme.embed(field * s.x / 2), [1, 0], 2.0, s.z, {field: 0.5})
        >>> round(z, 4), round(slopes[field], 4)  # cos(2·field), and its derivative
        (0.5403, -1.6829)
    """
    given = Options.checked(options)
    time = real_number(time, "time")
    if rho0 is None:
        raise TypeError("`rho0` must be a state, but is None")
    if not isinstance(equation, Equation):
        if not callable(equation):
            raise TypeError(f"`equation` must be an `Equation` or a function, but is {equation!r}")
        with deadline(given.time_limit):
            return _by_differences(equation, rho0, time, observable, values, start, options)
    job = Job(equation.subs(values), rho0, [observable], given)
    require_even_for_leads(observable, job.origin.is_odd)
    start = inputs.start_time(job.equation, rho0, start, np.array([time]))
    delays = time_grid([time], start) - start
    job.warn_of_faults((start, time))
    wanted = Parameters(equation, values)
    problem = _Problem(equation, wanted, observable, start, time, job.origin.is_odd)
    outcome = job.run(problem.attempt, run_over(start, delays))

    watched = outcome.attempt.watched
    if not np.isfinite(watched["value"]).all():
        warn(f"the run for the gradient diverges: {CURE}", UnphysicalWarning)

    def pair(arrays: Any) -> tuple[Any, dict[Any, Any]]:
        scaled = arrays["gradient"][: len(wanted.symbols)]
        return arrays["value"].item(), wanted.by_key(scaled * problem.strengths)

    result = Gradient(pair(watched))
    result.errors = pair(outcome.errors) if outcome.errors else None
    result.equation = outcome.attempt.result
    result.settings = job.settings(outcome)
    return result


@dataclass
class _Problem:
    """The arguments of `gradient` that hold for any fit and truncation.

    Attributes:
        strengths: ∫ ‖∂𝓛/∂θ‖ dt for each symbol, as the first attempt has found it.
    """

    equation: Equation
    parameters: Parameters
    observable: ObservableLike
    start: float
    end: float
    is_odd: bool
    strengths: Any = None
    _edges: Any = None
    _prepared: dict[int, tuple[Equation, Equation, Equation, Derivatives]] = field(
        default_factory=dict
    )

    def attempt(self, run: Run) -> Attempt[Equation]:
        """Find the gradient for one fit and one truncation. Its result is the symbolic equation."""
        symbolic, evolving, derivatives = self._with_symbols(run.equation)
        (resolved,) = resolve_observables(run.equation, {"O": self.observable}).values()
        (observable,) = Readings([symbolic.resolve(self.observable)]).at(self.end)
        if isinstance(run.state, HierarchyState) and self.end > self.start:
            found = self._by_adjoint(run, run.state, evolving, derivatives, observable)
        else:
            found = self._by_counter(run, evolving, derivatives, observable)
        watched = dict(found.watched)
        if run.state.is_density_matrix():
            watched = {name: resolved.cast(array) for name, array in watched.items()}
        return Attempt(
            symbolic, watched, found.noise, found.is_complete, found.unknowns, found.warning
        )

    def _with_symbols(self, fitted: Equation) -> tuple[Equation, Equation, Derivatives]:
        """Return the `fitted` equation with its symbols, the one to evolve, and its derivatives."""
        if id(fitted) not in self._prepared:
            symbolic = in_dissipatons_of(self.equation, fitted)
            rhs = of_parity(symbolic, self.is_odd).rhs
            derivatives = Derivatives(cut_off(Equation(rhs)), self.parameters)
            # A bath whose weights are symbols may scale its dissipatons otherwise than `fitted`.
            is_symbolic = any(a.dtype == object for bath in symbolic.baths for a in bath.exponents)
            evolving = of_parity(fitted, self.is_odd)
            if is_symbolic:
                evolving = Equation(rhs.subs(self.parameters.values))
            self._prepared[id(fitted)] = (fitted, symbolic, evolving, derivatives)
            if self._edges is None:
                drives = [*inputs.drives(evolving.rhs), *derivatives.drives]
                self._edges = np.array(find_panels(drives, self.start, self.end).edges)
                strengths = derivatives.strengths(*quadrature(self._edges))
                self.strengths = np.where(strengths > 0, strengths, 1)
        return self._prepared[id(fitted)][1:]

    def _by_adjoint(
        self,
        run: Run,
        state: HierarchyState,
        evolving: Equation,
        derivatives: Derivatives,
        observable: Superoperator,
    ) -> Attempt[None]:
        equation = Equation(cut_off(evolving))
        problem = AdjointProblem(equation, state, observable, derivatives, self.strengths, run.rtol)
        found, self._edges = problem.solve(self._edges)
        watched = _watched(found.value, found.gradient / self.strengths)
        noise = dict.fromkeys(watched, run.rtol * found.size)
        return Attempt(None, watched, noise, state.basis.is_complete, found.unknowns)

    def _by_counter(
        self, run: Run, evolving: Equation, derivatives: Derivatives, observable: Superoperator
    ) -> Attempt[None]:
        end = np.array([self.end])
        evolution = run.backend.evolution(evolving, run.state, [observable], [])
        value = follow(evolution, self.start, end, run.rtol)[0, 0]
        warning = evolution.warning
        slopes = np.zeros(len(self.strengths), dtype=complex)
        for place, symbol in enumerate(self.parameters.symbols if end > self.start else ()):
            derivative = derivatives.by(symbol) / float(self.strengths[place])
            counting = counting_evolution(run, evolving, [derivative], [observable])
            slopes[place] = follow(counting, self.start, end, run.rtol)[0, 1]
            warning = gravest(warning, counting.warning)
        watched = _watched(value, slopes)
        noise = dict.fromkeys(watched, run.rtol * float(evolution.sensitivities[0]))
        return Attempt(None, watched, noise, evolution.is_complete, evolution.unknowns, warning)


def _watched(value: complex, slopes: Array) -> dict[str, Array]:
    return {"value": np.array([value]), "gradient": slopes if len(slopes) else np.zeros(1)}


def _by_differences(
    build: Callable[..., Equation],
    rho0: StateLike | State,
    time: float,
    observable: ObservableLike,
    values: SymbolValues,
    start: float | None,
    options: Keywords,
) -> Gradient:
    """Return the gradient by the rule of five points, each a run of `solve`.

    A relative step h leaves an error of less than h², and magnifies that of the runs by 1/h. So h
    is √tol, and the runs get the tolerance tol·h.
    """
    given = Options.checked(options)
    tol = given.tol or DEFAULT_TOL
    inner: Any = dict(options) if given.has_limits else {**options, "tol": tol**1.5}
    point = {name: real_number(value, str(name)) for name, value in values.items()}

    def run(**changes: float) -> Array:
        """Return the value and its error."""
        equation = build(**point | changes)
        result = solve(equation, rho0, [time], observables={"O": observable}, start=start, **inner)
        return np.array([result.expect["O"][0], result.errors.get("O", [0])[0]])

    slopes = {}
    errors = {}
    for name, value in point.items():
        if not value:
            raise ValueError(f"`{name}` must not be 0, since its size sets the step in it")
        step = abs(value) * np.sqrt(tol)
        runs = np.array([run(**{name: value + k * step}) for k in (-2, -1, 1, 2)])
        fine = np.array([1, -8, 8, -1]) / (12 * step)
        coarse = np.array([0, -1, 1, 0]) / (2 * step)
        slopes[name] = (fine @ runs[:, 0]).item()
        errors[name] = float(abs((fine - coarse) @ runs[:, 0]) + abs(fine) @ abs(runs[:, 1]))
    value, error = run().tolist()
    result = Gradient((value, slopes))
    result.errors = (abs(error), errors)
    result.equation = build
    result.settings = dict(options)
    return result
