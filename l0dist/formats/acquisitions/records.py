"""Where the samples of a table of acquisitions come from."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

from l0dist.errors import InputError
from l0dist.formats.contents import blaming

BATCH_BYTES = 8 * 2**20
#: "data" has a flat complex64 array of (coil, sample) for each readout. If the file has
#: trajectories, "traj" has a flat float32 array of (sample, dimension) for each.
Batch = Mapping[str, np.ndarray]
#: Where a readout is in a plain file: its first sample's byte, and the bytes from coil to coil.
EXTENT = np.dtype([("offset", "i8"), ("stride", "i8"), ("coils", "i4"), ("samples", "i4")])


class Records(ABC):
    """A file's readouts. It is small when pickled, and keeps no file open."""

    #: The file's size, which bounds how large a scan it can honestly declare.
    stored_bytes: int

    @abstractmethod
    def batches(self, rows: np.ndarray) -> Iterator[tuple[slice, Batch]]:
        """The readouts at ascending `rows`, a few megabytes at a time, with their place in it."""

    def each(self, heads: np.ndarray) -> Iterator[np.ndarray]:
        """(coil, sample) for each of these readouts, as stored. NaN and Inf count as zero."""
        for at, batch in self.batches(heads["row"]):
            for coils, data in zip(heads["coils"][at], batch["data"], strict=True):
                yield np.where(np.isfinite(data), data, 0).astype(np.complex128).reshape(coils, -1)


class BinaryRecords(Records):
    """Readouts that lie in a plain file as little-endian complex64."""

    def __init__(self, path: Path, extents: np.ndarray) -> None:
        self.path, self.extents = path.absolute(), extents
        self.stored_bytes = path.stat().st_size

    def batches(self, rows: np.ndarray) -> Iterator[tuple[slice, Batch]]:
        extents = self.extents[rows]
        largest = 8 * int((extents["coils"].astype(int) * extents["samples"]).max(initial=1))
        count = max(1, BATCH_BYTES // largest)
        for start in range(0, len(rows), count):
            at = slice(start, start + count)
            yield at, {"data": np.fromiter(self._read(rows[at]), object)}

    def _read(self, rows: np.ndarray) -> Iterator[np.ndarray]:
        with blaming(self.path), self.path.open("rb") as file:
            for row in rows:
                offset, stride, coils, samples = self.extents[row].item()
                values = np.empty((coils, samples), "<c8")
                for coil, line in enumerate(values):
                    file.seek(offset + coil * stride)
                    if file.readinto(line.data) != line.nbytes:
                        raise InputError("the file changed while it was being read")
                yield self.corrected(row, values).ravel()

    def corrected(self, row: int, values: np.ndarray) -> np.ndarray:
        """A readout's (coil, sample), with whatever its format leaves to the reader."""
        return values


def samples_of(data: np.ndarray, coils: int) -> np.ndarray:
    """The "data" of readouts of equal length, as (readout, coil, sample)."""
    return np.concatenate(data).reshape(len(data), coils, -1)
