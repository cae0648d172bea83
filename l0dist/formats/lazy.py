"""Arrays that stay on disk, and walking through any array in pieces of bounded size."""

import math
import operator
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from l0dist.mri.pieces import Region, regions, storage_order

#: Arrays up to this size are simply loaded.
EAGER_BYTES = 64 * 2**20


class LazyArray(ABC):
    """A small, picklable stand-in that reads what is indexed, and keeps no file open."""

    shape: tuple[int, ...]
    dtype: np.dtype
    #: Axis numbers, from the slowest on disk to the fastest.
    storage_order: tuple[int, ...]
    #: Whether it is compressed as one stream, so that a part costs as much as the whole.
    sequential = False

    @abstractmethod
    def read(self, box: Region) -> np.ndarray:
        """A new array that holds a box which is not empty."""

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def nbytes(self) -> int:
        return self.size * self.dtype.itemsize

    def __getitem__(self, key: Any) -> np.ndarray:
        parts = list(key) if isinstance(key, tuple) else [key]
        gap = next((i for i, part in enumerate(parts) if part is Ellipsis), len(parts))
        given = parts[:gap] + parts[gap + 1 :]
        if len(given) > self.ndim:
            raise IndexError(f"too many indices for an array of shape {self.shape}")
        given[gap:gap] = [slice(None)] * (self.ndim - len(given))
        pairs = [_enclose(part, size) for part, size in zip(given, self.shape, strict=True)]
        box = tuple(outer for outer, _ in pairs)
        shape = box_shape(box)
        values = np.empty(shape, self.dtype) if 0 in shape else self.read(box)
        return values[tuple(inner for _, inner in pairs)]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[...], dtype)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(shape={self.shape}, dtype={self.dtype})"


def _enclose(index: Any, size: int) -> tuple[slice, Any]:
    """The run of an axis that an index touches, and the index within that run."""
    if not isinstance(index, slice):
        position = range(size)[operator.index(index)]
        return slice(position, position + 1), 0
    steps = range(size)[index]
    if not steps:
        return slice(0, 0), slice(None)
    low, high = sorted((steps[0], steps[-1]))
    return slice(low, high + 1), slice(None, None, steps.step)


class _Rearranged(LazyArray):
    def __init__(self, source: Any, sources: Sequence[int | None]) -> None:
        self.source, self.sources = source, tuple(sources)
        self.shape = tuple(1 if axis is None else source.shape[axis] for axis in sources)
        self.dtype = np.dtype(source.dtype)
        chunks = getattr(source, "chunks", None)
        self.chunks = chunks and tuple(1 if axis is None else chunks[axis] for axis in sources)
        order = [None, *storage_order(source)]
        self.storage_order = tuple(sorted(range(self.ndim), key=lambda i: order.index(sources[i])))

    def read(self, box: Region) -> np.ndarray:
        wanted = dict(zip(self.sources, box, strict=True))
        key = tuple(wanted.get(axis, slice(0, 1)) for axis in range(len(self.source.shape)))
        return rearranged(np.asarray(self.source[key]), self.sources)


def rearranged(array: Any, sources: Sequence[int | None]) -> Any:
    """A view whose axes are the array's axes `sources`, with one of size 1 for each None.

    Axes that are left out must have size 1.
    """
    if list(sources) == list(range(len(array.shape))):
        return array
    if not isinstance(array, np.ndarray):
        return _Rearranged(array, sources)
    kept = [axis for axis in sources if axis is not None]
    dropped = [axis for axis in range(array.ndim) if axis not in kept]
    shape = [1 if axis is None else array.shape[axis] for axis in sources]
    return array.transpose(kept + dropped).reshape(shape)


def with_rank(array: Any, rank: int) -> Any:
    """A view with trailing axes of size 1 added or removed."""
    return rearranged(array, [axis if axis < len(array.shape) else None for axis in range(rank)])


def long_axes(shape: Sequence[int]) -> list[int]:
    return [axis for axis, size in enumerate(shape) if size > 1]


class RealPairs(LazyArray):
    """Complex numbers kept as a last axis of two real ones."""

    def __init__(self, source: Any) -> None:
        self.source, self.shape = source, tuple(source.shape[:-1])
        self.dtype = np.result_type(source.dtype, np.complex64)
        self.sequential = getattr(source, "sequential", False)
        self.storage_order = tuple(axis for axis in storage_order(source) if axis < self.ndim)

    def read(self, box: Region) -> np.ndarray:
        pairs = self.source[(*box, slice(0, 2))]
        return join_parts(pairs[..., 0], pairs[..., 1])


def join_parts(real: np.ndarray, imaginary: np.ndarray) -> np.ndarray:
    values = np.empty(real.shape, np.result_type(real.dtype, np.complex64))
    values.real, values.imag = real, imaginary
    return values


def box_shape(box: Region) -> tuple[int, ...]:
    return tuple(part.stop - part.start for part in box)


def slabs(shape: Sequence[int], limit: int) -> Iterator[Region]:
    """Boxes of at most `limit` elements which, one after another, cover a shape in C order."""
    steps = []
    for size in reversed(shape):
        steps.append(max(1, min(size, limit)))
        limit //= max(size, 1)
    return regions(shape, steps[::-1])
