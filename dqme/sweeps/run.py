"""The sweep itself: the grid, the missing points, and the arrays that come back."""

import inspect
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Set
from contextlib import closing
from functools import partial
from itertools import product
from math import prod
from typing import Any

import numpy as np

from dqme._support.checks import warn, whole_number
from dqme._support.files import PathLike
from dqme._support.memory import require_memory
from dqme._support.progress import progress
from dqme.sweeps.executors import ExecutorLike, checked_executor, computed
from dqme.sweeps.point import PointOutcome
from dqme.sweeps.store import Store

_BYTES_PER_POINT = 4000  # mostly its future
_MOST_LABELS = 3  # of points in a warning
_FIGURE = re.compile(r"[-+]?\d[\d.e+-]*")


def sweep(
    function: Callable[..., Any],
    grid: Mapping[str, Iterable[Any]],
    *,
    executor: ExecutorLike | None = None,
    workers: int | None = None,
    threads: int | None = None,
    path: PathLike | None = None,
    check_function: bool = True,
) -> Any:
    """Call a function at every point of a grid, in parallel, and return its values as arrays.

    The result is `values[i, j, …] = function(a=grid["a"][i], b=grid["b"][j], …)`.

    A point that fails does not stop the others: it becomes NaN, and a warning gives its error.
    The warnings of the points are passed on too, also those of points read from `path`.

    Args:
        function: Takes the parameters by name. It returns a number, an array, a dict of these,
            or a result, which stands for its `.expect`. It may be a lambda or a closure.
        grid: The values of each parameter. Every combination is a point.
        executor: A `concurrent.futures.Executor` or a Dask `Client`, which is left running. By
            default, new processes on this machine.
        workers: How many processes to start; by default as many as the cores allow.
        threads: The BLAS, OpenMP and Numba threads of one point. By default the cores are shared
            out between the processes, and a point on a given `executor` has one thread.
        path: A folder that keeps each point as it finishes. Points that it holds already are
            not computed again, whichever grid they came from.
        check_function: Whether to refuse points in `path` that were computed by other code, or
            with other values of the globals that `function` reads.

    Returns:
        An array with one axis for each parameter, followed by the axes of one value. If
        `function` returns a dict or a result, a dict of such arrays.

    Raises:
        TypeError: If `function` does not take the parameters of `grid`.
        ValueError: If an axis is empty, `path` holds a damaged point or those of another
            function, or the values at two points differ in their names or shapes.
        RuntimeError: If every point fails.

    Examples:
        >>> import dqme
        >>> from concurrent.futures import ThreadPoolExecutor
        >>> s = dqme.Spin("s")
        >>> def survival(rate):
        ...     equation = dqme.embed(s.z) + rate * dqme.dissipator(s.minus)
        ...     return dqme.solve(equation, [1, 0], [1], observables={"up": s.ketbra(0, 0)})
        >>> with ThreadPoolExecutor(1) as executor:
        ...     values = dqme.sweep(survival, {"rate": [1, 2]}, executor=executor)
        >>> print(values["up"][:, -1].round(3))
        [0.368 0.135]
    """
    axes = _checked_axes(function, grid)
    executor = checked_executor(executor, workers)
    workers = None if workers is None else whole_number(workers, "workers", 1)
    threads = None if threads is None else whole_number(threads, "threads", 1)
    shape = tuple(map(len, axes.values()))
    require_memory(prod(shape) * _BYTES_PER_POINT, f"a grid of shape {shape}", "use fewer points")
    points = [dict(zip(axes, values, strict=True)) for values in product(*axes.values())]
    labels = [", ".join(f"{name}={value!r:.60}" for name, value in p.items()) for p in points]

    store = None if path is None else Store(path, function, check_function)
    files = [store.file(point) for point in points] if store else []
    done = {i: store.load(file) for i, file in enumerate(files) if store and file.exists()}
    missing = {i: partial(function, **p) for i, p in enumerate(points) if i not in done}
    with (
        progress(len(missing), "sweep") as advance,
        closing(computed(missing, executor, workers, threads)) as finishing,
    ):
        for i, outcome in finishing:
            done[i] = outcome
            if store and outcome.error is None:
                store.save(files[i], labels[i], outcome)
            advance(1)

    outcomes = [(label, done[i]) for i, label in enumerate(labels)]
    _report(outcomes)
    return _gathered(outcomes, shape)


