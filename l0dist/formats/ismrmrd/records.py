"""The table of acquisitions, read in bulk."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from l0dist.errors import InputError
from l0dist.formats import hdf5


def _flags(*numbers: int) -> np.uint64:
    return np.uint64(sum(1 << (number - 1) for number in numbers))


NOISE, CALIBRATION, CALIBRATION_AND_IMAGING, REVERSED = map(_flags, (19, 20, 21, 22))
#: Navigators, phase correction, feedback, dummy scans, surface-coil scans, phase stabilisation.
NOT_IMAGING = _flags(23, 24, 26, 27, 28, 29, 30, 31)

#: The counters that tell separate images apart, in the order of the scan's axes.
COUNTERS = ("repetition", "set", "phase", "contrast", "slice")
# Time stamps, measurement numbers and users' fields are never kept.
_KEPT = {
    "flags": ("flags", "u8"),
    "samples": ("number_of_samples", "i4"),
    "coils": ("active_channels", "i4"),
    "discard_pre": ("discard_pre", "i4"),
    "discard_post": ("discard_post", "i4"),
    "centre": ("center_sample", "i4"),
    "encoding": ("encoding_space_ref", "i4"),
    "dimensions": ("trajectory_dimensions", "i4"),
    "dwell": ("sample_time_us", "f4"),
}
_INDICES = {"y": "kspace_encode_step_1", "z": "kspace_encode_step_2", "average": "average"} | {
    name: name for name in COUNTERS
}
_HEAD = np.dtype(
    [(name, kind) for name, (_, kind) in _KEPT.items()]
    + [(name, "i4") for name in _INDICES]
    + [("row", "i8")]
)
_BATCH_BYTES = 8 * 2**20


def holds_records(node: Any) -> bool:
    names = getattr(getattr(node, "dtype", None), "names", None) or ()
    return {"head", "data"} <= set(names) and "number_of_samples" in (
        node.dtype["head"].names or ()
    )


class Records:
    """Acquisitions by row. Those of a small file are read once, and kept while this lives."""

    def __init__(self, dataset: Any, keep: bool = False) -> None:
        self.dataset = dataset
        self._kept: np.ndarray | None = None
        if keep:
            hdf5.check_stored(dataset)
            self._kept = dataset[...]

    def heads(self) -> np.ndarray:
        """What the acquisitions' headers say, checked against the lengths of their data."""
        hdf5.check_stored(self.dataset)
        if self.dataset.ndim != 1 or not self.dataset.size:
            raise InputError("it is an ISMRMRD file with no acquisitions")
        # Whole records, because HDF5 reads the samples anyway, and leaks them if not asked for.
        rows = np.arange(len(self.dataset))
        return np.concatenate([_heads(rows[at], batch) for at, batch in self.batches(rows)])

    def batches(self, rows: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """The records at ascending `rows`, a few megabytes at a time, with their place in it."""
        start, count = 0, 8
        while start < len(rows):
            at = slice(start, min(start + count, len(rows)))
            batch = self._read(rows[at])
            yield at, batch
            largest = 4 * max(map(len, batch["data"])) + batch.itemsize
            start, count = at.stop, max(1, min(_BATCH_BYTES // largest, 4 * count, 4096))

    def _read(self, rows: np.ndarray) -> np.ndarray:
        if self._kept is not None:
            return self._kept[rows]
        if rows[-1] - rows[0] == len(rows) - 1:
            return self.dataset[rows[0] : rows[-1] + 1]
        return self.dataset[rows]


def _heads(rows: np.ndarray, batch: np.ndarray) -> np.ndarray:
    heads = np.empty(len(batch), _HEAD)
    heads["row"] = rows
    for name, (source, _) in _KEPT.items():
        heads[name] = batch["head"][source]
    for name, source in _INDICES.items():
        heads[name] = batch["head"]["idx"][source]
    found = np.fromiter(map(len, batch["data"]), int) // 2
    # Some writers leave the number of channels at zero.
    heads["coils"] += (heads["coils"] == 0) * (found // np.maximum(heads["samples"], 1))
    for index in np.flatnonzero(found != heads["coils"].astype(int) * heads["samples"])[:1]:
        raise InputError(
            f"acquisition {rows[index]} declares the size {heads['coils'][index]} channels × "
            f"{heads['samples'][index]} samples, but holds {found[index]} numbers"
        )
    if "traj" in (batch.dtype.names or ()):
        lengths = np.fromiter(map(len, batch["traj"]), int)
        heads["dimensions"] = lengths // np.maximum(heads["samples"], 1)
    else:
        heads["dimensions"] = 0
    return heads


def has(heads: np.ndarray, flags: np.uint64) -> np.ndarray:
    return heads["flags"] & flags != 0


def samples_of(data: np.ndarray, coils: int) -> np.ndarray:
    """The `data` of records of equal length, as (record, coil, sample)."""
    values = np.concatenate(data).astype(np.float32, copy=False)
    return values.view(np.complex64).reshape(len(data), coils, -1)


def noise_covariance(
    records: Records, noise: np.ndarray, imaging: np.ndarray, bandwidth: float
) -> np.ndarray | None:
    """The covariance of one imaging sample, or None if the noise scans cannot give it."""
    coils, dwell = int(imaging["coils"][0]), float(imaging["dwell"][0])
    noise = noise[noise["coils"] == coils]
    total, count = np.zeros((coils, coils), np.complex128), 0
    for at, batch in records.batches(noise["row"]):
        for head, data in zip(noise[at], batch["data"], strict=True):
            kept = slice(head["discard_pre"], max(0, head["samples"] - head["discard_post"]))
            values = samples_of(data[np.newaxis], coils)[0, :, kept].astype(np.complex128)
            if not np.isfinite(values).all():
                return None
            # Noise power grows with the bandwidth, which is one over the dwell time.
            timed = 0 < dwell < np.inf and 0 < head["dwell"] < np.inf
            total += values @ values.conj().T * (float(head["dwell"]) / dwell if timed else 1)
            count += values.shape[1]
    return total / (count * bandwidth) if count > coils and total.any() else None
