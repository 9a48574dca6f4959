"""One point of a sweep, as a worker computes it."""

import os
import sys
import threading
import traceback
import warnings
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from dqme.algebra.scalars import is_scalar

Arrays = dict[str | None, NDArray[Any]]
"""The values at a point by name. A function that returns a single value has the name `None`."""


@dataclass(frozen=True)
class PointOutcome:
    """The values at a point and its warnings (class name, text), or the traceback of its error."""

    arrays: Arrays = field(default_factory=dict)
    warned: list[tuple[str, str]] = field(default_factory=list)
    error: str | None = None


def evaluate(task: Callable[[], Any], threads: int) -> PointOutcome:
    """Run `task` on `threads` threads. Errors come back as text, which always unpickles."""
    try:
        with _PROCESS.running(threads) as warned:
            return PointOutcome(_as_arrays(task()), warned)
    except (Exception, SystemExit) as error:
        assert error.__traceback__ is not None
        lines = traceback.format_exception(type(error), error, error.__traceback__.tb_next)
        return PointOutcome(error="".join(lines).rstrip())


def _as_arrays(value: Any) -> Arrays:
    values = getattr(value, "expect", value)
    if not isinstance(values, Mapping):
        return {None: _as_numbers(values)}
    if not values or not all(isinstance(name, str) for name in values):
        raise TypeError(
            "`function` must return values named by strings, or a result with `observables`, "
            f"but returns {value!r}"
        )
    return {name: _as_numbers(entry) for name, entry in values.items()}


def _as_numbers(value: Any) -> NDArray[Any]:
    array = np.array(value)
    if array.dtype == object and all(map(is_scalar, array.flat)):  # SymPy's numbers, or fractions
        array = array.astype(complex)
        array = array if array.imag.any() else array.real
    if array.dtype.kind not in "biufc":
        raise TypeError(
            "`function` must return a number, an array, a dict of these or a result with "
            f"observables, but returns {value!r}"
        )
    return array


class _Process:
    """The settings that belong to a whole process, whose threads may each be running a point.

    The first point to start makes them, and the last to end undoes them.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._settings = ExitStack()
        self._warned: dict[int, list[tuple[str, str]]] = {}

    @contextmanager
    def running(self, threads: int) -> Iterator[list[tuple[str, str]]]:
        thread = threading.get_ident()
        with self._lock:
            if not self._warned:
                self._settings.enter_context(_process_limit(threads))
                self._settings.enter_context(warnings.catch_warnings())
                self._collect_warnings()
            self._warned[thread] = []
        try:
            with _thread_limit(threads):
                yield self._warned[thread]
        finally:
            with self._lock:
                del self._warned[thread]
                if not self._warned:
                    self._settings.close()

    def _collect_warnings(self) -> None:
        for category in (UserWarning, RuntimeWarning):
            warnings.simplefilter("always", category)
        show = warnings.showwarning

        def collect(message: Any, category: type[Warning], *rest: Any, **named: Any) -> None:
            warned = self._warned.get(threading.get_ident())
            if warned is None:
                show(message, category, *rest, **named)
            elif (warning := (category.__name__, str(message))) not in warned:
                warned.append(warning)

        warnings.showwarning = collect


_PROCESS = _Process()


@contextmanager
def _process_limit(threads: int) -> Iterator[None]:
    """Limit OpenBLAS, and through the environment the solver and libraries not yet loaded."""
    before = os.environ.get("OMP_NUM_THREADS")
    # threadpoolctl lets only the thread that set a limit on OpenBLAS lift it.
    with ThreadPoolExecutor(1) as owner:
        limits = owner.submit(threadpool_limits, threads, "blas").result()
        os.environ["OMP_NUM_THREADS"] = str(threads)
        try:
            yield
        finally:
            owner.submit(limits.restore_original_limits).result()
            os.environ.pop("OMP_NUM_THREADS", None)
            os.environ.update({} if before is None else {"OMP_NUM_THREADS": before})


@contextmanager
def _thread_limit(threads: int) -> Iterator[None]:
    """Limit OpenMP, MKL and Numba, which keep a limit for each calling thread."""
    with ExitStack() as limits:
        if "numba" in sys.modules:
            import numba

            limits.callback(numba.set_num_threads, before := numba.get_num_threads())
            numba.set_num_threads(min(threads, before))
        limits.enter_context(threadpool_limits(threads))
        yield
