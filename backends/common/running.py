"""Following an evolution to its end, with progress, a time limit and checkpoints."""

import numpy as np

from dqme._support.jit import Array
from dqme._support.memory import require_memory
from dqme._support.progress import TimeLimitError, progress
from dqme.backends.common.backend import Evolution
from dqme.backends.common.checkpoint import Checkpoint, Snapshot

_BYTES_PER_VALUE = 48  # a complex number, and the two copies that a verb makes of it


def follow(
    evolution: Evolution,
    start: float,
    times: Array,
    rtol: float,
    checkpoint: Checkpoint | None = None,
    resumed: Snapshot | None = None,
) -> Array:
    """Return one row of values for each of `times`, with NaN from where the solution diverges.

    Args:
        evolution: The state at `start`, or at the time of `resumed`.
        start: When the run began.
        times: The output times of the whole run.
        rtol: The error allowed over the whole run, relative to the state.
        checkpoint: Where to save the run as it goes.
        resumed: What an earlier process has done of it.

    Raises:
        TimeLimitError: If the time is up. The checkpoint then holds the latest state.
    """
    width = len(evolution.sensitivities)
    span = float(times[-1]) - start
    job = f"keeping {width:,} numbers at each of {len(times):,} times"
    require_memory(_BYTES_PER_VALUE * width * len(times), job, "ask for fewer `times`")
    values = np.empty((len(times), width), dtype=complex)
    now, done = (resumed.time, len(resumed.values)) if resumed else (start, 0)
    if resumed:
        values[:done] = resumed.values
        rtol *= (times[-1] - now) / span if span else 1
    if done == len(times):
        return values

    def save() -> None:
        if checkpoint:
            checkpoint.save(now, values[:done], evolution.state)

    with progress(span, f"{evolution.unknowns:,} unknowns") as advance:
        shown = start
        for stride in evolution.advance(now, times[done:], rtol):
            values[done : done + len(stride.values)] = stride.values
            now = stride.time
            done += len(stride.values)
            is_over = done == len(times)
            if is_over or (checkpoint and now > start and checkpoint.is_due()):
                save()
            try:
                advance(now - shown)
            except TimeLimitError:
                if not is_over:
                    save()
                    raise
            if is_over:
                break
            shown = now
    values[done:] = np.nan
    return values


def apparent_size(evolution: Evolution, values: Array) -> float:
    """Return the least norm that a state must have had to give these rows of `values`."""
    sensitivities = evolution.sensitivities
    ratios = abs(values[:, sensitivities > 0]) / sensitivities[sensitivities > 0]
    return float(ratios[np.isfinite(ratios)].max(initial=0))
