"""Checks on the Dask arrays that users pass. None of them computes anything."""

import math
from typing import Any

import dask.array as da
import numpy as np

from l0dist.errors import InputError
from l0dist.operators.base import Shape, floating


def lazy_array(given: Any, name: str) -> da.Array:
    if not isinstance(given, da.Array):
        raise InputError(f"{name} must be a Dask array, not {type(given).__name__}")
    if any(map(math.isnan, given.shape)):
        raise InputError(f"{name} has chunks of unknown size: call its compute_chunk_sizes() first")
    return given.astype(floating(given.dtype))


def shaped(given: Any, name: str, shape: Shape) -> Any:
    """A floating-point NumPy or Dask array of this shape. A flat one is accepted too."""
    if hasattr(given, "__dask_graph__"):
        array: Any = lazy_array(given, name)
    else:
        array = np.asarray(given)
        array = array.astype(floating(array.dtype), copy=False)
    squeezed = tuple(n for n in array.shape if n != 1)
    if squeezed not in (tuple(n for n in shape if n != 1), (math.prod(shape),)):
        raise InputError(f"{name} has shape {array.shape}, but the operator needs shape {shape}")
    return array.reshape(shape)
