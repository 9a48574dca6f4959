"""MPI ranks that work in step, and fail together.

Before each exchange the ranks compare a flag. A rank that has met an error raises its flag in place
of its next exchange, so the others hear of it and do not wait for ever.
"""

import os
import sys
import time
import traceback
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import TYPE_CHECKING, Any, ParamSpec, TypeAlias, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from dqme._support.machine import available_cores, shared_among

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

Communicator: TypeAlias = "Intracomm | None"
"""An mpi4py communicator, such as `MPI.COMM_WORLD`, or `None` for one process."""

Messages = Sequence[tuple[int, NDArray[Any]]]
"""Contiguous arrays, each with the rank that it goes to or comes from."""

_Value = TypeVar("_Value")
_Arguments = ParamSpec("_Arguments")
_ROUNDING = 1e-10  # by which the numbers of ranks on different processors may differ
_PATIENCE = 2e-4  # seconds for which a rank polls without a pause
_NAP = 2e-5  # seconds
_BANDWIDTH = 1e9  # bytes in a second, at the least
_LONGEST_MESSAGE = 2**30  # entries: Open MPI takes none of 2³¹ or more
# The number of ranks, as MPICH and Intel MPI, Open MPI, and MPICH with `-pmi-port` state it.
_COUNTS = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "MPI_LOCALNRANKS")


class Ranks:
    """The processes that share one job. This class is the one process of a job without MPI.

    Every rank must call the same methods in the same order.

    Attributes:
        rank: The number of this process.
        size: How many there are.
        cores: How many threads this one can run without crowding out the others.
    """

    rank = 0
    size = 1
    cores = sys.maxsize

    def total(self, values: Any) -> Any:
        """Return the sum of a number or an array over the ranks."""
        return values

    def norm(self, vector: NDArray[Any]) -> float:
        """Return the length of a vector of which each rank holds a part."""
        return float(np.sqrt(self.total(np.vdot(vector, vector).real)))

    def collect(self, value: _Value) -> list[_Value]:
        """Return the `value` of every rank."""
        return [value]

    def bcast(self, value: _Value) -> _Value:
        """Return the `value` of the first rank."""
        return value

    def deliver(self, owners: NDArray[Any], *columns: NDArray[Any]) -> list[NDArray[Any]]:
        """Send entry i of each column to the rank `owners[i]`, and return what arrives, by rank."""
        return list(columns)

    def require_same(self, name: str, numbers: NDArray[Any]) -> None:
        """Raise `ValueError` unless the first rank has the same `numbers`, up to rounding."""
        first = self.bcast(numbers)
        if first is not numbers and (
            first.shape != numbers.shape
            or abs(first - numbers).max(initial=0) > _ROUNDING * abs(first).max(initial=0)
        ):
            raise ValueError(
                f"every rank must be given the same {name}, but that of rank 0 differs"
            )

    def swap(self, outgoing: Messages, incoming: Messages) -> None:
        """Send some arrays to other ranks, and fill others with what those send."""

    def funnel(self, arrays: Mapping[str, NDArray[Any]]) -> Iterator[tuple[int, str, NDArray[Any]]]:
        """Yield on the first rank the `arrays` of all, one at a time, with their rank and name."""
        shapes = self.collect({name: (array.shape, array.dtype) for name, array in arrays.items()})
        if self.rank == 0:
            yield from ((0, name, array) for name, array in arrays.items())
        for rank in range(1, self.size):
            for name, shape in shapes[rank].items():
                outgoing = [(0, np.ascontiguousarray(arrays[name]))] if self.rank == rank else []
                incoming = [(rank, np.empty(*shape))] if self.rank == 0 else []
                self.swap(outgoing, incoming)
                yield from ((rank, name, array) for _, array in incoming)

    @contextmanager
    def guard(self) -> Iterator[None]:
        """Raise on all ranks what the block raises on any."""
        yield


ALONE = Ranks()
_current: ContextVar[Ranks] = ContextVar("ranks", default=ALONE)
_open: ContextVar["_MpiRanks | None"] = ContextVar("open", default=None)


