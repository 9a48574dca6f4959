"""The memory and the cores that this process may really use.

A container or a batch job sees the whole machine, but is held to the limits of its control group
and of every group above that one.
"""

import math
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

import psutil

# The files of the limit and of the usage, and the prefix in `memory.stat`, in versions 2 and 1.
_MEMORY_FILES = (
    ("memory.max", "memory.current", ""),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
)
# What reading a limit raises where there is none: the file is missing, or says "max".
_NO_LIMIT = (OSError, ValueError, KeyError)
_processes: ContextVar[int] = ContextVar("processes", default=1)


def available_memory(root: str = "/") -> int:
    """Return the bytes that this process may still allocate, by the files under `root`."""
    free = int(psutil.virtual_memory().available)
    shared = min([free, *_room_in_groups(root)]) // _processes.get()
    return max(0, min([shared, *_room_under_ulimits()]))


@contextmanager
def shared_among(processes: int) -> Iterator[None]:
    """Within the block, count on only one part of the memory for each of so many `processes`."""
    token = _processes.set(processes)
    try:
        yield
    finally:
        _processes.reset(token)


def available_cores(root: str = "/") -> int:
    """Return how many threads can run at once, given the affinity and any CPU quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min([cores or 1, *(math.ceil(quota) for quota in _cpu_quotas(root) if quota > 0)])


def _groups(controller: str, root: str) -> Iterator[Path]:
    """Yield the folders of the process's control groups and of their ancestors."""
    try:
        lines = Path(root, "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, group = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            top = Path(root, "sys/fs/cgroup", controllers and controller)
            inside = Path(group.lstrip("/"))
            yield from (top / folder for folder in (inside, *inside.parents))


def _room_in_groups(root: str) -> Iterator[int]:
    for folder in _groups("memory", root):
        for limit_file, usage_file, prefix in _MEMORY_FILES:
            with suppress(*_NO_LIMIT):
                limit = int((folder / limit_file).read_text())
                used = psutil.Process().memory_info().rss
                with suppress(*_NO_LIMIT):  # cached files count as used, but give way
                    words = (folder / "memory.stat").read_text().split()
                    stat = dict(zip(words[::2], map(int, words[1::2]), strict=True))
                    cached = stat[f"{prefix}active_file"] + stat[f"{prefix}inactive_file"]
                    used = int((folder / usage_file).read_text()) - cached
                yield limit - used


def _room_under_ulimits() -> Iterator[int]:
    if sys.platform == "linux":  # other systems do not enforce them
        import resource

        used = psutil.Process().memory_info()
        for kind, size in ((resource.RLIMIT_AS, used.vms), (resource.RLIMIT_DATA, used.data)):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                yield limit - size


def _cpu_quotas(root: str) -> Iterator[float]:
    for folder in _groups("cpu", root):
        for files in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(*_NO_LIMIT):
                quota, period = " ".join((folder / name).read_text() for name in files).split()
                yield int(quota) / int(period)
