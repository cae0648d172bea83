"""Settings of glibc's malloc. With another C library these functions do nothing."""

import ctypes
import os
import platform

# mallopt's parameter numbers, each with the variable that sets it and its most useful value.
_SETTINGS = {
    -1: ("MALLOC_TRIM_THRESHOLD_", 2**30),
    -3: ("MALLOC_MMAP_THRESHOLD_", 32 * 2**20),
}
_DEFAULT = 128 * 2**10
_library = ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" else None


def recycle_memory(most_bytes: float) -> None:
    """Keep up to this much freed memory for reuse; 0 goes back to how the worker was started.

    Under Dask's nanny every freed array goes back to the kernel, and is faulted in page by page.
    """
    if _library:
        for parameter, (variable, useful) in _SETTINGS.items():
            given = os.environ.get(variable, "")
            original = int(given) if given.isdigit() else _DEFAULT
            _library.mallopt(parameter, max(original, int(min(useful, most_bytes))))


def return_free_memory() -> None:
    if _library:
        _library.malloc_trim(0)
