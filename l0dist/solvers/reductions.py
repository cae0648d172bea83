"""Requests for a few numbers about vectors, each split into a part for a block and a combination.

Both implementations of the vector-space interface run these same definitions.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from l0dist.operators.base import Vector
from l0dist.operators.compiled import kernel


class Reduction(NamedTuple):
    #: Gets the flat index of a block's first entry, then that block of each argument.
    partial: Callable[..., Any]
    #: Gets the partial results in the order of their blocks.
    combine: Callable[[list[Any]], Any]
    arguments: tuple[Any, ...]
    #: If not, a block need not be a contiguous run of the flattened vector.
    uses_indices: bool = False


def dot(a: Vector, b: Vector) -> Reduction:
    """Re⟨a, b⟩, summed in double precision."""
    return Reduction(_block_dot, sum, (a, b))


def norm(a: Vector) -> Reduction:
    return Reduction(_block_dot, lambda parts: math.sqrt(sum(parts)), (a, a))


def total(a: Vector) -> Reduction:
    """The sum of real entries, in double precision."""
    return Reduction(_block_total, sum, (a,))


def count(a: Vector) -> Reduction:
    """The number of entries that are not zero."""
    return Reduction(_block_count, sum, (a,))


def maximum(a: Vector) -> Reduction:
    return Reduction(_block_maximum, lambda parts: float(np.max(parts)), (a,))


def argmin(a: Vector) -> Reduction:
    """The index and value of the smallest entry."""
    return Reduction(_block_argmin, lambda parts: min(parts, key=lambda part: part[1]), (a,), True)


def take(a: Vector, indices: Any) -> Reduction:
    """A few entries, as a NumPy array."""
    wanted = np.asarray(indices, np.int64).reshape(-1)
    return Reduction(partial(_block_take, wanted), sum, (a,), uses_indices=True)


def nonzero(a: Vector) -> Reduction:
    """The indices of the entries that are not zero; ask only when they are few."""
    return Reduction(_block_nonzero, np.concatenate, (a,), True)


# These are named, since a lambda's code would be pickled again for every round trip.
def _block_total(_: int, block: np.ndarray) -> float:
    return float(np.sum(block, dtype=np.float64))


def _block_count(_: int, block: np.ndarray) -> int:
    return int(np.count_nonzero(block))


def _block_maximum(_: int, block: np.ndarray) -> np.number:
    return block.max()


def _block_nonzero(first: int, block: np.ndarray) -> np.ndarray:
    return first + np.flatnonzero(block)


def _block_dot(_: int, a: np.ndarray, b: np.ndarray) -> float:
    dtype = np.result_type(a, b, np.float32)
    a, b = (np.ascontiguousarray(v, dtype).reshape(-1).view(np.finfo(dtype).dtype) for v in (a, b))
    return _sum_of_products(a, b)


@kernel
def _sum_of_products(a: np.ndarray, b: np.ndarray) -> float:
    # BLAS would sum single precision in single precision, where squares overflow at 1e19.
    result = 0.0
    for index in range(a.size):
        result += float(a[index]) * np.float64(b[index])
    return result


def _block_argmin(first: int, block: np.ndarray) -> tuple[int, float]:
    index = int(np.argmin(block))
    return first + index, float(block.flat[index])


def _block_take(wanted: np.ndarray, first: int, block: np.ndarray) -> np.ndarray:
    mine = (wanted >= first) & (wanted < first + block.size)
    values = np.zeros(wanted.size, block.dtype)
    values[mine] = block.reshape(-1)[wanted[mine] - first]
    return values
