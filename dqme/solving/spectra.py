"""Spectra, from the resolvent of the equation."""

from math import inf

import numpy as np
from numpy.typing import ArrayLike

from dqme._support.checks import real_array, real_number, warn
from dqme._support.jit import Array
from dqme.algebra import (
    BathOperator,
    Equation,
    ObservableLike,
    Operator,
    StateLike,
    anticommutator,
    as_operator,
    rho,
)
from dqme.algebra.equation import FitRequirements
from dqme.algebra.expressions import as_expression
from dqme.algebra.fields.operator import require_even_for_leads
from dqme.algebra.matrices.interchange import is_matrix
from dqme.backends.common import inputs
from dqme.backends.common.backend import State
from dqme.backends.common.leaks import warn_if_cut_off
from dqme.backends.common.physical import UnphysicalWarning
from dqme.backends.sparse.steady import LaplaceValues, Stationary, transform
from dqme.compile.fock import Depth, HierarchyState
from dqme.compile.local.factors import Cutoff
from dqme.compile.qubits.encoding import Encoded
from dqme.compile.truncation import Truncation
from dqme.solving.arrays import Computed
from dqme.solving.attempts import Attempt
from dqme.solving.initial import has_odd_parity
from dqme.solving.pathways import CURE, SLACK, Origin
from dqme.solving.request import SolverRequest
from dqme.solving.steady import FIRST_DEPTH, SteadyState, warn_of


def spectrum(
    equation: Equation | Encoded,
    operator: ObservableLike,
    frequencies: ArrayLike,
    *,
    rho0: StateLike | State | None = None,
    n_max: Cutoff = None,
    depth: Depth = None,
    tol: float | None = None,
    broadening: float = 0.0,
    rtol: float = 1e-8,
    time_limit: float | None = None,
) -> Computed:
    """Return S(ω) = 2 Re ∫₀^∞ e^(iωt) ⟨O†(t)O(0)⟩ dt, without the δ(ω) of the mean values.

    With the dipole as O it is the absorption line shape: ω is the energy that O puts in. With
    a lead's `current` it is the current noise, and S(0) is the rate at which the variance of the
    transferred charge grows.

    Args:
        equation: The equation, or an encoded one, which brings its own `n_max`.
        operator: O, an operator or a matrix on the system, or a quantity of a bath.
        frequencies: The frequencies ω, in any order and at any spacing.
        rho0: The state at time 0, as for `solve`. By default the steady state.
        n_max: The most quanta in each bosonic dissipaton, for all or by mode.
        depth: The most dissipatons in all, counting both sides, as in HEOM. A dict gives each
            bath its own depth, and keeps the nodes with Σ n_bath/depth_bath ≤ 1.
        tol: In place of a truncation: the error allowed, as a fraction of the largest value.
        broadening: η in an extra factor e^(−ηt), which shows lines that have no width.
        rtol: The residual allowed at each frequency, relative to Oρ̃.
        time_limit: The most seconds to spend. A search for `tol` then gives its best result.

    Returns:
        The values, shaped like `frequencies`. The array also has `errors`, `equation` and
        `settings`, as a `Result` does.

    Raises:
        ValueError: If the equation depends on the time, `operator` mixes fermion parities, or
            `rho0` is left out and the equation has no unique steady state.
        RuntimeError: If the solver does not converge.

    Warns:
        UserWarning: If `rtol` or `tol` is missed, or the spectrum of a steady state is negative.

    Examples:
        >>> import dqme
        >>> s = dqme.Spin("s")
        >>> atom = dqme.embed(0.5 * s.z) + 0.2 * dqme.dissipator(s.minus)
        >>> dqme.spectrum(atom, s.plus, [0.9, 1.0, 1.1]).round(3)
        array([10., 20., 10.])
    """
    request = SolverRequest(equation, rho0, [operator], n_max, depth, tol, rtol, time_limit)
    o = _operator(request.equation, operator)
    return _spectrum(request, 2 * o.dag(), o, rho0, frequencies, broadening)


