"""Two-time correlation functions and their spectra.

B acts on the whole hierarchy, which then evolves by the same equation. That is exact: the
dissipatons carry the memory that the quantum regression theorem would lose.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dqme._support.checks import real_array, real_number, time_grid, warn
from dqme._support.jit import Array
from dqme.algebra import Equation, Operator, anticommutator, rho
from dqme.algebra.monomials import is_odd
from dqme.backends.common import inputs
from dqme.backends.common.physical import UnphysicalWarning
from dqme.backends.sparse.operator.generator import Generator
from dqme.backends.sparse.propagation import propagate
from dqme.backends.sparse.stationary.resolvent import Resolvent
from dqme.backends.sparse.stationary.response import response
from dqme.backends.sparse.steady import SteadyState, require_static, steady_state, truncated
from dqme.compile.fock import HierarchyState, readout
from dqme.compile.local.factors import Cutoff
from dqme.compile.qubits.encoding import Encoded

_SLACK = 0.05
_CURE = "raise `n_max` or `depth` until it settles, or check the bath's exponentials"


def correlation(
    equation: Equation | Encoded,
    a: Any,
    b: Any,
    times: ArrayLike,
    *,
    rho0: Any = None,
    n_max: Cutoff = None,
    depth: int | None = None,
    rtol: float = 1e-8,
) -> NDArray[np.complex128]:
    """Return ⟨A(t)B(0)⟩ = tr_S ⟨0|A e^(𝓛t) Bρ̃|0⟩.

    If B is odd in fermions, like c†, 𝓛 is that of `Equation.odd_parity`.

    Args:
        equation: The equation, or an encoded one, which brings its own `n_max`.
        a: A, which is any observable.
        b: B, an operator or a matrix on the system.
        times: The times t, ascending from 0 or later.
        rho0: The state at time 0, as for `solve`. By default the steady state.
        n_max: The most quanta in each bosonic dissipaton, for all or by mode.
        depth: The most dissipatons in all, counting both sides, as in HEOM.
        rtol: The error allowed to the time integration, relative to Bρ̃.

    Returns:
        One value for each time.

    Raises:
        ValueError: If `b` mixes fermion parities, or `rho0` is left out and the equation has no
            unique steady state.

    Warns:
        UnphysicalWarning: If Bρ̃ outgrows its bound, because the truncation has failed.
    """
    equation, n_max = inputs.unpack(equation, n_max)
    grid, rtol = time_grid(times), inputs.tolerance(rtol, "rtol")
    observable, (operator, odd) = equation.resolve(a), _system_operator(equation, b, "b")
    seed = _state(equation, rho0, n_max, depth).apply(operator)
    if not seed.values.any():
        return np.zeros(len(grid), dtype=complex)
    generator = Generator(_evolution(equation, odd), seed.basis, [seed])
    space = generator.tables.space
    value = readout.expectation(observable, space, seed.basis)
    weights = generator.weights([value, readout.auxiliary(equation.resolve(1), space, seed.basis)])
    values, _ = propagate(generator, generator.vector(seed), grid, weights, rtol=rtol)

    magnitudes = abs(space.matrix(operator))
    bound = np.sqrt(magnitudes.sum(0).max() * magnitudes.sum(1).max())  # of ‖B‖
    for time in grid[~(np.linalg.norm(values[:, 1:], axis=1) <= (1 + _SLACK) * bound)][:1]:
        message = f"the correlation function leaves the physical range at t = {time:.6g}: {_CURE}"
        warn(message, UnphysicalWarning)
    return values[:, 0].copy()


def spectrum(
    equation: Equation | Encoded,
    operator: Any,
    frequencies: ArrayLike,
    *,
    rho0: Any = None,
    n_max: Cutoff = None,
    depth: int | None = None,
    broadening: float = 0.0,
    rtol: float = 1e-8,
) -> NDArray[np.float64]:
    """Return S(ω) = 2 Re ∫₀^∞ e^(iωt) ⟨O†(t)O(0)⟩ dt, without the δ(ω) of the mean values.

    With the dipole as O it is the absorption line shape: ω is the energy that O puts in.

    Args:
        equation: The equation, or an encoded one, which brings its own `n_max`.
        operator: O, an operator or a matrix on the system.
        frequencies: The frequencies ω, in any order and at any spacing.
        rho0: The state at time 0, as for `solve`. By default the steady state.
        n_max: The most quanta in each bosonic dissipaton, for all or by mode.
        depth: The most dissipatons in all, counting both sides, as in HEOM.
        broadening: η in an extra factor e^(−ηt), which shows lines that have no width.
        rtol: The residual allowed at each frequency, relative to Oρ̃.

    Returns:
        The values, shaped like `frequencies`.

    Raises:
        ValueError: If the equation depends on the time, `operator` mixes fermion parities, or
            `rho0` is left out and the equation has no unique steady state.
        RuntimeError: If the solver does not converge.

    Warns:
        UserWarning: If `rtol` is missed, or the spectrum of a steady state is negative.
    """
    equation, n_max = inputs.unpack(equation, n_max)
    shifts, rtol = _shifts(equation, frequencies, broadening), inputs.tolerance(rtol, "rtol")
    operator, odd = _system_operator(equation, operator, "operator")
    state = _state(equation, rho0, n_max, depth)
    return 2 * _transform(equation, operator.dag(), operator * rho, odd, state, shifts, rtol)


def spectral_function(
    equation: Equation | Encoded,
    operator: Any,
    frequencies: ArrayLike,
    *,
    rho0: Any = None,
    n_max: Cutoff = None,
    depth: int | None = None,
    broadening: float = 0.0,
    rtol: float = 1e-8,
) -> NDArray[np.float64]:
    """Return A(ω) = −Im G^R(ω)/π = (1/π) Re ∫₀^∞ e^(iωt) ⟨{c(t), c†(0)}⟩ dt, with ∫A dω = 1.

    Args:
        equation: The equation, or an encoded one, which brings its own `n_max`.
        operator: The annihilator c, or any operator that is odd in fermions.
        frequencies: The frequencies ω, in any order and at any spacing.
        rho0: The state at time 0, as for `solve`. By default the steady state.
        n_max: The most quanta in each bosonic dissipaton, for all or by mode.
        depth: The most dissipatons in all, counting both sides, as in HEOM.
        broadening: η in an extra factor e^(−ηt), which shows lines that have no width.
        rtol: The residual allowed at each frequency, relative to {c†, ρ̃}.

    Returns:
        The values, shaped like `frequencies`.

    Raises:
        ValueError: If the equation depends on the time, `operator` is not odd, or `rho0` is left
            out and the equation has no unique steady state.
        RuntimeError: If the solver does not converge.

    Warns:
        UserWarning: If `rtol` is missed, or the spectral function of a steady state is negative.
    """
    equation, n_max = inputs.unpack(equation, n_max)
    shifts, rtol = _shifts(equation, frequencies, broadening), inputs.tolerance(rtol, "rtol")
    c, odd = _system_operator(equation, operator, "operator")
    if not odd:
        raise ValueError(f"`operator` must be odd in fermions, like c, but is {c}; see `spectrum`")
    state = _state(equation, rho0, n_max, depth)
    return _transform(equation, c, anticommutator(c.dag(), rho), odd, state, shifts, rtol) / np.pi


def _system_operator(equation: Equation, value: Any, name: str) -> tuple[Operator, bool]:
    """Return `value` as an operator on the system, and whether it is odd in fermions."""
    resolved = equation.resolve(value)
    if any(right for _, right in resolved.terms) or any(m.is_dissipaton for m in resolved.modes):
        raise ValueError(f"`{name}` must be an operator on the system, but is {value}")
    operator = Operator({left: c for (left, _), c in resolved.terms.items()})
    parities = set(map(is_odd, operator.terms))
    if len(parities) > 1:
        raise ValueError(f"`{name}` must be either even or odd in fermions, but is {operator}")
    return operator, any(parities)


def _evolution(equation: Equation, odd: bool) -> Equation:
    """Return the equation that Bρ̃ follows, for B odd or even in fermions."""
    return equation.odd_parity() if odd else equation


def _state(equation: Equation, rho0: Any, n_max: Cutoff, depth: int | None) -> HierarchyState:
    if rho0 is None:
        return steady_state(equation, n_max=n_max, depth=depth)
    state = truncated(equation, inputs.initial_state(equation, rho0), n_max, depth)
    for fault in equation.faults():
        warn(fault)
    return state


def _shifts(equation: Equation, frequencies: Any, broadening: float) -> Array:
    """Return the iω − η of a transform, with all that it asks of the input checked."""
    require_static(equation, "a spectrum")
    grid = real_array(np.ravel(frequencies), "frequencies").reshape(np.shape(frequencies))
    return np.asarray(1j * grid - real_number(broadening, "broadening", "non-negative"))


def _transform(
    equation: Equation,
    a: Operator,
    kick: Any,
    odd: bool,
    state: HierarchyState,
    shifts: Array,
    rtol: float,
) -> Array:
    """Return Re ∫₀^∞ e^(st) tr_S ⟨0|A e^(𝓛t) `kick`|0⟩ dt, less its constant part, at `shifts`."""
    seed = state.apply(kick)
    if not seed.values.any():
        return np.zeros(shifts.shape)
    keeps_trace = not odd and equation.preserves_trace()
    resolvent = Resolvent(_evolution(equation, odd), seed, keeps_trace)
    source, weights = resolvent.vector(seed), resolvent.weights(equation.resolve(a))
    size = np.linalg.norm(source)
    if mean := source[resolvent.populations].sum():
        source -= mean * resolvent.solve(resolvent.source())
        source[resolvent.populations[0]] -= source[resolvent.populations].sum()
    values, residuals = response(resolvent, weights, -source, shifts.ravel(), rtol)

    if residuals.max() > rtol:
        warn(
            f"the residual is {residuals.max():.0e}, above `rtol`, at the frequency "
            f"{shifts.flat[residuals.argmax()].imag:.6g}: if a line without width lies there, "
            "give a `broadening`"
        )
    is_steady = isinstance(state, SteadyState) and state.equation == equation
    noise = rtol * (abs(values).max() + np.linalg.norm(weights) * size / resolvent.rate)
    if is_steady and values.real.min() < -_SLACK * values.real.max() - 100 * noise:
        frequency = shifts.flat[values.real.argmin()].imag
        message = f"the spectrum is negative at the frequency {frequency:.6g}: {_CURE}"
        warn(message, UnphysicalWarning)
    return values.real.reshape(shifts.shape).copy()
