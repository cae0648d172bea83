"""Settings of glibc's malloc. With another C library they do nothing."""

import ctypes
import os
import platform
import weakref
from typing import ClassVar

# mallopt's parameter numbers, each with the variable that sets it and its most useful value.
_SETTINGS = {
    -1: ("MALLOC_TRIM_THRESHOLD_", 2**30),
    -3: ("MALLOC_MMAP_THRESHOLD_", 32 * 2**20),
}
_DEFAULT = 128 * 2**10
_library = ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" else None


class Recycling:
    """While one exists, this process keeps freed memory for reuse.

    Under Dask's nanny every freed array goes back to the kernel, and is faulted in page by page.
    As a task's result, it lasts until the solve ends, its driver dies, or Dask spills it.
    """

    active: ClassVar[weakref.WeakSet["Recycling"]] = weakref.WeakSet()

    def __init__(self, most_bytes: float) -> None:
        self.active.add(self)
        _keep(most_bytes)
        weakref.finalize(self, _restore)


def return_free_memory() -> None:
    if _library:
        _library.malloc_trim(0)


def _keep(most_bytes: float) -> None:
    if _library:
        for parameter, (variable, useful) in _SETTINGS.items():
            given = os.environ.get(variable, "")
            original = int(given) if given.isdigit() else _DEFAULT
            _library.mallopt(parameter, max(original, int(min(useful, most_bytes))))


def _restore() -> None:
    if not list(Recycling.active):
        _keep(0)
        return_free_memory()
