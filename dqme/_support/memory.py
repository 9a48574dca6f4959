"""Refusal of jobs that cannot fit in memory."""

from decimal import Decimal
from pathlib import Path

import psutil

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


class TooLargeError(ValueError):
    """A job needs more memory than this machine has free."""


def available_memory() -> int:
    """Return the bytes that this process may still allocate."""
    available = int(psutil.virtual_memory().available)
    for path in _CONTAINER_LIMITS:
        try:
            limit = int(Path(path).read_text())
        except (OSError, ValueError):  # no such limit, or "max"
            continue
        available = min(available, limit - psutil.Process().memory_info().rss)
    return available


def require_memory(num_bytes: float, job: str, cure: str) -> None:
    """Raise `TooLargeError`, naming the `job`, its size and the `cure`, unless it fits."""
    if num_bytes < 2**24:
        return
    available = available_memory()
    if num_bytes > available:
        # Decimal, because 2**n bytes overflows a float on large registers.
        needed = Decimal(int(num_bytes)) / 10**9
        raise TooLargeError(
            f"{job} needs {needed:.3g} GB of memory, but {available / 1e9:.3g} GB is free; {cure}"
        )
