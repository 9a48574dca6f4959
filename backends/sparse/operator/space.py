"""What an integrator sees: an operator, and a space of vectors to apply it to.

An integrator is one compiled loop that calls `perform` for each product, overlap or linear
combination. Threads share the blocks of each such task. If the vectors are spread over several
processes, the operator's own Python methods fetch what a product needs, and add up the sums.

Numba's own thread pools are unsafe either after a fork or when called from several threads, and
their barriers stall while a core is busy with other work. Here no thread waits for another to
arrive. Each takes any block that is still free, so the caller finishes alone if it must.
"""

import ctypes
import os
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Protocol, TypeVar

import numba
import numpy as np
import sympy as sp

from dqme._support.jit import Array, address_of, by_address, inline, lean_kernel, subroutine
from dqme._support.machine import available_cores
from dqme._support.memory import require_memory
from dqme.backends.sparse.operator.intrinsics import (
    LANES,
    Callback,
    aligned_zeros,
    atomic_add,
    atomic_advance,
    atomic_load,
    call,
)
from dqme.backends.sparse.operator.plan import Plan
from dqme.backends.sparse.operator.product import multiply
from dqme.backends.sparse.operator.vectors import (
    COMBINE,
    KINDS,
    MULTIPLY,
    PREDICT,
    SKETCH,
    WINDOW,
    Workspace,
    combine,
)
from dqme.compile.fock.basis import SMALLER

_Value = TypeVar("_Value")

# Places on the board. The two counters have cache lines of their own.
_FINISHED = 0
_POSTED = 8
_IS_WHOLE = 9
_CALLBACK = 10
_REQUEST = 11
_CLAIMS = 16
_DONE, _NAP, _FETCH, _TOTAL = range(4)
_PATIENCE = 400_000  # polls, about 0.2 ms: a longer wait means that a thread has lost its core
_NAP_SECONDS = 5e-5
# Multiply-adds that pay for one more thread, in each product and in a whole call.
_WORK_PER_MATVEC = 20_000
_WORK_PER_CALL = 500_000


class LinearOperator(Protocol):
    """L(t) on real vectors, or on this process's share of them.

    Attributes:
        size: The length of a vector here.
        plan: The tables of the product here.
        drives: The functions of time in L.
        threads: The most threads to use.
        is_whole: Whether this process holds all of L, so that compiled code needs only `plan`.
    """

    size: int
    plan: Plan
    drives: Sequence[sp.Expr]
    threads: int
    is_whole: bool

    def fetch(self, x: Array) -> None:
        """Fill the plan's halo with the entries of x that other processes hold."""

    def total(self, values: Array) -> Array:
        """Return the sums of `values` over all processes."""


def thread_limit() -> int:
    """Return `NUMBA_NUM_THREADS`, else `OMP_NUM_THREADS`, else the number of usable cores."""
    for name in ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS"):
        if (value := os.environ.get(name, "")).isdecimal():
            return max(int(value), 1)
    return available_cores()