class _MpiRanks(Ranks):
    def __init__(self, comm: "Intracomm") -> None:
        from mpi4py import MPI

        # A copy, so that the caller's own messages cannot be taken for ours.
        self._mpi = MPI
        self._comm, copying = comm.Idup()
        self._wait(copying)
        self.given = comm
        self.rank = comm.rank
        self.size = comm.size
        self._announced: BaseException | None = None  # the latest error that all ranks know of
        host = self._comm.Split_type(MPI.COMM_TYPE_SHARED)
        # A launcher may have bound each rank to cores of its own.
        allowed = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else None
        self.cores = max(available_cores() // host.allgather(allowed).count(allowed), 1)
        self.on_host = host.size
        host.Free()

    def close(self) -> None:
        self._comm.Free()

    def _wait(self, *requests: Any, num_bytes: int = 0) -> None:
        """Wait, but not by spinning as MPI does: the rank that is awaited may need this core."""
        # A long message moves only while both sides poll.
        restless = time.monotonic() + _PATIENCE + num_bytes / _BANDWIDTH
        while not self._mpi.Request.Testall(requests):
            if time.monotonic() > restless:
                time.sleep(_NAP)

    def _meet(self, exchange: str, error: BaseException | None = None) -> None:
        """Wait for all ranks, and raise if one of them has failed or wants something else."""
        code = zlib.crc32(exchange.encode())
        flags = np.array([error is not None, code, -code], dtype=np.int64)
        with self._or_abort():
            self._wait(self._comm.Iallreduce(self._mpi.IN_PLACE, flags, self._mpi.MAX))
        if flags[0]:
            reports = self._comm.allgather(None if error is None else _report(error))
            rank, (kind, message) = next((i, r) for i, r in enumerate(reports) if r)
            shared = (
                error
                if error is not None and type(error) is kind
                else kind(f"on rank {rank}: {message}")
            )
        elif flags[1] != -flags[2]:
            shared = RuntimeError("the ranks are out of step: give each the same arguments")
        else:
            return
        self._announced = shared
        if shared is not error:
            raise shared from error

    @contextmanager
    def _exchange(self, exchange: str) -> Iterator[Any]:
        self._meet(exchange)
        with self._or_abort():
            yield self._comm

    @contextmanager
    def _or_abort(self) -> Iterator[None]:
        """End all ranks on an error in the midst of an exchange, where no flag reaches them."""
        try:
            yield
        except BaseException:
            traceback.print_exc()
            self._comm.Abort(1)

    @contextmanager
    def guard(self) -> Iterator[None]:
        try:
            yield
        except BaseException as error:
            cause: BaseException | None = error
            while cause is not None and cause is not self._announced:
                cause = cause.__cause__
            if cause is None:
                self._meet("fail", error)
            raise
        self._meet("finish")

    def total(self, values: Any) -> Any:
        sums = np.array(values, order="C")
        with self._exchange(f"total {sums.shape} {sums.dtype}") as comm:
            self._wait(*(comm.Iallreduce(self._mpi.IN_PLACE, part) for part in pieces(sums)))
        return sums[()]

    def collect(self, value: _Value) -> list[_Value]:
        with self._exchange("collect") as comm:
            return list(comm.allgather(value))

    def bcast(self, value: _Value) -> _Value:
        with self._exchange("bcast") as comm:
            first: _Value = comm.bcast(value)
        return first

    def deliver(self, owners: NDArray[Any], *columns: NDArray[Any]) -> list[NDArray[Any]]:
        order = np.argsort(owners, kind="stable")
        sent = np.bincount(owners, minlength=self.size)
        received = np.empty_like(sent)
        with self._exchange(f"deliver {[column.dtype for column in columns]}") as comm:
            self._wait(comm.Ialltoall(sent, received))
        arrived = [np.empty(received.sum(), column.dtype) for column in columns]
        for column, room in zip(columns, arrived, strict=True):
            self.swap(messages(column[order], sent), messages(room, received))
        return arrived

    def swap(self, outgoing: Messages, incoming: Messages) -> None:
        with self._exchange("swap") as comm:
            # Messages between two ranks arrive in the order in which they were sent.
            requests = [comm.Irecv(p, rank) for rank, array in incoming for p in pieces(array)]
            requests += [comm.Isend(p, rank) for rank, array in outgoing for p in pieces(array)]
            self._wait(*requests, num_bytes=sum(a.nbytes for _, a in (*incoming, *outgoing)))


def pieces(array: NDArray[Any], longest: int = _LONGEST_MESSAGE) -> list[NDArray[Any]]:
    """Return flat views of a contiguous `array`, each short enough for one message."""
    flat = array.reshape(-1, order="A")
    return [flat[start : start + longest] for start in range(0, len(flat), longest)]


def messages(array: NDArray[Any], counts: NDArray[Any]) -> Messages:
    """Return the consecutive parts of `array` that have `counts[rank]` entries, if any."""
    ends = np.cumsum(counts)
    return [(int(r), array[ends[r] - counts[r] : ends[r]]) for r in np.flatnonzero(counts)]


def _report(error: BaseException) -> tuple[type[BaseException], str]:
    """Return a class that every rank can raise with just a message, and the message."""
    kinds = (k for k in type(error).__mro__ if k.__module__.split(".")[0] in ("builtins", "dqme"))
    kind: Any = next(kinds)
    if issubclass(kind, UnicodeError | BaseExceptionGroup):  # these take further arguments
        kind = RuntimeError
    return kind, str(error) if kind is type(error) else f"{type(error).__name__}: {error}"


@contextmanager
def together(comm: Communicator) -> Iterator[Ranks]:
    """Yield the ranks of `comm`. An error that leaves the block on one is raised on all.

    Raises:
        TypeError: If `comm` is not an mpi4py communicator.
    """
    if comm is not None and not (hasattr(comm, "Is_intra") and comm and comm.Is_intra()):
        raise TypeError(
            f"`comm` must be an mpi4py communicator, such as `MPI.COMM_WORLD`, but is {comm!r}"
        )
    if comm is None or comm.size == 1:
        yield ALONE
        return
    # Within another such block, a rank that has failed already would never join a new copy.
    outer = _open.get()
    ranks = outer if outer and outer.given == comm else _MpiRanks(comm)
    token = _open.set(ranks)
    try:
        with shared_among(ranks.on_host), ranks.guard():
            yield ranks
    finally:
        _open.reset(token)
        if ranks is not outer:
            ranks.close()


def collective(verb: Callable[_Arguments, _Value]) -> Callable[_Arguments, _Value]:
    """Make `verb` run `together` on its keyword argument `comm`, as the `current_ranks`."""

    @wraps(verb)
    def run(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Value:
        with together(cast(Communicator, options.get("comm"))) as ranks:
            token = _current.set(ranks)
            try:
                return verb(*arguments, **options)
            finally:
                _current.reset(token)

    return run


def current_ranks() -> Ranks:
    """Return the ranks that share the present call of a `collective` function."""
    return _current.get()


def launched_world() -> Communicator:
    """Return `MPI.COMM_WORLD` if a launcher such as `mpiexec` has started several ranks.

    Raises:
        ImportError: If it has, and mpi4py is missing.
        ValueError: If the launcher belongs to another MPI library, so that each rank is alone.
    """
    launched = _launched_ranks()
    if launched == 1:
        return None
    try:
        from mpi4py import MPI
    except ImportError as error:
        if launched is None:
            return None
        raise ImportError("several ranks need mpi4py: pip install 'dqme[mpi]'") from error
    if MPI.COMM_WORLD.size > 1:
        return MPI.COMM_WORLD
    if launched is None:
        return None
    raise ValueError(
        f"{launched} ranks were launched, but each finds itself alone: use the `mpiexec` of "
        "the MPI library that mpi4py loads"
    )


def _launched_ranks() -> int | None:
    """Return how many ranks the environment shows at the least, or `None` if only MPI can tell."""

    def count(name: str) -> int:
        text = os.environ.get(name, "")
        return int(text) if text.isdecimal() else 0

    # The shell of `srun --pty` is one process with the variables of all tasks, and MPI would wait
    # for the others. A launcher that is called from it gives its ranks no terminal to read.
    if "SLURM_PTY_PORT" in os.environ and os.isatty(0):
        return 1
    if stated := next(filter(None, map(count, _COUNTS)), 0):
        is_per_host = "PMI_PORT" in os.environ and "PMI_SIZE" not in os.environ
        return None if stated == 1 and is_per_host else stated
    if (tasks := count("SLURM_STEP_NUM_TASKS")) > 1:  # these need not be ranks of MPI
        return tasks if "PMIX_RANK" in os.environ else None
    return None if "PMI_PORT" in os.environ else 1
