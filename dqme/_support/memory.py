"""Refusal of jobs that cannot fit in memory."""

import math

from dqme._support.machine import available_memory

__all__ = ["TooLargeError", "available_memory", "require_memory"]

_SMALL = 2**24  # bytes: to read the limits would take longer than such a job


class TooLargeError(ValueError):
    """A job needs more memory than this process may use."""


def require_memory(num_bytes: float, job: str, cure: str) -> None:
    """Raise `TooLargeError`, naming the `job`, its size and the `cure`, unless it fits."""
    if num_bytes >= _SMALL and num_bytes > (available := available_memory()):
        # The 2**n bytes of a large register overflow a float.
        needed = f"{num_bytes / 1e9:.3g}" if num_bytes < 1e300 else _power_of_ten(num_bytes)
        raise TooLargeError(
            f"{job} needs {needed} GB of memory, but {available / 1e9:.3g} GB is free; {cure}"
        )


def _power_of_ten(num_bytes: float) -> str:
    return "over 1e+299" if num_bytes == math.inf else f"about 10^{math.log10(num_bytes) - 9:.0f}"
