"""The steady state as the end of a long run, which needs only a backend's evolution.

The run is doubled in length until it stands still. A slow mode may stand still too, for a while.
So a second run, the witness, starts from a generic state, and the two must meet.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dqme._support.jit import Array
from dqme.algebra import Equation, Mode, Operator, Superoperator, as_operator
from dqme.backends.common import inputs
from dqme.backends.common.backend import NOT_UNIQUE, Backend, State, Stationary, SteadyProblem
from dqme.backends.common.running import follow
from dqme.compile.local.products import driven_products

MOST_DOUBLINGS = 30
"""A run is given up after 2³⁰ times the fastest time scale, or as many periods."""

DRIFT = 10
"""A run that errs by `rtol` in each leg counts as still if it moves by this many `rtol`."""

_LIFETIMES = 10  # of the weakest term, before two runs that stay apart are believed


class _Run:
    """A run towards the steady state.

    Attributes:
        evolution: The backend's evolution.
        values: The latest row of its values.
        changes: The most by which each value has differed from that during the latest leg.
    """

    def __init__(
        self, backend: Backend, problem: SteadyProblem, start: State, probes: list[Superoperator]
    ) -> None:
        equation = problem.equation
        has_matrix = inputs.dimension(equation) <= backend.largest_matrix
        matrices = [equation.resolve(1)] if has_matrix else []
        self.evolution = backend.evolution(equation, start, probes, matrices)
        self._rtol = problem.rtol
        self.values = follow(self.evolution, 0.0, np.zeros(1), self._rtol)[0]
        self.changes = np.full(len(self.values), np.inf)

    def advance(self, start: float, times: Array) -> None:
        """Run one more leg."""
        rows = follow(self.evolution, start, times, self._rtol)
        if not np.isfinite(rows).all():
            raise RuntimeError("the run towards the steady state diverges: raise the truncation")
        self.changes = abs(np.vstack([self.values, rows]) - rows[-1]).max(axis=0)
        self.values = rows[-1]

    def norm(self, differences: Array) -> float:
        """Return the norm of some `differences` of the values, each in units of its range."""
        ranges = self.evolution.sensitivities
        return float(np.linalg.norm(differences[ranges > 0] / ranges[ranges > 0]))


def end_of_a_long_run(backend: Backend, problem: SteadyProblem) -> Stationary:
    """Return the state in which a run from `problem.start` settles."""
    equation = problem.equation
    start = problem.start or mixed_state(backend, problem)
    probes = [equation.resolve(1), *problem.observables]
    if inputs.dimension(equation) > backend.largest_matrix:
        probes += single_mode_probes(equation)
    run = _Run(backend, problem, start, probes)
    if not abs(trace := run.values[0]):
        raise ValueError("`rho0` must be a density matrix, but has no populations")
    if not np.isclose(trace, 1, rtol=problem.rtol, atol=0):
        run = _Run(backend, problem, start.apply(1 / trace), probes)
    witness = None
    if not problem.is_unique:
        witness = _Run(backend, problem, generic_state(backend, problem), probes)
    is_unique = _settle(run, witness, problem)
    if not is_unique and problem.start is None:
        raise ValueError(NOT_UNIQUE)
    return _record(run, problem, len(probes), is_unique)


def _settle(run: _Run, witness: _Run | None, problem: SteadyProblem) -> bool:
    """Advance `run` until it stands still, and return whether the `witness` has met it."""
    weakest, strongest = coefficient_range(problem.equation)
    tolerance = DRIFT * problem.rtol
    now = 0.0
    distance = np.inf
    for _ in range(MOST_DOUBLINGS):
        times = _next_leg(now, problem.period, 1 / strongest)
        earlier_change = run.norm(run.changes)
        run.advance(now, times)
        is_still = max(earlier_change, run.norm(run.changes)) <= tolerance
        if witness:
            witness.advance(now, times)
            earlier_distance = distance
            distance = run.norm(witness.values - run.values)
            is_late = times[-1] > _LIFETIMES / weakest
            if distance <= tolerance:
                witness = None
            elif is_still and is_late and distance > earlier_distance - tolerance:
                return False
        if is_still and not witness:
            return True
        now = float(times[-1])
    raise RuntimeError(f"a run has not settled in a steady state by t = {now:.3g}")


def _next_leg(now: float, period: float | None, first: float) -> Array:
    """Return the times at which to look at a run, while it doubles in length."""
    if period:
        return np.array([now + period, 2 * now + 2 * period])
    # No oscillation has the same phase at the start, after an irrational share, and at the end.
    shares: Array = np.sqrt([0.5, 1])
    return now + (now or first) * shares


def _record(run: _Run, problem: SteadyProblem, num_probes: int, is_unique: bool) -> Stationary:
    evolution = run.evolution
    errors = run.changes + problem.rtol * evolution.sensitivities
    observables = slice(1, 1 + len(problem.observables))
    elements = run.values[num_probes:]
    dimension = inputs.dimension(problem.equation)
    return Stationary(
        state=replace(evolution.state(), time=None),  # type: ignore[type-var]
        values=run.values[observables],
        noise=errors[observables],
        round_off=0.0,
        repels=False,
        unknowns=evolution.unknowns,
        reduced=elements.reshape(dimension, dimension) if len(elements) else None,
        reduced_noise=float(errors[num_probes:].max(initial=0)),
        is_complete=evolution.is_complete,
        is_unique=is_unique,
        warning=evolution.warning,
        reached=evolution.reached,
    )


def coefficient_range(equation: Equation) -> tuple[float, float]:
    """Return the least and the greatest magnitude of a term of 𝓛, or 1 if there is none."""
    sizes = [abs(complex(product.coefficient)) for _, product in driven_products(equation.rhs)]
    sizes = [size for size in sizes if size] or [1.0]
    return min(sizes), max(sizes)


def mixed_state(backend: Backend, problem: SteadyProblem) -> State:
    """Return the maximally mixed state of the system, with the dissipatons in the vacuum."""
    factors = [Operator({(): 1 / mode.size}, [mode]) for mode in problem.equation.system_modes]
    return backend.prepare(problem.equation, factors, problem.truncation)


def generic_state(backend: Backend, problem: SteadyProblem) -> State:
    """Return a product state that no symmetry singles out."""
    factors = _random_states(problem.equation.system_modes)
    return backend.prepare(problem.equation, factors, problem.truncation)


def single_mode_probes(equation: Equation) -> list[Superoperator]:
    """Return a generic observable of each mode, to watch a system that is too large to read."""
    return [equation.resolve(factor) for factor in _random_states(equation.system_modes)]


def _random_states(modes: Sequence[Mode]) -> list[Operator]:
    """Return a density matrix on each mode, the same at every call."""
    rng = np.random.default_rng(0)
    states = []
    for mode in modes:
        ket = rng.normal(size=2 * mode.size).view(complex)
        matrix = np.outer(ket, ket.conj()) / np.vdot(ket, ket).real
        if mode.is_fermionic:  # its two levels differ in parity, and cannot be superposed
            matrix = np.diag(matrix.diagonal())
        states.append(as_operator(matrix, [mode]))
    return states
