"""Checkpoints of release 0.1.0, which hold a vector in the layout of its solver."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from dqme._support.jit import Array
from dqme.algebra import Equation, Superoperator
from dqme.backends.common import inputs
from dqme.backends.common.checkpoint import CURE, Format1, Snapshot
from dqme.backends.common.leaks import raised_bosons
from dqme.backends.sparse.format1 import read_vector
from dqme.compile.fock import HierarchyState
from dqme.compile.local.space import SystemSpace
from dqme.solving.job import Run


def converted(
    file: Format1,
    run: Run,
    numbers: Sequence[Superoperator],
    matrices: Sequence[Superoperator],
    times: Array,
    start: float,
) -> Snapshot | None:
    """Return what the file holds of `run`, or `None` if it is that of another run."""
    if not isinstance(run.state, HierarchyState) or any(map(inputs.drives, [*numbers, *matrices])):
        return None
    state = read_vector(file.run, file.vector, run.state, numbers, matrices, times, start, run.rtol)
    if state is None:
        return None
    # That release did not watch the top levels of the bosons.
    space = SystemSpace(run.equation.system_modes)
    count = len(numbers)
    diagonals = file.values[:, count :: space.dimension + 1][:, : space.dimension]
    tops = [diagonals @ (space.levels[a] == a.size - 1) for a in raised_bosons(run.equation)]
    values = np.column_stack([file.values[:, :count], *tops, file.values[:, count:]])
    return Snapshot(file.time, values, replace(state, time=file.time))


def refusal(path: Path, equation: Equation) -> ValueError:
    """Return the error for a file that is not that of a run of `equation`."""
    cure = CURE
    if equation.can_refit:
        cure = (
            "release 0.1.0 wrote it, and baths are now fitted differently. To finish that "
            f"run with its own fit, solve `equation.fitted(refit=False)`; or else {CURE}"
        )
    elif any(bath.source for bath in equation.baths):
        cure = (
            "a fitted bath can differ in its last digits between kinds of processor, so if the "
            f"call is the same, resume on the kind that wrote the file; or else {CURE}"
        )
    return ValueError(
        f"{path} is the checkpoint of a run with another equation, state, times, observables or "
        f"tolerance; {cure}"
    )
