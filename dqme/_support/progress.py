"""A progress bar for long work."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_DELAY_SECONDS = 1.0
_FORMAT = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"


@contextmanager
def progress(total: float, description: str) -> Iterator[Callable[[float], object]]:
    """Yield a function that takes the amount of work done since its last call.

    A bar appears only if standard error is a terminal and the work outlasts a second, and is
    erased at the end.

    Args:
        total: The amount of work, in any unit: steps, points or simulated time.
        description: The text before the bar.
    """
    if sys.stderr is None or not sys.stderr.isatty():
        yield lambda amount: None
        return
    from tqdm import tqdm

    with tqdm(
        total=total, desc=description, delay=_DELAY_SECONDS, leave=False, bar_format=_FORMAT
    ) as bar:
        # tqdm warns when rounding carries a sum of floats past the total.
        yield lambda amount: bar.update(min(amount, total - bar.n))