def _checked_axes(function: Any, grid: Any) -> dict[str, list[Any]]:
    if not callable(function):
        raise TypeError(f"`function` must be callable, but is {function!r}")
    if not isinstance(grid, Mapping) or not grid or not all(isinstance(k, str) for k in grid):
        raise TypeError(
            f"`grid` must map names to values, such as {{'bias': [0, 1]}}, but is {grid!r}"
        )
    axes = {}
    for name, values in grid.items():
        if isinstance(values, str | bytes | Set | Mapping) or not np.iterable(values):
            raise TypeError(f"`grid[{name!r}]` must be a list of values, but is {values!r}")
        # Plain numbers, so that a list and an array of the same values name the same points.
        axes[name] = [v.item() if isinstance(v, np.generic) else v for v in values]
        if not axes[name]:
            raise ValueError(f"`grid[{name!r}]` must hold a value, but is empty")
    try:
        inspect.signature(function).bind(**axes)
    except TypeError as error:
        raise TypeError(f"`function` must take the parameters {list(axes)}, but: {error}") from None
    except ValueError:  # some compiled functions have no signature
        pass
    return axes


def _report(outcomes: list[tuple[str, PointOutcome]]) -> None:
    """Pass on the failures, and each warning once."""
    if failed := [(label, o.error) for label, o in outcomes if o.error is not None]:
        first = f"The error at {failed[0][0]}:\n{failed[0][1]}"
        if len(failed) == len(outcomes):
            raise RuntimeError(f"every point of the sweep failed. {first}")
        where = _abridged([label for label, _ in failed])
        message = f"{len(failed)} of {len(outcomes)} points failed and are NaN: {where}. {first}"
        warn(message)
    # Messages that differ only in their figures count as one.
    groups: dict[tuple[str, str], dict[str, str]] = defaultdict(dict)
    for label, outcome in outcomes:
        for category, text in outcome.warned:
            groups[category, _FIGURE.sub("", text)].setdefault(label, text)
    for (category, _), texts in groups.items():
        known = (c for c in _subclasses(Warning) if c.__name__ == category)
        message = f"at {_abridged(list(texts))}: {next(iter(texts.values()))}"
        warn(message, next(known, UserWarning))


def _subclasses(parent: type[Warning]) -> Iterator[type[Warning]]:
    for child in parent.__subclasses__():
        yield child
        yield from _subclasses(child)


def _abridged(labels: list[str]) -> str:
    rest = len(labels) - _MOST_LABELS
    return "; ".join(labels[:_MOST_LABELS]) + (f" and {rest} more" if rest > 0 else "")


def _gathered(outcomes: list[tuple[str, PointOutcome]], shape: tuple[int, ...]) -> Any:
    layouts = {
        label: {name: array.shape for name, array in outcome.arrays.items()}
        for label, outcome in outcomes
        if outcome.error is None
    }
    first, layout = next(iter(layouts.items()))
    for label, other in layouts.items():
        if other != layout:
            raise ValueError(
                "`function` must return the same names and shapes at every point, but gives "
                f"{layout.get(None, layout)} at {first} and {other.get(None, other)} at {label}"
            )
    arrays = {}
    for name, value_shape in layout.items():
        gap = np.full(value_shape, np.nan)
        stack = np.stack([outcome.arrays.get(name, gap) for _, outcome in outcomes])
        arrays[name] = stack.reshape(shape + value_shape)
    return arrays.get(None, arrays)
