"""K-space as an array whose lines are acquisitions."""

import math
from typing import Any

import numpy as np

from l0dist.formats import lazy
from l0dist.formats.acquisitions.records import Records, samples_of
from l0dist.formats.acquisitions.table import REVERSED, has
from l0dist.formats.contents import check_declared
from l0dist.mri.pieces import Region

#: A readout's kept samples, their direction, and the columns that they fill.
_SPAN = np.dtype([(name, "i4") for name in ("samples", "skip", "reversed", "start", "stop")])


class Readouts(lazy.LazyArray):
    """(*counters, coil, *lines, column). Readouts that fall on the same place are averaged."""

    def __init__(
        self,
        records: Records,
        heads: np.ndarray,
        places: dict[str, np.ndarray],
        sizes: dict[str, int],
        first_columns: np.ndarray,
        factors: np.ndarray | None = None,
    ) -> None:
        """`places` has each readout's index along every axis but the coil axis and the last.

        Each readout is multiplied by its number in `factors`.
        """
        self.records, self.factors = records, factors
        self.shape, self.dtype = tuple(map(int, sizes.values())), np.dtype(np.complex64)
        check_declared("the header", self.shape, 8, records.stored_bytes // 25)
        self.coil_axis = list(sizes).index("coil")
        outer = [axis for axis in range(self.ndim - 1) if axis != self.coil_axis]
        self.storage_order = (*outer, self.coil_axis, self.ndim - 1)
        self.rows = heads["row"].copy()
        self.places = np.stack([places[name] for name in sizes if name in places]).astype(np.int32)
        self.spans, self.span_numbers = _spans(heads, first_columns)

    def loaded_if_small(self) -> Any:
        return self[...] if self.nbytes <= lazy.EAGER_BYTES else self

    def read(self, box: Region) -> np.ndarray:
        *outer, coils, columns = (box[axis] for axis in self.storage_order)
        chosen, lines = self._lines_in(tuple(outer))
        shape = lazy.box_shape((*outer, coils, columns))
        values = np.zeros((math.prod(shape[:-2]), *shape[-2:]), np.complex64)
        repeated = len(np.unique(lines)) < len(lines)
        for at, batch in self.records.batches(self.rows[chosen]):
            numbers = self.span_numbers[chosen[at]]
            for number in np.unique(numbers):
                alike = numbers == number
                part, target = self._cut(batch["data"][alike], self.spans[number], coils, columns)
                if self.factors is not None:
                    with np.errstate(invalid="ignore", over="ignore"):
                        part = part * self.factors[chosen[at]][alike, np.newaxis, np.newaxis]
                if repeated:
                    _accumulate(values[:, :, target], lines[at][alike], part)
                else:
                    values[lines[at][alike], :, target] = part
        if repeated:
            counts = self._counts(chosen, lines, len(values))[:, np.newaxis, columns]
            with np.errstate(invalid="ignore"):  # Inf is reported by whoever uses the samples.
                values /= np.maximum(counts, 1)
        return values.reshape(shape).transpose(np.argsort(self.storage_order))

    def _lines_in(self, outer: Region) -> tuple[np.ndarray, np.ndarray]:
        """The readouts inside a box, and the flat number of each one's line in it."""
        shifted = self.places - np.array([[part.start] for part in outer], np.int32)
        sizes = lazy.box_shape(outer)
        chosen = np.flatnonzero(((shifted >= 0) & (sizes > shifted.T).T).all(axis=0))
        return chosen, np.asarray(np.ravel_multi_index(tuple(shifted[:, chosen]), sizes))

    def _cut(
        self, data: np.ndarray, span: Any, coils: slice, columns: slice
    ) -> tuple[np.ndarray, slice]:
        values = samples_of(data, self.shape[self.coil_axis])[:, coils]
        values = values[..., ::-1] if span["reversed"] else values
        start = max(span["start"], columns.start)
        stop = max(start, min(span["stop"], columns.stop))
        first = span["skip"] + start - span["start"]
        target = slice(start - columns.start, stop - columns.start)
        return values[..., first : first + stop - start], target

    def _counts(self, chosen: np.ndarray, lines: np.ndarray, count: int) -> np.ndarray:
        """(line, column): how many readouts cover each sample."""
        spans = self.spans[self.span_numbers[chosen]]
        edges = np.zeros((count, self.shape[-1] + 1), np.float32)
        np.add.at(edges, (lines, spans["start"]), 1)
        np.add.at(edges, (lines, spans["stop"]), -1)
        return np.cumsum(edges, axis=1, out=edges)[:, :-1]

    def sampling(self) -> tuple[np.ndarray, float]:
        """The mask, of size 1 where it does not vary, and the mean of 1 / averages on a line."""
        sizes = [self.shape[axis] for axis in self.storage_order[:-2]]
        lines = np.asarray(np.ravel_multi_index(tuple(self.places), sizes))
        check_declared("the header", [*sizes, len(self.spans)], 1, len(self.rows))
        covered = np.zeros((math.prod(sizes), len(self.spans)), bool)
        covered[lines, self.span_numbers] = True
        covered = _without_repeats(covered.reshape(*sizes, -1), range(self.coil_axis))
        columns = np.arange(self.shape[-1])
        inside = (columns >= self.spans["start"][:, None]) & (columns < self.spans["stop"][:, None])
        mask = covered @ _without_repeats(inside, [1])
        averages = np.unique(lines, return_counts=True)[1]
        return np.expand_dims(mask, self.coil_axis), float(np.mean(1 / averages))


def _spans(heads: np.ndarray, first_columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct ways in which readouts lie on a line, and each readout's number among them."""
    skip, length = kept_samples(heads)
    fields = (heads["samples"], skip, has(heads, REVERSED), first_columns, first_columns + length)
    table = np.stack(fields, axis=1).astype(np.int32)
    # As plain bytes, rows sort many times faster.
    distinct, numbers = np.unique(table.view(f"S{_SPAN.itemsize}").ravel(), return_inverse=True)
    return distinct.view(_SPAN), numbers.astype(np.min_scalar_type(len(distinct)))


def kept_samples(heads: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How many samples to skip, once a reversed readout is turned round, and how many to keep."""
    skip = np.where(has(heads, REVERSED), heads["discard_post"], heads["discard_pre"])
    return skip, heads["samples"] - heads["discard_pre"] - heads["discard_post"]


def _accumulate(target: np.ndarray, lines: np.ndarray, values: np.ndarray) -> None:
    while len(lines):
        distinct, first = np.unique(lines, return_index=True)
        with np.errstate(invalid="ignore", over="ignore"):
            target[distinct] += values[first]
        lines, values = np.delete(lines, first), np.delete(values, first, axis=0)


def _without_repeats(array: np.ndarray, axes: Any) -> np.ndarray:
    for axis in axes:
        first = array.take([0], axis=axis)
        array = first if (array == first).all() else array
    return array
