"""The CPU and memory limits of this process, under `taskset`, a container or Slurm."""

import contextlib
import os
import resource
from collections.abc import Iterator
from pathlib import Path

import psutil

_CGROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def cpus() -> int:
    """The CPUs that this process may use, as `taskset`, `srun -c` and a container limit them."""
    import joblib

    return joblib.cpu_count()


def memory_limit() -> int | None:
    """The bytes that a container or a Slurm job allows, if that is less than the machine has."""
    limits = [*_cgroup_limits(), _slurm_limit()]
    return min((n for n in limits if 0 < n < psutil.virtual_memory().total), default=None)


def memory_bytes() -> int:
    """The memory that this process may use: its limit, or else the machine's total."""
    return memory_limit() or psutil.virtual_memory().total


@contextlib.contextmanager
def memory_capped() -> Iterator[None]:
    """Within the block, an allocation fails that would leave the machine almost no memory."""
    before, process = resource.getrlimit(resource.RLIMIT_DATA), psutil.Process().memory_info()
    free = min(psutil.virtual_memory().available, memory_bytes() - process.rss)
    cap = getattr(process, "data", process.vms) + max(2**30, free - memory_bytes() // 10)
    if before[0] == resource.RLIM_INFINITY:
        resource.setrlimit(resource.RLIMIT_DATA, (cap, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_DATA, before)


def _cgroup_limits() -> Iterator[int]:
    """The memory limits of this process's control group and its parents, in cgroup v2 and v1."""
    lines = _MEMBERSHIP.read_text().splitlines() if _MEMBERSHIP.exists() else []
    files = {"": "memory.max", "memory": "memory.limit_in_bytes"}
    for _, controller, path in (line.split(":", 2) for line in lines):
        group = Path(path.lstrip("/"))
        for folder in [group, *group.parents] if controller in files else []:
            with contextlib.suppress(OSError, ValueError):  # no such file, or "max"
                yield int((_CGROUPS / controller / folder / files[controller]).read_text())


def _slurm_limit() -> int:
    """The Slurm job's memory in bytes, or 0. Not every Slurm enforces it through a cgroup."""
    per_node, per_cpu, count = (
        int(value) if (value := os.environ.get(f"SLURM_{name}", "")).isdecimal() else 0
        for name in ("MEM_PER_NODE", "MEM_PER_CPU", "CPUS_ON_NODE")
    )
    return 2**20 * (per_node or per_cpu * (count or cpus()))
