"""Going through an array that may be larger than memory, in the order in which it is stored."""

import itertools
import math
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np

Region = tuple[slice, ...]

#: Small enough for the processor's cache, so that several passes over a piece cost little more.
PIECE_BYTES = 4 << 20
_LARGEST_PIECE_BYTES = 64 << 20


def storage_order(array: Any) -> tuple[int, ...]:
    """The array's axes, from the one that varies slowest in storage to the fastest."""
    axes = range(len(array.shape))
    if isinstance(array, np.ndarray):
        return tuple(sorted(axes, key=lambda axis: -abs(array.strides[axis])))
    return tuple(getattr(array, "storage_order", axes))


def piece_shape(
    array: Any, whole: Collection[int] = (), size: int = PIECE_BYTES, unit: Sequence[int] = ()
) -> tuple[int, ...]:
    """The shape of about `size` bytes that is cheapest to read, with the `whole` axes uncut.

    It is a multiple of `unit`, or without that of the array's own chunks where they allow it.
    """

    def uncut(shape: Sequence[int]) -> list[int]:
        pairs = enumerate(zip(shape, array.shape, strict=True))
        return [full if axis in whole else min(n, full) for axis, (n, full) in pairs]

    shape = uncut(unit or [1] * len(array.shape))
    chunks = getattr(array, "chunksize", None) or getattr(array, "chunks", None)  # Dask's, or not.
    if chunks and not unit:
        if 8 * math.prod(uncut(chunks)) <= _LARGEST_PIECE_BYTES:
            shape = uncut(chunks)
        else:  # Chunks must be read more than once; as few times as can be.
            size = _LARGEST_PIECE_BYTES // 2
    for axis in reversed(storage_order(array)):
        shape[axis] = min(array.shape[axis], shape[axis] * max(1, size // 8 // math.prod(shape)))
    return tuple(shape)


def regions(shape: Sequence[int], piece: Sequence[int]) -> Iterator[Region]:
    cuts = (
        [slice(start, min(start + step, size)) for start in range(0, size, step)]
        for size, step in zip(shape, piece, strict=True)
    )
    return itertools.product(*cuts)


def broadcast_region(region: Region, shape: Sequence[int]) -> Region:
    """The part of an array that serves `region`, given that its axes of size 1 serve all."""
    return tuple(slice(0, 1) if n == 1 else part for part, n in zip(region, shape, strict=False))


def read_complex(array: Any, region: Region) -> np.ndarray:
    """A region in single precision. What is too large for that becomes Inf."""
    with np.errstate(over="ignore"):
        return np.asarray(array[region]).astype(np.complex64, copy=False)
