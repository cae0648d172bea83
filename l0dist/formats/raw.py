"""Uncompressed arrays in a file, as in .cfl, .npy and .nii: reading boxes and streaming out."""

import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from l0dist.errors import InputError
from l0dist.formats.contents import blaming
from l0dist.formats.lazy import LazyArray, box_shape, long_axes, rearranged, slabs
from l0dist.mri.pieces import Region

#: The most that is held in order to pick scattered elements out of it.
_WINDOW_BYTES = 8 * 2**20
#: Reading across a gap of up to this size is quicker than another system call.
_GAP_BYTES = 32 * 2**10
_FEW_ELEMENTS = 2**17
#: How much of an image is held while it is written.
SLAB_BYTES = 96 * 2**20


class RawArray(LazyArray):
    """Read with plain reads: the pages of a memory map would count against a worker's limit."""

    def __init__(
        self, path: Path, shape: Sequence[int], dtype: Any, offset: int = 0, fortran: bool = False
    ) -> None:
        self.path, self.offset, self.stored = path.absolute(), offset, np.dtype(dtype)
        self.shape, self.dtype = tuple(shape), self.stored.newbyteorder("=")
        self.storage_order = tuple(range(self.ndim))[:: -1 if fortran else 1]

    def read(self, box: Region) -> np.ndarray:
        with blaming(self.path), self.path.open("rb") as file:
            if hasattr(os, "posix_fadvise") and math.prod(box_shape(box)) < _FEW_ELEMENTS:
                # Reading ahead of each of a thin box's runs would fetch most of the file.
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_RANDOM)
            return self.read_from(file, box)

    def read_from(self, file: Any, box: Region) -> np.ndarray:
        """Read a box from an open file, seeking only forwards."""
        order = self.storage_order
        sizes = [self.shape[axis] for axis in order]
        strides = [self.dtype.itemsize * math.prod(sizes[i + 1 :]) for i in range(self.ndim)]
        box = tuple(box[axis] for axis in order)
        first = sum(part.start * stride for part, stride in zip(box, strides, strict=True))
        values = np.empty(box_shape(box), self.stored)
        self._fill(file, values, self.offset + first, strides)
        return values.astype(self.dtype, copy=False).transpose(order)

    def _fill(self, file: Any, out: np.ndarray, start: int, strides: list[int]) -> None:
        steps = [(size - 1) * stride for size, stride in zip(out.shape, strides, strict=True)]
        span = sum(steps) + out.itemsize
        if span == out.nbytes:
            self._read_run(file, out.reshape(-1).view(np.uint8), start)
            return
        axis = long_axes(out.shape)[0]
        gap = strides[axis] - (span - steps[axis])
        if span <= _WINDOW_BYTES and gap <= _GAP_BYTES:
            window = np.empty(span, np.uint8)
            self._read_run(file, window, start)
            out[...] = np.ndarray(out.shape, out.dtype, window, strides=strides)
            return
        count = 1 if gap > _GAP_BYTES else max(1, _WINDOW_BYTES // strides[axis])
        for index in range(0, out.shape[axis], count):
            part = out[(slice(None),) * axis + (slice(index, index + count),)]
            self._fill(file, part, start + index * strides[axis], strides)

    def _read_run(self, file: Any, out: np.ndarray, start: int) -> None:
        file.seek(start)
        if file.readinto(out.data) != out.size:
            raise InputError("the file is truncated: it ends before its data does")


def write_raw(file: Any, array: Any, dtype: Any, fortran: bool = False) -> None:
    """Append an array to an open file, a slab at a time. A real dtype takes the magnitude."""
    if fortran:
        array = rearranged(array, range(len(array.shape))[::-1])
    magnitude = np.dtype(array.dtype).kind == "c" and np.dtype(dtype).kind != "c"
    itemsize = np.dtype(array.dtype).itemsize
    for box in slabs(array.shape, SLAB_BYTES // itemsize):
        slab = np.asarray(array[box])
        for inner in slabs(slab.shape, _WINDOW_BYTES // itemsize):
            piece = np.abs(slab[inner]) if magnitude else slab[inner]
            file.write(np.ascontiguousarray(piece, dtype).reshape(-1).view(np.uint8).data)
        del slab  # Or two slabs would be held while the next is read.
