"""A stored sweep: an append-only log of points, written a segment at a time.

    zarr.json                       version, the data's identity, the score's name, notes
    rows/SEGMENT.json               a record for each point; written last, it commits the segment
    segments/SEGMENT/images-N       zarr, (point, *shape), one array for each shape and type
    segments/SEGMENT/histories.json
    reference                       zarr, if there is one
    best.json                       which record is the latest run's winner

Segment names are unique and sort by time, so no writer can spoil another's work.
"""

import time
import uuid
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from l0dist.errors import InputError
from l0dist.store import layout
from l0dist.store.locations import (
    DamagedStoreError,
    Location,
    absolute,
    children,
    join,
    read_json,
    write_json,
)

KIND, VERSION = "sweep", 2
#: Small images share a chunk, since a chunk costs a millisecond whatever it holds.
_CHUNK_BYTES = 2**19

_RECORDED = ("key", "parameters", "values", "revision", "problem", "notes")

Record = dict[str, Any]


@dataclass(frozen=True)
class Outcome:
    """What became of one point."""

    key: str
    parameters: dict[str, Any]
    #: The table's other columns: status, score, seconds and so on.
    values: dict[str, Any]
    #: In memory, or lazy if it is too large for that.
    image: Any = None
    #: JSON text, which the workers encode so that the one writer need not.
    history: str = "[]"
    #: Of the algorithm that made it.
    revision: int = 1
    #: Numbers that tell a generated problem from another.
    problem: list[float] | None = None
    #: What its own solve gave cause to say.
    notes: Sequence[str] = ()

    @property
    def nbytes(self) -> int:
        return len(self.history) + getattr(self.image, "nbytes", 0)


class SweepStore:
    def __init__(self, location: Location) -> None:
        self.location = absolute(location)
        marker = layout.read_marker(location, KIND, VERSION)
        self.identity: str | None = marker["identity"]
        self.score: str = marker["score"]
        self.axes = tuple(marker["axes"]) if marker["axes"] else None
        self.notes: list[str] = marker.get("notes", [])

    @classmethod
    def create_or_resume(
        cls, location: Location, identity: str | None, score: str, axes: Sequence[str] | None
    ) -> "SweepStore":
        """`identity` is None for generated problems, each of which is known by its own row."""
        if not layout.committed_kind(location):
            if children(location) or _is_file(location):
                raise InputError(f"{location} exists and is not a stored sweep")
            content = {"identity": identity, "score": score, "axes": axes}
            layout.commit(location, KIND, VERSION, content)
        store = cls(location)
        # Version 1 gave generators an identity too. Only they score with no stored reference.
        generated = store.score != "held_out" and not children(join(location, "reference"))
        if not (store.identity == identity or (identity is None and generated)):
            raise InputError(
                f"{location} holds a sweep of other data or another reference: choose another store"
            )
        if store.score != score:
            raise InputError(f"{location} holds a sweep scored by {store.score}, not {score}")
        return store

    def keep_notes(self, notes: Sequence[str]) -> None:
        """Add to the notes. This also brings the marker to our version, as new rows need."""
        self.notes = list(dict.fromkeys([*self.notes, *notes]))
        content = {name: getattr(self, name) for name in ("identity", "score", "axes", "notes")}
        layout.commit(self.location, KIND, VERSION, content)

    def append(self, outcomes: Sequence[Outcome]) -> None:
        if not outcomes:
            return
        segment = f"{time.time_ns():020}-{uuid.uuid4().hex[:8]}"
        folder = join(self.location, "segments", segment)
        records: list[Record] = [
            {name: getattr(one, name) for name in _RECORDED} | {"image": None} for one in outcomes
        ]
        alike = defaultdict(list)
        for position, outcome in enumerate(outcomes):
            if outcome.image is not None:
                alike[outcome.image.shape, outcome.image.dtype].append(position)
        for number, positions in enumerate(alike.values()):
            _save_images(join(folder, f"images-{number}"), [outcomes[i].image for i in positions])
            for index, position in enumerate(positions):
                records[position]["image"] = [number, index]
        write_json(join(folder, "histories.json"), {one.key: one.history for one in outcomes})
        write_json(join(self.location, "rows", f"{segment}.json"), records)

    def records(self) -> Iterator[Record]:
        """Oldest first. A point that failed may come again."""
        for name in children(join(self.location, "rows")):
            for record in read_json(join(self.location, "rows", name)):
                yield (
                    {"revision": 1, "problem": None, "notes": []}
                    | record
                    | {"segment": name.removesuffix(".json")}
                )

    def image(self, record: Mapping[str, Any]) -> np.ndarray | None:
        if record["image"] is None:
            return None
        array, index = self.locate_image(record)
        return array[index]

    def locate_image(self, record: Mapping[str, Any]) -> tuple[layout.StoredArray, int]:
        """The array that holds a point's image, and its index there."""
        number, index = record["image"]
        return layout.open_array(self._in_segment(record, f"images-{int(number)}")), index

    def history(self, record: Mapping[str, Any]) -> str:
        location = self._in_segment(record, "histories.json")
        if (histories := read_json(location)) is None:
            raise DamagedStoreError(f"{location} is missing")
        return histories[record["key"]]

    def keep_reference(self, reference: np.ndarray | None) -> None:
        if reference is not None:
            layout.save_array(join(self.location, "reference"), reference)

    def reference(self) -> np.ndarray | None:
        location = join(self.location, "reference")
        return layout.open_array(location)[...] if children(location) else None

    def mark_best(self, keys: Mapping[str, str] | None) -> None:
        write_json(join(self.location, "best.json"), keys)

    def best_keys(self) -> dict[str, str] | None:
        return read_json(join(self.location, "best.json"))

    def _in_segment(self, record: Mapping[str, Any], name: str) -> str:
        return join(self.location, "segments", record["segment"], name)


def _is_file(location: Location) -> bool:
    return Path(absolute(location)).is_file()


def _save_images(location: str, images: Sequence[Any]) -> None:
    shape, dtype = tuple(images[0].shape), np.dtype(images[0].dtype)
    if all(isinstance(image, np.ndarray) for image in images):
        chunks = (_CHUNK_BYTES // images[0].nbytes, *shape)
        layout.create_array(location, (len(images), *shape), dtype, chunks)[...] = np.stack(images)
        return
    # A lazy image passes through memory a slab at a time.
    rows = max(1, 2**26 * shape[0] // (dtype.itemsize * int(np.prod(shape))))
    array = layout.create_array(location, (len(images), *shape), dtype, (1, rows, *shape[1:]))
    for index, image in enumerate(images):
        for start in range(0, shape[0], rows):
            array[index, start : start + rows] = np.asarray(image[start : start + rows])
