"""A progress bar and a time limit for long work."""

import math
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

from dqme._support.ranks import current_ranks

_DELAY_SECONDS = 1.0
_NOTEBOOK_DELAY_SECONDS = 20.0
_FORMAT = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"

_Value = TypeVar("_Value")
_deadline: ContextVar[float] = ContextVar("deadline", default=math.inf)


class TimeLimitError(TimeoutError):
    """The time that was allowed has run out."""


@contextmanager
def deadline(seconds: float | None) -> Iterator[None]:
    """Allow the work in the block this many `seconds`, or what an outer block has left."""
    end = math.inf if seconds is None else time.monotonic() + seconds
    token = _deadline.set(min(end, _deadline.get()))
    try:
        yield
    finally:
        _deadline.reset(token)


def agreed(value: _Value) -> _Value:
    """Return the `value` of the first MPI rank. Every rank must call it."""
    return current_ranks().bcast(value)


def is_first_rank() -> bool:
    """Return whether this process is the one that writes files and shows progress."""
    return current_ranks().rank == 0


def check_deadline() -> None:
    """Raise `TimeLimitError` if the deadline has passed."""
    if (end := _deadline.get()) < math.inf and agreed(time.monotonic() >= end):
        raise TimeLimitError("the `time_limit` has run out")


@contextmanager
def progress(total: float, description: str) -> Iterator[Callable[[float], object]]:
    """Yield a function that takes the work done since its last call, and checks the deadline.

    A bar appears only if standard error is a terminal and the work outlasts a second, and is
    erased at the end.

    Args:
        total: The amount of work, in any unit: steps, points or simulated time.
        description: The text before the bar.
    """
    if sys.stderr is None or not sys.stderr.isatty() or not is_first_rank():
        yield lambda amount: check_deadline()
        return
    from tqdm import tqdm

    with tqdm(
        total=total, desc=description, delay=_DELAY_SECONDS, leave=False, bar_format=_FORMAT
    ) as bar:

        def advance(amount: float) -> None:
            # tqdm warns when rounding carries a sum of floats past the total.
            bar.update(min(amount, total - bar.n))
            check_deadline()

        yield advance


@contextmanager
def status(description: str) -> Iterator[Callable[[str], object]]:
    """Yield a function that shows how far a search has come, in a terminal or a notebook.

    On a terminal the line appears after a second, and is erased at the end.
    """
    is_seen = sys.stderr is not None and (sys.stderr.isatty() or "ipykernel" in sys.modules)
    if not is_seen or not is_first_rank():
        yield lambda text: None
        return
    from tqdm import tqdm

    # A notebook cannot erase the line, so there it waits for a search that is truly long.
    delay = _DELAY_SECONDS if sys.stderr.isatty() else _NOTEBOOK_DELAY_SECONDS
    options = {"delay": delay, "leave": False, "mininterval": 0, "miniters": 0}
    with tqdm(bar_format="{desc} [{elapsed}]", **options) as line:

        def show(text: str) -> None:
            line.set_description_str(f"{description}: {text}", refresh=False)
            line.update(0)

        yield show
