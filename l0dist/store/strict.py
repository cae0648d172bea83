"""Zarr, set up so that nothing is lost silently. By default it reads a missing chunk as zeros."""

import json
from collections.abc import Sequence
from typing import Any, cast

import numpy as np
import zarr
from zarr.codecs import Crc32cCodec, ZstdCodec
from zarr.storage import LocalStore, MemoryStore, ObjectStore, StorePath, WrapperStore

from l0dist.store.locations import DamagedStoreError, bucket, is_remote, join, read_json


class _StrictStore(WrapperStore[Any]):
    location: str

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        found = await self._store.get(key, prototype, byte_range)
        if found is None:
            raise DamagedStoreError(f"{self.location} is damaged: the chunk {key} is missing")
        return found


def array_metadata(
    shape: tuple[int, ...],
    dtype: np.dtype,
    chunks: tuple[int, ...],
    axes: Sequence[str] | None,
    compress: bool,
) -> Any:
    """The content of `zarr.json`. Measured samples are noise to a compressor; zeros are not."""
    files: dict[str, Any] = {}
    zarr.create_array(
        MemoryStore(files),
        shape=shape,
        dtype=dtype,
        chunks=chunks,
        dimension_names=axes,
        compressors=[ZstdCodec(level=1), Crc32cCodec()] if compress else [Crc32cCodec()],
        chunk_key_encoding={"name": "default", "separator": "."},  # No folder for each chunk.
        zarr_format=3,
    )
    return json.loads(files["zarr.json"].to_bytes())


def open_strictly(location: str) -> Any:
    metadata = read_json(join(location, "zarr.json"))
    if not isinstance(metadata, dict):
        raise DamagedStoreError(f"{location} is damaged: its zarr.json is missing")
    store = _StrictStore(
        ObjectStore(bucket(location)) if is_remote(location) else LocalStore(location)
    )
    store.location = location
    config: Any = {"write_empty_chunks": True, "order": "C"}
    return zarr.Array(zarr.AsyncArray(cast(Any, metadata), StorePath(store), config))
