import os
import subprocess
import sys

import pytest

from dqme._support import machine
from dqme._support.memory import TooLargeError, require_memory

MB = 10**6


@pytest.fixture
def groups(tmp_path, monkeypatch):
    def make(membership, files):
        inside = {f"sys/fs/cgroup/{name}": content for name, content in files.items()}
        for name, content in {"proc/self/cgroup": membership, **inside}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{content}\n")
        return machine.available_memory(tmp_path), machine.available_cores(tmp_path)

    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: range(64), raising=False)
    return make


def test_the_limits_of_a_slurm_job_hold_for_its_steps(groups):
    files = {
        "slurm/job/step/memory.max": "max",
        "slurm/job/step/cpu.max": "max 100000",
        "slurm/job/memory.max": 500 * MB,
        "slurm/job/memory.current": 400 * MB,
        "slurm/job/memory.stat": f"anon 9\nactive_file {50 * MB}\ninactive_file {100 * MB}",
        "slurm/cpu.max": "250000 100000",
    }
    assert groups("0::/slurm/job/step", files) == (250 * MB, 3)


def test_the_first_version_of_control_groups(groups):
    files = {
        "memory/job/memory.limit_in_bytes": 500 * MB,
        "memory/job/memory.usage_in_bytes": 400 * MB,
        "memory/job/memory.stat": f"total_active_file 0\ntotal_inactive_file {100 * MB}",
        "cpu/cpu.cfs_quota_us": -1,
        "cpu/cpu.cfs_period_us": 100000,
        "cpu/job/cpu.cfs_quota_us": 50000,
        "cpu/job/cpu.cfs_period_us": 100000,
    }
    assert groups("4:memory:/job/step\n2:cpu,cpuacct:/job\n0::/", files) == (200 * MB, 1)


def test_without_control_groups_the_affinity_counts(groups, tmp_path):
    assert machine.available_cores(tmp_path) == 64


def test_a_refusal_gives_both_sizes():
    with pytest.raises(TooLargeError, match=r"this needs 3e\+06 GB of memory, but .* GB is free"):
        require_memory(3e15, "this", "do less")


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces them")
@pytest.mark.parametrize("kind", ["RLIMIT_AS", "RLIMIT_DATA"])
def test_the_room_under_a_ulimit_can_be_allocated(kind):
    code = f"""
import mmap, resource
from dqme._support.machine import available_memory
resource.setrlimit(resource.{kind}, ({400 * MB}, {400 * MB}))
print(room := available_memory())
mmap.mmap(-1, room - {5 * MB}, flags=mmap.MAP_PRIVATE)
"""
    assert 200 * MB < int(subprocess.check_output([sys.executable, "-c", code])) < 400 * MB


@pytest.mark.parametrize("size", [2**5000, float("inf")], ids=["integer", "infinity"])
def test_sizes_beyond_a_float_are_named(size):
    with pytest.raises(TooLargeError, match=r"needs (about 10\^1496|over 1e\+299) GB"):
        require_memory(size, "this", "do less")
