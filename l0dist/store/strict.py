"""Zarr, set up so that nothing is lost silently. By default it reads a missing chunk as zeros."""

import json
import re
from collections.abc import Sequence
from typing import Any, cast
from urllib.parse import unquote

import numpy as np
import zarr
from zarr.codecs import Crc32cCodec, ZstdCodec
from zarr.storage import LocalStore, MemoryStore, ObjectStore, StorePath, WrapperStore

from l0dist.store.locations import DamagedStoreError, is_remote, join, read_json
from l0dist.store.s3 import bucket, has_url_syntax

# Marks an array whose chunks are beside its metadata, under a key for which 0.1.0's are not.
_LITERAL_KEY = "l0dist_literal_key"


class _StrictStore(WrapperStore[Any]):
    location: str

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        return self._present(key, await self._store.get(key, prototype, byte_range))

    def get_sync(self, key: str, **options: Any) -> Any:
        """What zarr's fused codec pipeline calls instead of `get`."""
        return self._present(key, self._store.get_sync(key, **options))

    def _present(self, key: str, found: Any) -> Any:
        if found is None:
            raise DamagedStoreError(f"{self.location} is damaged: the chunk {key} is missing")
        return found


def array_metadata(
    location: str,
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
        attributes={_LITERAL_KEY: True} if has_url_syntax(location) else None,
        zarr_format=3,
    )
    return json.loads(files["zarr.json"].to_bytes())


def open_strictly(location: str) -> Any:
    metadata = read_json(join(location, "zarr.json"))
    if not isinstance(metadata, dict):
        raise DamagedStoreError(f"{location} is damaged: its zarr.json is missing")
    store = _StrictStore(
        ObjectStore(bucket(_chunks_url(location, metadata)))
        if is_remote(location)
        else LocalStore(location)
    )
    store.location = location
    config: Any = {"write_empty_chunks": True, "order": "C"}
    return zarr.Array(zarr.AsyncArray(cast(Any, metadata), StorePath(store), config))


def _chunks_url(location: str, metadata: dict[str, Any]) -> str:
    """Where an array's chunks are. Release 0.1.0 put them at its key read as a URL."""
    if not has_url_syntax(location) or _LITERAL_KEY in metadata.get("attributes", {}):
        return location
    parsed = unquote(re.split("[#?]", location)[0])
    if re.search("[#?]", location) or read_json(join(parsed, "zarr.json")) is not None:
        raise DamagedStoreError(
            f"{location} cannot be trusted: l0dist 0.1.0 put its chunks under {parsed}, where "
            "other arrays may have replaced them; make it again from its source"
        )
    return parsed
