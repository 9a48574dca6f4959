"""Laplace transforms of correlation functions, from which spectra and Green's functions follow."""

from collections.abc import Callable, Sequence
from math import inf
from typing import Any, NamedTuple

import numpy as np

from dqme._support.checks import warn
from dqme._support.jit import Array
from dqme.algebra import BathOperator, Equation, ObservableLike, Operator, as_operator
from dqme.algebra.equation import FitRequirements
from dqme.algebra.expressions import as_expression
from dqme.algebra.fields.operator import require_even_for_leads
from dqme.algebra.matrices.interchange import is_matrix
from dqme.backends.common import inputs
from dqme.backends.common.backend import (
    LaplaceTransform,
    ResolventProblem,
    Stationary,
    gravest,
)
from dqme.backends.common.leaks import warn_if_cut_off
from dqme.backends.common.physical import UnphysicalWarning
from dqme.backends.common.running import follow
from dqme.backends.common.stationary import solve_resolvent
from dqme.solving.arrays import Computed
from dqme.solving.attempts import Attempt
from dqme.solving.job import Job, Run
from dqme.solving.pathways import CURE, SLACK
from dqme.solving.states.initial import has_odd_parity
from dqme.solving.states.steps import FIRST_DEPTH
from dqme.solving.steady import warn_of

_NOISE_MARGIN = 100  # by which a value must exceed the solver's noise to count as negative


class Correlator(NamedTuple):
    """The function tr_S ⟨0|A e^(𝓛t) Bρ̃|0⟩, with the `observable` A and the `kick` B."""

    observable: ObservableLike
    kick: ObservableLike


class _Findings(NamedTuple):
    """The largest `residuals` at each frequency, the `steady` state, and the `reduced` states."""

    residuals: Array
    steady: Stationary | None
    reduced: list[Array]


def with_adjoint(
    equation: Equation, value: ObservableLike, name: str = "operator"
) -> Operator | BathOperator:
    """Return the user's argument `name` in a form that has an adjoint."""
    if isinstance(value, BathOperator):
        return value
    operator = as_operator(value, equation.system_modes) if is_matrix(value) else value
    operator = as_expression(operator, f"`{name}`")
    if not isinstance(operator, Operator) or any(mode.is_dissipaton for mode in operator.modes):
        raise ValueError(f"`{name}` must be an operator on the system, but is {value}")
    return operator


def laplace_transforms(
    job: Job,
    correlators: Sequence[Correlator],
    z: Array,
    combine: Callable[[Array], Array],
    is_positive: bool = False,
) -> Computed:
    """Return a function of the ∫₀^∞ e^(izt) C(t) dt of some correlators, less their constant parts.

    Args:
        job: The job. Without `rho0` it starts from the steady state.
        correlators: The functions C.
        z: The frequencies, of any shape, with Im z ≥ 0.
        combine: Gives the answer from the transforms, whose first axis is that of the correlators.
        is_positive: Whether the answer cannot be negative in a steady state.
    """
    inputs.require_static(job.equation, "a spectrum")
    job.start_from_steady_state()
    job.warn_of_faults()
    flat = z.ravel()

    def attempt(run: Run) -> Attempt[_Findings]:
        reduced: list[Array] = []
        found = [_transform(run, each, flat, job.origin.is_odd, reduced) for each in correlators]
        transforms = np.array([each.values for each in found]).reshape(len(found), *z.shape)
        values = np.asarray(combine(transforms))
        residuals = np.max([each.residuals for each in found], axis=0)
        return Attempt(
            result=_Findings(residuals, run.start.steady, reduced),
            watched={"spectrum": values},
            noise={"spectrum": _propagated(combine, transforms, [each.noise for each in found])},
            is_complete=all(each.is_complete for each in found),
            unknowns=max(each.unknowns for each in found),
            warning=gravest(*(each.warning for each in found)),
        )

    outcome = job.run(attempt, FitRequirements(inf, tuple(flat.real)), FIRST_DEPTH)
    residuals, steady, reduced = outcome.attempt.result
    if steady:
        warn_of(steady, job.tol)
    if reduced and (steady or job.tol is not None):
        warn_if_cut_off(outcome.equation, reduced, job.tol)
    if residuals.max() > outcome.rtol:
        warn(
            f"the residual is {residuals.max():.0e}, above `rtol`, at the frequency "
            f"{flat[residuals.argmax()].real:.6g}: if a line without width lies there, "
            "give a `broadening`"
        )
    values = outcome.attempt.watched["spectrum"]
    # After a quench a spectrum may well be negative.
    if is_positive and job.starts_steady(outcome.equation):
        margin = SLACK * values.max() + _NOISE_MARGIN * outcome.attempt.noise["spectrum"]
        if values.min() < -margin:
            message = f"the spectrum is negative at the frequency {flat[values.argmin()].real:.6g}"
            warn(f"{message}: {CURE}", UnphysicalWarning)
    return Computed.of(outcome, job.settings(outcome))


def _transform(
    run: Run, correlator: Correlator, z: Array, starts_odd: bool, reduced: list[Array]
) -> LaplaceTransform:
    """Return the transform of one correlator, and add the states that it needs to `reduced`."""
    equation = run.equation
    observable = equation.resolve(correlator.observable)
    if inputs.drives(observable):
        raise ValueError("`operator` must not depend on the time; use `correlation`")
    is_odd = has_odd_parity(equation.resolve(correlator.kick), "operator") ^ starts_odd
    require_even_for_leads(correlator.observable, is_odd)
    kicked = run.state.apply(correlator.kick)
    problem = ResolventProblem(
        equation=equation.odd_parity() if is_odd else equation,
        observable=observable,
        seed=kicked,
        origin=run.state,
        shifts=1j * z,
        rtol=run.rtol,
        keeps_trace=not is_odd and equation.preserves_trace(),
    )
    found = solve_resolvent(run.backend, problem)
    if isinstance(spike := equation.contact(*correlator), BathOperator):
        found = found._replace(values=found.values + expectation(run, spike))
    if inputs.dimension(equation) <= run.backend.largest_matrix:
        states: list[Any] = [run.state, kicked]
        matrices = [state.auxiliary() for state in states]
        reduced += [matrix / (np.linalg.norm(matrix) or 1) for matrix in matrices]
    return found


def expectation(run: Run, observable: ObservableLike) -> complex:
    """Return the value of an observable in the state that `run` starts from."""
    numbers = [run.equation.resolve(observable)]
    evolution = run.backend.evolution(run.equation, run.state, numbers, [])
    return complex(follow(evolution, 0.0, np.zeros(1), run.rtol)[0, 0])


def _propagated(
    combine: Callable[[Array], Array], transforms: Array, noises: Sequence[float]
) -> float:
    """Return the most that the noise of all the transforms together changes the answer."""
    values = combine(transforms)
    total = np.zeros(np.shape(values))
    for place, noise in enumerate(noises):
        shifted = transforms.copy()
        shifted[place] += noise
        total = total + abs(combine(shifted) - values)
    return float(np.max(total))