def spectral_function(
    equation: Equation | Encoded,
    operator: ObservableLike,
    frequencies: ArrayLike,
    *,
    rho0: StateLike | State | None = None,
    n_max: Cutoff = None,
    depth: Depth = None,
    tol: float | None = None,
    broadening: float = 0.0,
    rtol: float = 1e-8,
    time_limit: float | None = None,
) -> Computed:
    """Return A(ω) = −Im G^R(ω)/π = (1/π) Re ∫₀^∞ e^(iωt) ⟨{c(t), c†(0)}⟩ dt, with ∫A dω = 1.

    Args:
        equation: The equation, or an encoded one, which brings its own `n_max`.
        operator: The annihilator c, or any operator that is odd in fermions.
        frequencies: The frequencies ω, in any order and at any spacing.
        rho0: The state at time 0, as for `solve`. By default the steady state.
        n_max: The most quanta in each bosonic dissipaton, for all or by mode.
        depth: The most dissipatons in all, counting both sides, as in HEOM. A dict gives each
            bath its own depth, and keeps the nodes with Σ n_bath/depth_bath ≤ 1.
        tol: In place of a truncation: the error allowed, as a fraction of the largest value.
        broadening: η in an extra factor e^(−ηt), which shows lines that have no width.
        rtol: The residual allowed at each frequency, relative to {c†, ρ̃}.
        time_limit: The most seconds to spend. A search for `tol` then gives its best result.

    Returns:
        The values, shaped like `frequencies`. The array also has `errors`, `equation` and
        `settings`, as a `Result` does.

    Raises:
        ValueError: If the equation depends on the time, `operator` is not odd, or `rho0` is left
            out and the equation has no unique steady state.
        RuntimeError: If the solver does not converge.

    Warns:
        UserWarning: If `rtol` or `tol` is missed, or the spectral function of a steady state is
            negative.

    Examples:
        >>> import dqme
        >>> c = dqme.Fermion("c")
        >>> level = dqme.embed(0.5 * c.n) + 0.2 * dqme.dissipator(c)
        >>> dqme.spectral_function(level, c, [0.5, 0.6]).round(3)
        array([3.183, 1.592])
    """
    request = SolverRequest(equation, rho0, [operator], n_max, depth, tol, rtol, time_limit)
    c = _operator(request.equation, operator)
    if not isinstance(c, Operator) or not has_odd_parity(c * rho, "operator"):
        raise ValueError(f"`operator` must be odd in fermions, like c, but is {c}; see `spectrum`")
    kick = anticommutator(c.dag(), rho)
    return _spectrum(request, c / np.pi, kick, rho0, frequencies, broadening)


def _operator(equation: Equation, value: ObservableLike) -> Operator | BathOperator:
    """Return `value` as an operator that has an adjoint."""
    if isinstance(value, BathOperator):
        return value
    operator = as_operator(value, equation.system_modes) if is_matrix(value) else value
    operator = as_expression(operator, "`operator`")
    if not isinstance(operator, Operator) or any(mode.is_dissipaton for mode in operator.modes):
        raise ValueError(f"`operator` must be an operator on the system, but is {value}")
    return operator


def _spectrum(
    request: SolverRequest,
    a: ObservableLike,
    kick: ObservableLike,
    rho0: StateLike | State | None,
    frequencies: ArrayLike,
    broadening: float,
) -> Computed:
    """Return Re ∫₀^∞ e^(iωt − ηt) tr_S ⟨0|A e^(𝓛t) `kick`|0⟩ dt, less its constant part."""
    inputs.require_static(request.equation, "a spectrum")
    grid = real_array(np.ravel(frequencies), "frequencies")
    shifts = 1j * grid - real_number(broadening, "broadening", "non-negative")
    origin = Origin.of(request, rho0)
    request.warn_of_faults()

    def attempt(
        fitted: Equation, truncation: Truncation, rtol: float
    ) -> Attempt[tuple[LaplaceValues, Stationary | None, list[Array]]]:
        observable = fitted.resolve(a)
        if inputs.drives(observable):
            raise ValueError("`operator` must not depend on the time; use `correlation`")
        is_odd = has_odd_parity(fitted.resolve(kick), "operator") ^ origin.is_odd
        require_even_for_leads(a, is_odd)
        state, steady = origin.state(fitted, truncation)
        assert isinstance(state, HierarchyState)
        evolving = fitted.odd_parity() if is_odd else fitted
        keeps_trace = not is_odd and fitted.preserves_trace()
        kicked = state.apply(kick)
        found = transform(evolving, observable, kicked, state, shifts, rtol, keeps_trace)
        if isinstance(spike := fitted.contact(a, kick), BathOperator):
            found = found._replace(values=found.values + state.auxiliary(spike).trace())
        watched = {"spectrum": found.values.real.reshape(np.shape(frequencies))}
        noise = {"spectrum": found.noise}
        is_complete = state.basis.is_complete
        reduced = [m / (np.linalg.norm(m) or 1) for m in (state.auxiliary(), kicked.auxiliary())]
        return Attempt((found, steady, reduced), watched, noise, is_complete, found.unknowns)

    outcome = request.run(attempt, FitRequirements(inf, tuple(grid)), FIRST_DEPTH)
    (values, residuals, noise, _), steady, reduced = outcome.attempt.result
    if steady:
        warn_of(steady)
    if steady or request.tol is not None:
        warn_if_cut_off(outcome.equation, reduced, request.tol)
    if residuals.max() > outcome.rtol:
        warn(
            f"the residual is {residuals.max():.0e}, above `rtol`, at the frequency "
            f"{grid[residuals.argmax()]:.6g}: if a line without width lies there, "
            "give a `broadening`"
        )
    # After a quench a spectrum may well be negative.
    is_steady = steady or (isinstance(rho0, SteadyState) and rho0.equation == outcome.equation)
    if is_steady and values.real.min() < -SLACK * values.real.max() - 100 * noise:
        message = f"the spectrum is negative at the frequency {grid[values.real.argmin()]:.6g}"
        warn(f"{message}: {CURE}", UnphysicalWarning)
    return Computed.of(outcome)
