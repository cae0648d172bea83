"""The one way in which hot loops are compiled."""

from collections.abc import Callable
from typing import Any

import numba

# Everything in fast-math except the assumption that NaN and Inf never occur.
_FAST_MATH = {"reassoc", "contract", "nsz", "arcp", "afn"}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a serial loop that releases the GIL; Dask supplies the parallelism.

    Numba's cache misses edits to callees in other files, so a kernel calls only its neighbours.
    """
    options: dict[str, Any] = {"nogil": True, "fastmath": _FAST_MATH, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # No folder is writable, so compile in every process.
        return numba.njit(**options)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """A piece of a kernel, compiled into its caller so that constant arguments stay constant."""
    return numba.njit(forceinline=True, fastmath=_FAST_MATH, error_model="numpy", _nrt=False)(
        function
    )
