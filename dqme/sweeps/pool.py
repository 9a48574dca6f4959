"""The default executor: processes on this machine."""

import os
import threading
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor
from queue import SimpleQueue
from typing import Any

import loky
import psutil

_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMBA_NUM_THREADS",
    "RAYON_NUM_THREADS",
)


class LocalProcesses(Executor):
    """Fresh processes, which need no `__main__` guard, with `threads` threads each.

    A pool fails all its tasks when one process dies, as when it runs out of memory. So each
    process is a pool of its own, and takes only its own task with it. Each calls `start` first.
    """

    def __init__(self, workers: int, threads: int, start: Callable[[], object] = int) -> None:
        self._start = start
        self._environment = dict.fromkeys(_THREAD_VARIABLES, str(threads))
        # loky takes a process that has grown by 300 MB for a leak, and restarts it with a warning.
        self._environment["LOKY_MAX_MEMORY_LEAK_SIZE"] = "1e18"
        self._dispatcher = ThreadPoolExecutor(workers)
        self._pools: list[Any] = []
        self._idle: SimpleQueue[Any] = SimpleQueue()
        for _ in range(workers):
            self._idle.put(self._new_pool())

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        """Run `fn` in the next idle process."""
        return self._dispatcher.submit(self._run, fn, *args, **kwargs)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """End the processes, also in the middle of a task if `cancel_futures` is set."""
        self._dispatcher.shutdown(wait and not cancel_futures, cancel_futures=cancel_futures)
        for pool in self._pools:
            pool.shutdown(wait, kill_workers=cancel_futures)

    def _new_pool(self) -> Any:
        pool = loky.ProcessPoolExecutor(
            1, initializer=_begin, initargs=(os.getpid(), self._start), env=self._environment
        )
        self._pools.append(pool)
        return pool

    def _run(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        pool = self._idle.get()
        try:
            return pool.submit(fn, *args, **kwargs).result()
        except BrokenExecutor:
            pool = self._new_pool()
            raise
        finally:
            self._idle.put(pool)


def _begin(parent: int, start: Callable[[], object]) -> None:
    """Call `start`, and end with `parent`: loky's workers outlive a parent that is killed."""

    def watch() -> None:
        try:
            psutil.Process(parent).wait()
        finally:
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
    start()
