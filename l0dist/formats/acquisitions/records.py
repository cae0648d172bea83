"""Where the samples of a table of acquisitions come from."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping

import numpy as np

BATCH_BYTES = 8 * 2**20
#: "data" has a flat complex64 array of (coil, sample) for each readout. If the file has
#: trajectories, "traj" has a flat float32 array of (sample, dimension) for each.
Batch = Mapping[str, np.ndarray]


class Records(ABC):
    """A file's readouts. It is small when pickled, and keeps no file open."""

    #: The file's size, which bounds how large a scan it can honestly declare.
    stored_bytes: int

    @abstractmethod
    def batches(self, rows: np.ndarray) -> Iterator[tuple[slice, Batch]]:
        """The readouts at ascending `rows`, a few megabytes at a time, with their place in it."""

    @property
    def dataset(self) -> "Records":
        return self


def samples_of(data: np.ndarray, coils: int) -> np.ndarray:
    """The "data" of readouts of equal length, as (readout, coil, sample)."""
    return np.concatenate(data).reshape(len(data), coils, -1)
