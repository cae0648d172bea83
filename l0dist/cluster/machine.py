"""Cores and memory: what this machine has, and how sizes are written. None of it imports Dask."""

import math
import os
import re
from contextlib import suppress
from pathlib import Path

from l0dist.errors import InputError

#: A process that has loaded NumPy, SciPy, Numba, Dask and zarr, and holds no data.
IDLE_BYTES = 210_000_000
_PREFIXES = " kmgt"


def default_workers() -> int:
    """One for each core that this process may use."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    with suppress(OSError, ValueError):  # A container's share; "max" means that it has none.
        quota, period = map(int, Path("/sys/fs/cgroup/cpu.max").read_text().split())
        return min(cores or 1, math.ceil(quota / period))
    return cores or 1


def machine_memory() -> int:
    total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    for limit in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            total = min(total, int(Path("/sys/fs/cgroup", limit).read_text()))
    return total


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