class VectorSpace:
    """`rows` vectors for an operator, and the threads that work on them.

    Attributes:
        workspace: What compiled code works on.
        vectors: Its vectors, without their padding.
    """

    def __init__(self, operator: LinearOperator, rows: int) -> None:
        self.operator = operator
        plan = operator.plan
        blocks = len(plan.blocks) - 1
        self._work = plan.work()
        limit = min(operator.threads, blocks, self._work // _WORK_PER_MATVEC)
        self._threads = 1 if numba.config.DISABLE_JIT else max(limit, 1)
        self._pool = ThreadPoolExecutor(self._threads, "dqme")
        self._error: BaseException | None = None
        # An odd number of groups keeps the rows from competing for the same sets of the cache.
        width = LANES * (-(-operator.size // LANES) | 1)
        require_memory(8 * rows * width, f"a hierarchy of {operator.size:,} unknowns", SMALLER)
        vectors = aligned_zeros(rows, width)
        self.vectors = vectors[:, : operator.size]
        self.workspace = Workspace(
            plan,
            np.ones(1 + 2 * len(operator.drives)),
            vectors,
            tasks=np.zeros(len(KINDS), dtype=np.int64),
            task=np.zeros(4, dtype=np.int64),
            factors=np.zeros((2, rows)),
            weights=np.zeros((0, 0, LANES)),
            patterns=np.zeros(0, dtype=np.int64),
            sums=np.zeros((blocks + 1, 8)),
            sketches=np.zeros((0, 0)),
            scratch=aligned_zeros(self._threads, plan.scratch),
            board=np.zeros(_CLAIMS + blocks, dtype=np.int64),
        )
        self.provide({MULTIPLY: multiply, COMBINE: combine})
        if self._threads > 1:  # a helper that compiled during a fork would leave the child locked
            address_of(_serve, self.workspace, 0)

    def provide(self, tasks: dict[int, Any]) -> None:
        """Give the code for these kinds of task."""
        for kind, code in tasks.items():
            self.workspace.tasks[kind] = address_of(code, self.workspace, 0, 0)

    def run(self, loop: Callable[..., _Value], *arguments: Any, matvecs: int) -> _Value:
        """Return `loop(workspace, *arguments)`, which takes about so many `matvecs`."""
        # A new board, since a thread of the last call may not have noticed its end yet.
        board = np.zeros_like(self.workspace.board)
        space = self.workspace._replace(board=board)
        callback = Callback(lambda: self._answer(space))
        is_running = True
        board[_IS_WHOLE] = self.operator.is_whole
        board[_CALLBACK] = ctypes.c_void_p.from_buffer(callback).value

        def serve(thread: int) -> None:
            while is_running:
                _serve(space, thread)
                time.sleep(_NAP_SECONDS)

        try:
            for thread in range(1, min(self._threads, self._work * matvecs // _WORK_PER_CALL)):
                self._pool.submit(serve, thread)
            return loop(space, *arguments)
        except InterruptedError:
            # ctypes drops an interrupt that arrives before the callback's first line.
            raise self._error or KeyboardInterrupt from None
        finally:
            is_running = False

    def _answer(self, space: Workspace) -> None:
        """Do what compiled code asks for. No exception can pass through that code."""
        try:
            if space.board[_REQUEST] == _FETCH:
                self.operator.fetch(self.vectors[space.task[1]])
            elif space.board[_REQUEST] == _TOTAL:
                sums = space.sketches if space.task[0] == SKETCH else space.sums[-1]
                sums[:] = self.operator.total(sums)
            else:
                time.sleep(_NAP_SECONDS)
            space.board[_REQUEST] = _DONE
        except BaseException as error:
            self._error = error


@subroutine
def perform(space: Workspace, kind: int, a: int, b: int, c: int) -> None:
    """Do a task on all blocks. What it sums is then in `space.sums[-1]`."""
    board = space.board
    sums = space.sums
    blocks = len(space.sums) - 1
    space.task[0] = kind
    space.task[1] = a
    space.task[2] = b
    space.task[3] = c
    if kind == MULTIPLY and not board[_IS_WHOLE]:
        _ask(board, _FETCH)
    turn = board[_POSTED]
    polls = 0
    atomic_add(board, _POSTED, 1)
    _take_blocks(space, turn, 0)
    while atomic_load(board, _FINISHED) < (turn + 1) * blocks:
        polls += 1
        if polls > _PATIENCE:
            _ask(board, _NAP)
    if kind != PREDICT and (kind != MULTIPLY or c):
        for j in range(WINDOW + 1):
            sums[blocks, j] = 0.0
            for block in range(blocks):
                sums[blocks, j] += sums[block, j]
        if not board[_IS_WHOLE]:
            _ask(board, _TOTAL)


@subroutine
def _ask(board: Array, request: int) -> None:
    board[_REQUEST] = request
    call(board[_CALLBACK])
    if board[_REQUEST] != _DONE:
        raise InterruptedError


@by_address
def _work_on(address: int, space: Workspace, block: int, thread: int) -> None:
    """Do one block of a task."""


@inline
def _take_blocks(space: Workspace, turn: int, thread: int) -> None:
    """Do every block of task number `turn` that is still free, from the thread's own on."""
    board = space.board
    blocks = len(space.sums) - 1
    home = thread * blocks // len(space.scratch)
    for block in range(home, home + blocks):
        place = _CLAIMS + block % blocks
        if atomic_load(board, place) == turn and atomic_advance(board, place, turn):
            _work_on(space.tasks[space.task[0]], space, place - _CLAIMS, thread)
            atomic_add(board, _FINISHED, 1)


@lean_kernel
def _serve(space: Workspace, thread: int) -> None:
    """Help with each task as it is posted, until none has come for a while."""
    seen = 0
    polls = 0
    while polls < _PATIENCE:
        posted = atomic_load(space.board, _POSTED)
        polls += 1
        if posted > seen:
            _take_blocks(space, posted - 1, thread)
            seen = posted
            polls = 0


@lean_kernel
def one_product(space: Workspace) -> None:
    """Set v[1] to L·v[0]."""
    perform(space, MULTIPLY, 0, 1, 0)
