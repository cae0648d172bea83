"""The one way in which hot loops are compiled."""

from collections.abc import Callable
from typing import Any

import numba

# Everything in fast-math except the assumption that NaN and Inf never occur.
_FAST_MATH = {"reassoc", "contract", "nsz", "arcp", "afn"}
_OPTIONS: dict[str, Any] = {"nogil": True, "fastmath": _FAST_MATH, "error_model": "numpy"}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a serial loop that releases the GIL; Dask supplies the parallelism.

    Numba's cache misses edits to callees in other files, so a kernel calls only its neighbours.
    """
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # No folder is writable, so compile in every process.
        return numba.njit(**_OPTIONS)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """A piece of a kernel, compiled into its caller so that constant arguments stay constant."""
    # These allocate nothing, and so need not count references to the slices that they take.
    options: dict[str, Any] = {"forceinline": True, "_nrt": False}
    return numba.njit(**_OPTIONS, **options)(function)
