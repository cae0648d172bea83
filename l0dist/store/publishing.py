"""Writing a new store from arrays of any size, so that it appears whole or not at all."""

import math
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from l0dist.errors import InputError
from l0dist.formats.atomic import naming_full_disk
from l0dist.mri.pieces import piece_shape, regions
from l0dist.mri.scan import SPATIAL_AXES, TRAJECTORY_AXES
from l0dist.store.layout import create_array
from l0dist.store.locations import (
    Location,
    absolute,
    children,
    copy_remote,
    exists,
    is_remote,
    join,
    remove,
)
from l0dist.store.s3 import split_url

_CHUNK_BYTES = 4 << 20
_COPY_BYTES = 32 << 20
# What the top of a zarr store holds, finished or not. No other folder is ever replaced.
_STORE_ENTRIES = {"zarr.json", ".zarray", ".zgroup", "kspace", "image", "rhs", "operator-0"}


def check_destination(location: Location, overwrite: bool) -> None:
    """Refuse, before any work, a place at which no store could be published."""
    if not is_remote(location) and not Path(absolute(location)).parent.is_dir():
        raise InputError(f"{location}: its folder does not exist")
    if exists(location) and not overwrite:
        raise InputError(f"{location} exists already; use --overwrite to replace it")
    if (names := children(location)) and _STORE_ENTRIES.isdisjoint(names):
        raise InputError(f"{location} is a folder but not a zarr store, so it is not replaced")


@contextmanager
def published(location: Location, overwrite: bool) -> Iterator[str]:
    """Give the place at which to write and commit a store that is then to be at `location`."""
    check_destination(location, overwrite)
    if is_remote(location):
        with _published_on_s3(absolute(location)) as place:
            yield place
        return
    target = Path(absolute(location))
    new, old = (target.with_name(f".{target.name}.{uuid.uuid4().hex}.partial") for _ in range(2))
    try:
        with naming_full_disk(location):
            yield str(new)
        check_destination(location, overwrite)
        with suppress(FileNotFoundError):
            if overwrite:
                target.rename(old)
        new.rename(target)
        remove(old)
    finally:
        remove(new)


@contextmanager
def _published_on_s3(url: str) -> Iterator[str]:
    """S3 cannot rename, so the commit marker alone decides whether a store is whole."""
    if not exists(url):
        yield url
        return
    if not split_url(url)[1]:
        raise InputError(f"{url} is a whole bucket, so it is not replaced")
    # The old store stays until the new one is whole, which may be made from it.
    new = f"{url}.{uuid.uuid4().hex}.partial"
    try:
        yield new
    except BaseException:
        remove(new)
        raise
    remove(join(url, "zarr.json"))
    remove(url)
    copy_remote(new, url)
    remove(new)


def copy_array(location: Location, array: Any, axes: Sequence[str]) -> None:
    """Store an array piece by piece. A chunk has one image's coils, and is about a cube."""
    dtype = np.dtype(array.dtype).newbyteorder("=")
    cuttable = [n for n, axis in enumerate(axes) if axis in SPATIAL_AXES + TRAJECTORY_AXES]
    chunks = [
        size if n in cuttable or axis in ("coil", "set", "coordinate") else 1
        for n, (axis, size) in enumerate(zip(axes, array.shape, strict=True))
    ]
    while cuttable and dtype.itemsize * math.prod(chunks) > _CHUNK_BYTES:
        longest = max(cuttable, key=chunks.__getitem__)
        if chunks[longest] == 1:
            break
        chunks[longest] = math.ceil(chunks[longest] / 2)

    stored = None
    for region in regions(array.shape, piece_shape(array, size=_COPY_BYTES, unit=chunks)):
        values = np.asarray(array[region])
        if stored is None:
            sparse = dtype.kind == "b" or int(np.count_nonzero(values)) < 0.7 * values.size
            stored = create_array(location, array.shape, dtype, chunks, axes=axes, compress=sparse)
        stored[region] = values
