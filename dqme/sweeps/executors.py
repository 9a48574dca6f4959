"""Handing the points to an executor, and saving those that a dying worker takes with it."""

from collections.abc import Callable, Generator, Iterator, Mapping
from concurrent.futures import (
    BrokenExecutor,
    CancelledError,
    Executor,
    Future,
    ProcessPoolExecutor,
    as_completed,
)
from contextlib import ExitStack
from functools import partial
from typing import Any, Protocol, TypeAlias

import loky

from dqme._support.machine import available_cores
from dqme.sweeps.point import PointOutcome, evaluate
from dqme.sweeps.pool import LocalProcesses

Tasks: TypeAlias = Mapping[int, Callable[[], Any]]


class DaskClient(Protocol):
    """What a sweep needs of a `distributed.Client`."""

    def get_executor(self, **options: Any) -> Any:
        """Return an executor that submits to the cluster."""


ExecutorLike: TypeAlias = Executor | DaskClient


def checked_executor(executor: object, workers: int | None) -> Any:
    """Return the user's executor as an `Executor`, or None."""
    if executor is not None and workers is not None:
        raise ValueError("`workers` must be left out when an `executor` is given")
    if hasattr(executor, "get_executor"):  # Dask would take two equal calls for one task
        return executor.get_executor(pure=False)
    if executor is not None and not isinstance(executor, Executor):
        raise TypeError(
            "`executor` must be a `concurrent.futures.Executor` or a Dask `Client`, "
            f"but is {executor!r}"
        )
    return executor


def computed(
    tasks: Tasks, executor: Executor | None, workers: int | None, threads: int | None
) -> Generator[tuple[int, PointOutcome], None, None]:
    """Yield the outcomes as they finish. Closing the generator abandons the rest."""
    if executor is None:
        yield from _on_local_processes(tasks, workers, threads)
        return
    threads = threads or 1
    lost = yield from _finished(tasks, executor, threads)
    if len(lost) == 1:
        yield from lost.items()
    elif isinstance(executor, ProcessPoolExecutor | loky.ProcessPoolExecutor):
        # Such a pool is broken for good. Ours are on the same machine, and can be set up alike.
        setup = vars(executor)
        start = partial(setup.get("_initializer") or int, *setup.get("_initargs", ()))
        rest = {i: tasks[i] for i in lost}
        yield from _on_local_processes(rest, setup.get("_max_workers"), threads, start)
    else:
        for i in sorted(lost):  # one at a time, so that only the culprit fails again
            yield from (yield from _finished({i: tasks[i]}, executor, threads)).items()


def _on_local_processes(
    tasks: Tasks, workers: int | None, threads: int | None, start: Callable[[], object] = int
) -> Iterator[tuple[int, PointOutcome]]:
    if tasks:
        cores = available_cores()
        workers = min(workers or max(1, cores // (threads or 1)), len(tasks))
        threads = threads or max(1, cores // workers)
        executor = LocalProcesses(workers, threads, start)
        try:
            yield from (yield from _finished(tasks, executor, threads)).items()
        finally:
            executor.shutdown(cancel_futures=True)


def _finished(
    tasks: Tasks, executor: Executor, threads: int
) -> Generator[tuple[int, PointOutcome], None, dict[int, PointOutcome]]:
    """Yield the tasks that ran to their end. Return those that never ran, or whose worker died."""
    lost = {}
    with ExitStack() as cleanup:
        futures: dict[Future[PointOutcome], int] = {}
        for i, task in tasks.items():
            # The standard library's pickle refuses lambdas and closures.
            portable = loky.wrap_non_picklable_objects(task, keep_wrapper=False)
            try:
                futures[future := executor.submit(evaluate, portable, threads)] = i
                cleanup.callback(future.cancel)
            except BrokenExecutor as error:
                lost[i] = _failure(error)
        for future in as_completed(futures):
            try:
                outcome = future.result()
            except CancelledError as error:  # somebody's decision, which stands
                outcome = _failure(error)
            except Exception as error:
                lost[futures[future]] = _failure(error)
                continue
            yield futures[future], outcome
    return lost


def _failure(error: BaseException) -> PointOutcome:
    cause = f"\n{error.__cause__}" if error.__cause__ else ""
    return PointOutcome(error=f"{type(error).__name__}: {error}{cause}")
