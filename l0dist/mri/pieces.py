"""Going through an array that may be larger than memory, in the order in which it is stored."""

import itertools
import math
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np

Region = tuple[slice, ...]

#: Small enough for the processor's cache, so that several passes over a piece cost little more.
PIECE_BYTES = 4 << 20
_LARGEST_CHUNK_BYTES = 64 << 20


def storage_order(array: Any) -> tuple[int, ...]:
    """The array's axes, from the one that varies slowest in storage to the fastest."""
    axes = range(len(array.shape))
    if isinstance(array, np.ndarray):
        return tuple(sorted(axes, key=lambda axis: -abs(array.strides[axis])))
    return tuple(getattr(array, "storage_order", axes))


def piece_shape(
    array: Any, whole: Collection[int] = (), size: int = PIECE_BYTES
) -> tuple[int, ...]:
    """The shape of about `size` bytes that is cheapest to read, with the `whole` axes uncut."""
    room = size // 8
    shape = [n if axis in whole else 1 for axis, n in enumerate(array.shape)]
    chunks = getattr(array, "chunks", None)
    if chunks and all(isinstance(n, int) for n in chunks):
        aligned = [min(max(n, m), k) for n, m, k in zip(shape, chunks, array.shape, strict=True)]
        if 8 * math.prod(aligned) <= _LARGEST_CHUNK_BYTES:
            shape = aligned
    for axis in reversed(storage_order(array)):
        shape[axis] = min(array.shape[axis], shape[axis] * max(1, room // math.prod(shape)))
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
