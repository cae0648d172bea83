"""The one way in which hot loops are compiled."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

# Everything in fast-math except the assumption that NaN and Inf never occur.
_FAST_MATH = {"reassoc", "contract", "nsz", "arcp", "afn"}
_OPTIONS: dict[str, Any] = {"nogil": True, "fastmath": _FAST_MATH, "error_model": "numpy"}


class _OptionalCache(FunctionCache):
    """Numba's cache on disk, whose faults cost only time. Its own raises at a kernel's call."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            # Numba's own first loads all its compiler and SciPy: a fifth of a cold slice's time.
            rtsys.initialize(target_context)
            return self._load_overload(sig, target_context)
        except Exception:  # A damaged pickle can raise anything.
            with suppress(OSError):
                self.flush()  # An empty index, to which the kernel can be saved again.
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except Exception:
            # The index is written first, and must not name a file that holds older code.
            with suppress(OSError):
                self.flush()


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a serial loop that releases the GIL; Dask supplies the parallelism.

    Numba's cache misses edits to callees in other files, so a kernel calls only its neighbours.
    """
    compiled = numba.njit(**_OPTIONS)(function)
    with suppress(RuntimeError, OSError):  # No folder is writable, so compile in every process.
        compiled._cache = _OptionalCache(function)  # All that `cache=True` does.
    return compiled


def inlined(function: Callable[..., Any]) -> Any:
    """A piece of a kernel, compiled into its caller so that constant arguments stay constant."""
    # These allocate nothing, and so need not count references to the slices that they take.
    options: dict[str, Any] = {"forceinline": True, "_nrt": False}
    return numba.njit(**_OPTIONS, **options)(function)
