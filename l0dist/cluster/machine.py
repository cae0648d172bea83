"""Cores and memory: what this machine has, and how sizes are written. None of it imports Dask."""

import math
import os
import re
import resource
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from l0dist.errors import InputError

#: A process that has loaded NumPy, SciPy, Numba, Dask and zarr, and holds no data.
IDLE_BYTES = 210_000_000
_PREFIXES = " kmgt"
_CGROUPS, _MEMBERSHIPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def default_workers() -> int:
    """One for each core that this process may use."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    shares = [math.ceil(limit[0] / limit[1]) for limit in _cgroup_limits("cpu.max")]
    return min([cores or 1, *shares])


def machine_memory() -> int:
    """The bytes that this process may use: the machine's, or its container's or batch job's."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    limits += [limit for limit in resource.getrlimit(resource.RLIMIT_RSS) if limit > 0]
    for name in ("memory.max", "memory.limit_in_bytes"):
        limits += [limit[0] for limit in _cgroup_limits(name)]
    return min(limits)


def _cgroup_limits(name: str) -> Iterator[list[int]]:
    """The numbers in this file, for each of our control groups and all those above them."""
    memberships = ["::/", ":memory:/"]
    with suppress(OSError):
        memberships += _MEMBERSHIPS.read_text().splitlines()
    for _, controller, path in (line.split(":", 2) for line in memberships):
        group = Path(path.lstrip("/"))
        for folder in (group, *group.parents):
            with suppress(OSError, ValueError):  # "max" means that it has no limit.
                yield [
                    int(word)
                    for word in (_CGROUPS / controller / folder / name).read_text().split()
                ]


def parse_memory(size: str | float | None) -> int | None:
    """Bytes, from a number or from text such as 700MB or 1.5GiB."""
    if size is None:
        return None
    found = re.fullmatch(r"(\d*\.?\d+(?:e\+?\d\d?)?) *([kmgt]?)(i?)b?", str(size).strip().lower())
    if not found or float(found[1]) == 0:
        raise InputError(f"the memory limit must be a size such as 700MB or 2GiB, not {size!r}")
    return math.ceil(
        float(found[1]) * (1024 if found[3] else 1000) ** _PREFIXES.index(found[2] or " ")
    )


def format_memory(size: float) -> str:
    """Rounded up, so that a figure reported as needed is enough."""
    if size > 999e6:
        return f"{math.ceil(size / 1e8) / 10:g} GB"
    return f"{math.ceil(size / 1e6)} MB"
