"""Threads that share the blocks of a vector, phase by phase.

Numba's own thread pools are unsafe either after a fork or when called from several threads, and
their barriers stall while a core is busy with other work. Here no thread waits for another to
arrive. Each takes any block that is still free, so the caller finishes alone if it must.
"""

import os
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from dqme._support.jit import Array, subroutine
from dqme._support.machine import available_cores
from dqme.backends.sparse.operator.intrinsics import atomic_advance, atomic_increment, atomic_load

_FIRST_BLOCK = 16  # keeps the count of finished blocks on a cache line of its own
_PATIENCE = 400_000  # polls, about 0.2 ms: a longer wait means that a thread has lost its core
_NAP_SECONDS = 5e-5
# Multiply-adds that pay for one more thread, in each phase and in a whole call.
_WORK_PER_PHASE, _WORK_PER_CALL = 20_000, 500_000


@subroutine
def await_phase(board: Array, phase: int) -> int:
    """Return the current phase once it is `phase` or later, or −1 if that takes too long."""
    blocks = len(board) - _FIRST_BLOCK
    for _ in range(_PATIENCE):
        finished: int = atomic_load(board, 0)
        if finished >= phase * blocks:
            return finished // blocks
    return -1


@subroutine
def claim(board: Array, block: int, phase: int) -> bool:
    """Return whether the calling thread is the one to do `block` in `phase`."""
    place = _FIRST_BLOCK + block
    is_mine: bool = atomic_load(board, place) == phase and atomic_advance(board, place, phase)
    return is_mine


@subroutine
def finish(board: Array) -> None:
    """Publish a claimed block."""
    atomic_increment(board, 0)


def thread_limit() -> int:
    """Return `NUMBA_NUM_THREADS`, else `OMP_NUM_THREADS`, else the number of usable cores."""
    for name in ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS"):
        if (value := os.environ.get(name, "")).isdecimal():
            return max(int(value), 1)
    return available_cores()


class Team:
    """Runs kernels `job(board, first_block, *arguments)` that return whether all is done."""

    def __init__(self, blocks: int) -> None:
        self._blocks, self._limit = blocks, min(thread_limit(), blocks)
        self._pool = ThreadPoolExecutor(max(self._limit - 1, 1), "dqme")

    def run(self, job: Callable[..., bool], *arguments: Any, work: int, repeats: int = 1) -> None:
        """Run `job`, which does `work` multiply-adds `repeats` times, on the threads that pay."""
        board = np.zeros(_FIRST_BLOCK + self._blocks, dtype=np.int64)
        threads = min(self._limit, work // _WORK_PER_PHASE, work * repeats // _WORK_PER_CALL)
        for thread in range(1, threads):
            self._pool.submit(_serve, job, board, thread * self._blocks // threads, *arguments)
        _serve(job, board, 0, *arguments)


def _serve(job: Callable[..., bool], *arguments: Any) -> None:
    while not job(*arguments):
        time.sleep(_NAP_SECONDS)
