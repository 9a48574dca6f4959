"""The solutions of 𝓛x = 0: whether there are several, and which of them a state leads to."""

import numpy as np

from dqme._support.jit import Array
from dqme.backends.sparse.stationary.resolvent import Resolvent

_VANISHED = 1e-7  # a random start holds less of a second steady state once in 1e14 tries
_CORRECTION_RTOL = 1e-4  # a correction that is mostly round-off needs few digits
# The steps towards a limit, in units of the system's fastest time scale:
_FIRST_STEP = 1e3
_LONGEST_STEP = 1e15  # round-off in one such step is as large as the state
_LENGTHENING = 100
_LEAST_GAIN = 4  # a step that lowers the residual by less is too short for the slowest mode
_ENTRY_ERROR = 1e-15  # left in an entry of 𝓛 by large terms that cancel, which no step removes
_NEGLIGIBLE = 1e-24  # a residual that even the longest step would not make a visible change
_SETTLED = 4  # times the round-off in the residual


def is_unique(resolvent: Resolvent) -> bool:
    """Solve Az = 0 from a random start: z vanishes, unless it is a second steady state."""
    unknowns = resolvent.unknowns
    vacuum = unknowns.vacuum
    start = np.zeros(len(unknowns.indices), dtype=complex)
    start[vacuum] = np.random.default_rng(0).normal(size=2 * vacuum.stop).view(complex)

    def has_vanished(z: Array) -> bool:
        return unknowns.ranks.norm(z[vacuum]) < _VANISHED

    return has_vanished(resolvent.solve(np.zeros_like(start), guess=start, suffices=has_vanished))


def unique_solution(resolvent: Resolvent) -> tuple[Array, Array]:
    """Return the one steady state, and the last correction to it as a measure of its error."""
    vector = resolvent.solve(resolvent.source())
    residual = resolvent.source() - resolvent.matrix @ vector
    atol = _CORRECTION_RTOL * resolvent.unknowns.ranks.norm(residual)
    correction = resolvent.solve(residual, atol=atol)
    return vector + correction, correction


def is_steady(resolvent: Resolvent, vector: Array) -> bool:
    """Return whether a `vector` of trace 1 solves 𝓛x = 0 to round-off."""
    source = resolvent.source()
    residual = resolvent.unknowns.ranks.norm(source - resolvent.matrix @ vector)
    return residual <= _SETTLED * resolvent.round_off(vector, source)


def limit_of(resolvent: Resolvent, start: Array) -> tuple[Array, Array]:
    """Return the steady state that `start` leads to, with trace 1, and a measure of its error.

    Raises:
        RuntimeError: If there is none to be found.
    """
    if is_unique(resolvent):
        return unique_solution(resolvent)
    unknowns = resolvent.unknowns
    # The term that fixes the trace would add round-off at the fastest rate to the slowest modes.
    vector, error = _relaxed(Resolvent(unknowns, False, resolvent.effort), start)
    trace = unknowns.ranks.total(vector[unknowns.populations].sum())
    return vector / trace, error / trace


def _relaxed(liouvillian: Resolvent, vector: Array) -> tuple[Array, Array]:
    """Return the limit of implicit Euler steps x → (1 − τ𝓛)⁻¹x, and a measure of its error.

    They keep every conserved quantity, and divide a mode of eigenvalue λ by 1 − τλ. So a mode
    that oscillates for ever is removed too, which leaves the mean over time. Round-off moves what
    is conserved in proportion to τ, so the steps are no longer than the slowest mode needs.
    """
    ranks = liouvillian.unknowns.ranks
    step = _FIRST_STEP / liouvillian.rate
    scale = liouvillian.rate * ranks.norm(vector)
    num_steps = 0
    previous = np.inf
    while True:
        residual = -(liouvillian.matrix @ vector)
        size = ranks.norm(residual)
        round_off = liouvillian.round_off(vector, residual) + _NEGLIGIBLE * scale
        if size <= _SETTLED * round_off:
            break
        if not size < previous / _LEAST_GAIN:
            if size <= _ENTRY_ERROR * scale:
                break
            step *= _LENGTHENING
        if step * liouvillian.rate > _LONGEST_STEP:
            raise RuntimeError("`rho0` leads to no steady state; follow it in time with `solve`")
        vector = vector + liouvillian.solve(residual, shift=-1 / step, atol=round_off / _SETTLED)
        previous = size
        num_steps += 1
    # One more step shows how far each of the others may have strayed.
    correction = liouvillian.solve(residual, shift=-1 / step, atol=_CORRECTION_RTOL * size)
    return vector + correction, num_steps * correction
