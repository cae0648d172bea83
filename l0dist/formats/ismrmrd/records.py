"""The table of acquisitions, read in bulk."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from l0dist.errors import InputError
from l0dist.formats import hdf5, lazy
from l0dist.formats.acquisitions.records import BATCH_BYTES, Batch, Records
from l0dist.formats.acquisitions.table import COUNTERS, HEAD, USER_COUNTERS

# Time stamps and measurement numbers are never kept.
_KEPT = {
    "flags": "flags",
    "samples": "number_of_samples",
    "coils": "active_channels",
    "discard_pre": "discard_pre",
    "discard_post": "discard_post",
    "centre": "center_sample",
    "encoding": "encoding_space_ref",
    "dwell": "sample_time_us",
}
_DIRECTIONS = ("read_dir", "phase_dir", "slice_dir")
_INDICES = {"y": "kspace_encode_step_1", "z": "kspace_encode_step_2", "average": "average"} | {
    name: name for name in COUNTERS
}


def holds_records(node: Any) -> bool:
    names = getattr(getattr(node, "dtype", None), "names", None) or ()
    return {"head", "data"} <= set(names) and "number_of_samples" in (
        node.dtype["head"].names or ()
    )


class IsmrmrdRecords(Records):
    """Acquisitions by row. Those of a small file are read once, and kept in this process."""

    def __init__(self, dataset: Any) -> None:
        hdf5.check_stored(dataset)
        if dataset.ndim != 1 or not dataset.size:
            raise InputError("it is an ISMRMRD file with no acquisitions")
        self.path, self.name = Path(dataset.file.filename).absolute(), dataset.name
        self.count, self.stored_bytes = len(dataset), dataset.file.id.get_filesize()
        self._kept = dataset[...] if self.stored_bytes <= 2 * lazy.EAGER_BYTES else None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_kept": None}

    def heads(self) -> np.ndarray:
        """What the acquisitions' headers say, checked against the lengths of their data."""
        # Whole records, because HDF5 reads the samples anyway, and leaks them if not asked for.
        rows = np.arange(self.count)
        return np.concatenate([_heads(rows[at], batch) for at, batch in self._whole(rows)])

    def batches(self, rows: np.ndarray) -> Iterator[tuple[slice, Batch]]:
        for at, batch in self._whole(rows):
            pairs = (values.astype(np.float32, copy=False) for values in batch["data"])
            data = np.fromiter((values.view(np.complex64) for values in pairs), object)
            yield at, {"data": data} | ({"traj": batch["traj"]} if _has_points(batch) else {})

    def _whole(self, rows: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        if self._kept is not None:
            yield from _in_batches(self._kept, rows)
            return
        with hdf5.opened(self.path) as file:
            yield from _in_batches(hdf5.member(file, self.name), rows)


def _in_batches(table: Any, rows: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
    start, count = 0, 8
    while start < len(rows):
        at = slice(start, min(start + count, len(rows)))
        first, last = rows[at][[0, -1]]
        batch = table[first : last + 1] if last - first == len(rows[at]) - 1 else table[rows[at]]
        yield at, batch
        largest = 4 * max(map(len, batch["data"])) + batch.itemsize
        start, count = at.stop, max(1, min(BATCH_BYTES // largest, 4 * count, 4096))


def _has_points(batch: np.ndarray) -> bool:
    return "traj" in (batch.dtype.names or ())


def _heads(rows: np.ndarray, batch: np.ndarray) -> np.ndarray:
    heads = np.zeros(len(batch), HEAD)
    heads["row"] = rows
    for name, source in _KEPT.items():
        heads[name] = batch["head"][source]
    for name, source in _INDICES.items():
        heads[name] = batch["head"]["idx"][source]
    head: Any = batch["head"]
    for number, name in enumerate(USER_COUNTERS if "user" in head["idx"].dtype.names else ()):
        heads[name] = head["idx"]["user"][:, number]
    if {"position", *_DIRECTIONS} <= set(head.dtype.names):
        heads["position"] = head["position"]
        heads["directions"] = np.stack([head[name] for name in _DIRECTIONS], axis=1)
    found = np.fromiter(map(len, batch["data"]), int) // 2
    # Some writers leave the number of channels at zero.
    heads["coils"] += (heads["coils"] == 0) * (found // np.maximum(heads["samples"], 1))
    for index in np.flatnonzero(found != heads["coils"].astype(int) * heads["samples"])[:1]:
        raise InputError(
            f"acquisition {rows[index]} declares the size {heads['coils'][index]} channels × "
            f"{heads['samples'][index]} samples, but holds {found[index]} numbers"
        )
    if _has_points(batch):
        lengths = np.fromiter(map(len, batch["traj"]), int)
        heads["dimensions"] = lengths // np.maximum(heads["samples"], 1)
    return heads
