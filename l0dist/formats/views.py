"""K-space as it should have been stored: moved, regrouped or cleaned, without loading it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from l0dist.formats.lazy import LazyArray, box_shape
from l0dist.mri.pieces import Region, storage_order


class _View(LazyArray):
    def __init__(self, source: Any) -> None:
        self.source, self.shape, self.dtype = source, tuple(source.shape), np.dtype(source.dtype)
        self.storage_order = storage_order(source)
        self.chunks = getattr(source, "chunks", None)


class _Taken(_View):
    def __init__(self, source: Any, axis: int, table: np.ndarray) -> None:
        super().__init__(source)
        self.axis, self.table = axis, table.astype(np.int32)
        self.shape = (*self.shape[:axis], *table.shape, *self.shape[axis + 1 :])
        added = table.ndim - 1
        self.storage_order = tuple(
            new
            for old in self.storage_order
            for new in range(old + added * (old > axis), old + added * (old >= axis) + 1)
        )
        if self.chunks:
            self.chunks = (*self.chunks[:axis], *[1] * added, *self.chunks[axis:])

    def read(self, box: Region) -> np.ndarray:
        end = self.axis + self.table.ndim
        before, wanted, after = box[: self.axis], self.table[box[self.axis : end]], box[end:]
        needed = np.unique(wanted[wanted >= 0])
        if not len(needed):
            return np.zeros(box_shape(box), self.dtype)
        runs = np.split(needed, np.flatnonzero(np.diff(needed) > 1) + 1)
        parts = [self.source[(*before, slice(int(r[0]), int(r[-1]) + 1), *after)] for r in runs]
        values = np.asarray(parts[0]) if len(parts) == 1 else np.concatenate(parts, self.axis)
        return taken(values, self.axis, np.where(wanted < 0, -1, np.searchsorted(needed, wanted)))


def taken(array: Any, axis: int, table: np.ndarray) -> Any:
    """As `numpy.take`, with zeros where the table of indices is negative."""
    if not isinstance(array, np.ndarray):
        return _Taken(array, axis, table)
    values = np.take(array, np.maximum(table, 0), axis)
    values[(*[slice(None)] * axis, table < 0)] = 0
    return values


class _Modulated(_View):
    def __init__(self, source: Any, factors: Mapping[int, np.ndarray]) -> None:
        super().__init__(source)
        self.factors, self.dtype = dict(factors), np.result_type(self.dtype, np.complex64)

    def read(self, box: Region) -> np.ndarray:
        values = np.array(self.source[box], self.dtype)
        for axis, factors in self.factors.items():
            with np.errstate(invalid="ignore"):  # Inf is reported by whoever uses the samples.
                values *= factors[box[axis]].reshape(-1, *[1] * (self.ndim - 1 - axis))
        return values


def modulated(array: Any, factors: Mapping[int, np.ndarray]) -> Any:
    """The array times a factor for each position along some of its axes."""
    return _like(array, _Modulated(array, factors))


class _Thresholded(_View):
    def __init__(self, source: Any, threshold: float) -> None:
        super().__init__(source)
        self.threshold = threshold

    def read(self, box: Region) -> np.ndarray:
        values = np.array(self.source[box])
        values[np.abs(values) < self.threshold] = 0
        return values


def thresholded(array: Any, threshold: float) -> Any:
    """The array with exact zeros in place of magnitudes below the threshold."""
    return _like(array, _Thresholded(array, threshold))


def _like(source: Any, view: LazyArray) -> Any:
    return np.asarray(view) if isinstance(source, np.ndarray) else view
