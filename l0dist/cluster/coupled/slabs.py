"""How an array is cut into slabs along one axis, and which pieces of them make up a window."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from l0dist.operators.base import Shape
from l0dist.operators.wavelet_filters import HAAR

Region = tuple[slice, ...]

# A slab this large stays near the cache through a chain of fused steps, its temporaries are
# recycled by malloc, and Python's cost for each step is still negligible.
SLAB_BYTES = 8 * 2**20


def along(axis: int, start: int, stop: int) -> Region:
    return (*[slice(None)] * axis, slice(start, stop))


class Piece(NamedTuple):
    slab: int
    region: Region


@dataclass(frozen=True)
class Layout:
    """Slabs of `rows` rows along `axis`; the last may be shorter."""

    shape: Shape
    axis: int
    rows: int

    @property
    def length(self) -> int:
        return self.shape[self.axis]

    @property
    def count(self) -> int:
        return -(-self.length // self.rows)

    @property
    def spans(self) -> list[tuple[int, int]]:
        return [self.span(slab) for slab in range(self.count)]

    @property
    def chunks(self) -> tuple[tuple[int, ...], ...]:
        """The same cut, as Dask writes it."""
        rows = tuple(stop - start for start, stop in self.spans)
        return tuple(rows if a == self.axis else (size,) for a, size in enumerate(self.shape))

    def span(self, slab: int) -> tuple[int, int]:
        return slab * self.rows, min((slab + 1) * self.rows, self.length)

    def region(self, slab: int) -> Region:
        return along(self.axis, *self.span(slab))

    def slab_shape(self, slab: int) -> Shape:
        start, stop = self.span(slab)
        return (*self.shape[: self.axis], stop - start, *self.shape[self.axis + 1 :])

    def thickened(self, rows: int, itemsize: int, threads: int) -> "Layout":
        """With up to `rows` rows a slab, as far as memory and an even load on the threads allow."""
        affordable = 2 * SLAB_BYTES * self.length // (itemsize * math.prod(self.shape))
        rows = min(rows, affordable)
        if rows < 2 * self.rows:
            return self
        count = min(self.count, threads * math.ceil(self.length / rows / threads))
        return self if count == self.count else replace(self, rows=math.ceil(self.length / count))

    def runs(self, slab: int) -> Iterator[tuple[int, Region]]:
        """The parts of a slab that are contiguous in the whole array, each with its flat index."""
        row = math.prod(self.shape[self.axis + 1 :])
        for number, leading in enumerate(np.ndindex(self.shape[: self.axis])):
            first = (number * self.length + slab * self.rows) * row
            yield first, tuple(slice(index, index + 1) for index in leading)

    def pieces(self, axis: int, start: int, stop: int, period: int) -> list[Piece]:
        """What to join, along the split axis, to get rows `start` to `stop` of `axis`.

        Along the split axis itself, row numbers are taken modulo `period`.
        """
        if axis != self.axis:
            return [Piece(slab, along(axis, start, stop)) for slab in range(self.count)]
        pieces = []
        while start < stop:
            slab, offset = divmod(start % period, self.rows)
            rows = min(stop - start, self.rows - offset, period - start % period)
            pieces.append(Piece(slab, along(axis, offset, offset + rows)))
            start += rows
        return pieces


@dataclass(frozen=True)
class Chunking:
    """The rule that cuts every vector of a problem, so that equal lengths are cut alike."""

    slabs: int
    #: Slabs start at multiples of this power of two where they are long enough (for wavelets).
    alignment: int = 1

    @classmethod
    def choose(
        cls, largest_bytes: int, length: int, threads: int, alignment: int = 1
    ) -> "Chunking":
        """The same number of slabs for each lane, small, but aligned if that is at all sensible."""
        each = math.ceil(largest_bytes / SLAB_BYTES / threads)
        aligned = max(1, length // alignment // threads)
        return cls(threads * (min(each, aligned) if each <= 8 * aligned else each), alignment)

    def layout(self, shape: Shape, axis: int) -> Layout:
        rows = math.ceil(shape[axis] / self.slabs)
        unit = min(self.alignment, 1 << (rows.bit_length() - 1))
        return Layout(tuple(shape), axis, unit * math.ceil(rows / unit))


def wavelet_alignment(name: str, levels: int) -> int:
    """Haar needs no halos on slabs aligned this far. Other wavelets need them in any case."""
    return 2 ** (levels if name in HAAR else min(levels, 2))


def first_long_axis(shape: Shape, slabs: int) -> int:
    """The axis along which to split an array when nothing else decides."""
    return next(axis for axis, size in enumerate(shape) if size >= min(slabs, 8, max(shape)))


def owner(slab: int, slabs: int, threads: int) -> int:
    """The thread that keeps a slab. Neighbours share one, so most halos cross no network."""
    return slab * threads // slabs
