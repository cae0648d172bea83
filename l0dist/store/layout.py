"""What every zarr store shares: checksummed arrays, a version, and a commit marker written last.

The marker is the root group's `zarr.json`, so no zarr reader sees a store until it is whole.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from l0dist.errors import InputError
from l0dist.formats.atomic import naming_full_disk
from l0dist.store.locations import (
    DamagedStoreError,
    Location,
    absolute,
    join,
    read_json,
    write_json,
)
from l0dist.store.s3 import remote_errors


@dataclass(frozen=True, eq=False)
class StoredArray:
    """A zarr array whose missing or damaged chunks are errors. It pickles as its location.

    Each chunk is written atomically, and must be written whole by one assignment.
    """

    location: str
    shape: tuple[int, ...]
    dtype: np.dtype
    chunks: tuple[int, ...]

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @cached_property
    def _zarr(self) -> Any:
        return _open(self.location)

    def __getitem__(self, index: Any) -> np.ndarray:
        with _read_errors(self.location):
            return self._zarr[index]

    def __setitem__(self, index: Any, values: Any) -> None:
        with remote_errors(self.location), naming_full_disk(self.location):
            self._zarr[index] = values

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[...], dtype)

    def __reduce__(self) -> tuple[Any, ...]:
        return StoredArray, (self.location, self.shape, self.dtype, self.chunks)


def create_array(
    location: Location,
    shape: Sequence[int],
    dtype: Any,
    chunks: Sequence[int] | None = None,
    *,
    axes: Sequence[str] | None = None,
    compress: bool = False,
) -> StoredArray:
    """Declare an array. Declaring the same one again keeps the chunks that it already has."""
    from l0dist.store.strict import array_metadata

    shape = tuple(map(int, shape))
    chunks = tuple(max(1, min(int(n), m)) for n, m in zip(chunks or shape, shape, strict=True))
    array = StoredArray(absolute(location), shape, np.dtype(dtype), chunks)
    metadata = array_metadata(array.location, shape, array.dtype, chunks, axes, compress)
    write_json(join(location, "zarr.json"), metadata)
    return array


def save_array(location: Location, values: np.ndarray, compress: bool = False) -> StoredArray:
    """Store an array from memory as one chunk."""
    array = create_array(location, values.shape, values.dtype, compress=compress)
    array[...] = values
    return array


def open_array(location: Location) -> StoredArray:
    found = _open(absolute(location))
    return StoredArray(absolute(location), found.shape, np.dtype(found.dtype), found.chunks)


def _open(location: str) -> Any:
    from l0dist.store.strict import open_strictly

    with _read_errors(location):
        return open_strictly(location)


@contextmanager
def _read_errors(location: str) -> Iterator[None]:
    try:
        with remote_errors(location):
            yield
    except InputError:
        raise
    except (ValueError, KeyError, TypeError) as error:
        cause = "a chunk fails its checksum" if "checksum" in str(error) else error
        raise DamagedStoreError(f"{location} is damaged: {cause}") from error


def commit(location: Location, kind: str, version: int, content: Mapping[str, Any]) -> None:
    """Mark a store as whole. `content` is JSON, and comes back from `read_marker`."""
    attributes = {"l0dist": {**content, "kind": kind, "version": version}}
    group = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
    write_json(join(location, "zarr.json"), group)


def _marker(location: Location) -> dict[str, Any]:
    found = read_json(join(location, "zarr.json"))
    for key in ("attributes", "l0dist"):
        found = found.get(key) if isinstance(found, dict) else None
    return found if isinstance(found, dict) else {}


def committed_kind(location: Location) -> str | None:
    """The kind of store that is whole at this location, if one of ours is."""
    return _marker(location).get("kind")


def read_marker(location: Location, kind: str, version: int) -> dict[str, Any]:
    """What was committed, provided that it is of this kind and of no newer version."""
    marker = _marker(location)
    if not marker:
        raise InputError(f"{location} is not a finished l0dist {kind} store")
    if marker.get("kind") != kind:
        raise InputError(f"{location} is a {marker.get('kind')} store, not a {kind} store")
    if not isinstance(marker.get("version"), int) or marker["version"] > version:
        raise InputError(
            f"{location} is a {kind} store of version {marker.get('version')}, newer than the "
            f"version {version} that this l0dist reads: upgrade l0dist"
        )
    return marker
