"""Arrays and groups in zarr 2 or 3 that other programs wrote."""

import math
import warnings
from functools import cached_property
from pathlib import PurePosixPath
from typing import Any

import numpy as np

from l0dist.errors import InputError
from l0dist.formats.contents import (
    Contents,
    blaming,
    check_declared,
    is_numeric,
    printable,
    stated_axes,
)
from l0dist.formats.lazy import LazyArray
from l0dist.mri.pieces import Region
from l0dist.store.locations import Location, absolute, children, is_remote
from l0dist.store.s3 import bucket, remote_errors

# A list of what is allowed, because numcodecs also has a codec that runs pickles.
_CODECS = {
    *("blosc", "zstd", "zlib", "gzip", "bz2", "lz4", "lzma", "shuffle", "delta", "astype"),
    *("bitround", "quantize", "fixedscaleoffset", "packbits", "zfpy", "pcodec"),
    *("crc32", "crc32c", "adler32", "fletcher32", "jenkins_lookup3"),
    *("bytes", "transpose", "sharding_indexed"),
}


def is_zarr(location: Location) -> bool:
    return bool({"zarr.json", ".zarray", ".zgroup"} & set(children(location)))


def open_zarr(location: Location) -> Contents:
    import zarr

    root = _open(absolute(location), "")
    nodes = [("", root)] if isinstance(root, zarr.Array) else _members(root)
    found = {
        name: node
        for name, node in nodes
        if isinstance(node, zarr.Array) and is_numeric(node.dtype)
    }
    labels = {name: stated_axes(_labels(node), node.shape) for name, node in found.items()}
    return Contents(
        f"zarr {root.metadata.zarr_format}",
        {name: ForeignArray(absolute(location), name, node) for name, node in found.items()},
        axes={name: axes for name, axes in labels.items() if axes},
        notes=tuple(note for name, node in found.items() for note in _check_stored(name, node)),
    )


def _open(location: str, name: str) -> Any:
    import zarr
    from zarr.storage import LocalStore, ObjectStore

    remote = is_remote(location)
    store = (
        ObjectStore(bucket(location), read_only=True)
        if remote
        else LocalStore(location, read_only=True)
    )
    with remote_errors(location), warnings.catch_warnings(action="ignore"):
        try:
            return zarr.open_array(store, path=name, mode="r")
        except (FileNotFoundError, ValueError):
            if name or not {"zarr.json", ".zgroup"} & set(children(location)):
                raise
            return zarr.open_group(store, mode="r", use_consolidated=False)


def _members(group: Any) -> list[tuple[str, Any]]:
    with warnings.catch_warnings(action="ignore"):  # About stray files among the arrays.
        return sorted(group.members(max_depth=6), key=lambda member: member[0])


def _labels(array: Any) -> Any:
    names = getattr(array.metadata, "dimension_names", None)
    return names or array.attrs.get("_ARRAY_DIMENSIONS") or array.attrs.get("axes")


def _check_codecs(metadata: dict[str, Any]) -> None:
    codecs = [
        *metadata.get("codecs", ()),
        *(metadata.get("filters") or ()),
        metadata.get("compressor"),
    ]
    for codec in filter(None, codecs):
        name = str(codec.get("name") or codec.get("id")).removeprefix("numcodecs.")
        if name not in _CODECS:
            raise InputError(f"it uses the codec {printable(name)!r}, which is not allowed")
        _check_codecs(codec.get("configuration") or {})


def _check_stored(name: str, array: Any) -> list[str]:
    """Refuse absurd sizes; and warn of absent chunks, which zarr silently fills in."""
    from zarr.core.sync import collect_aiterator

    _check_codecs(array.metadata.to_dict())
    stored, piece = array.nbytes_stored(), array.shards or array.chunks
    for shape in (array.shape, piece):
        check_declared(name or "the array", shape, array.dtype.itemsize, stored)
    keys = collect_aiterator(array.store.list_prefix(f"{name}/" if name else ""))
    present = sum(PurePosixPath(key).name[0] != "." and not key.endswith(".json") for key in keys)
    expected = math.prod(-(-size // step) for size, step in zip(array.shape, piece, strict=True))
    if present >= expected or array.dtype.kind != "c":
        return []
    return [
        f"warning: {printable(name) or 'the array'} is missing {expected - present} of its "
        f"{expected} chunks, which read as {array.fill_value}; zarr omits chunks that hold nothing "
        "else, but a partial copy looks the same"
    ]


class ForeignArray(LazyArray):
    def __init__(self, location: str, name: str, array: Any) -> None:
        self.location, self.name = location, name
        self.shape, self.chunks = array.shape, array.chunks
        self.dtype = np.dtype(array.dtype).newbyteorder("=")
        self.storage_order = tuple(range(self.ndim))

    @cached_property
    def _array(self) -> Any:
        array = _open(self.location, self.name)
        _check_codecs(array.metadata.to_dict())
        return array

    def read(self, box: Region) -> np.ndarray:
        with blaming(self.location), remote_errors(self.location):
            return np.asarray(self._array[box], self.dtype)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_array"}
