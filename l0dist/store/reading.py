"""`l0dist.read`: every file format, and zarr stores."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

from l0dist.errors import InputError
from l0dist.formats.contents import Contents, blaming, loaded_if_small
from l0dist.formats.infer.assembly import assemble
from l0dist.formats.infer.variables import choose_array
from l0dist.formats.options import Axes, ReadOptions
from l0dist.formats.reading import read_scan, read_trajectory, with_companions
from l0dist.formats.registry import format_name, open_contents
from l0dist.mri.scan import Scan, parse_axes
from l0dist.store.foreign import is_zarr, open_zarr
from l0dist.store.layout import committed_kind
from l0dist.store.locations import Location, absolute
from l0dist.store.results import open_result
from l0dist.store.scans import is_scan_store, open_scan


def read(
    path: Location,
    *,
    axes: Axes = None,
    variable: str | None = None,
    mask: Any = None,
    maps: Any = None,
    trajectory: Any = None,
) -> Scan:
    """Read a scan from a file or zarr store. Its format is told by its content.

    `axes` (such as "coil,y,x") and `variable` are needed only where they are not obvious; what was
    inferred is in the scan's `notes`. `mask`, `maps` and `trajectory` are each a file or an array.
    Large k-space stays on disk until it is used.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"read takes the name of a file, not {type(path).__name__}")
    path = os.path.expanduser(path)  # noqa: PTH111 - Path would turn s3:// into s3:/
    mask, maps, trajectory = map(_array_if_store, (mask, maps, trajectory))
    if not _is_store(path):
        scan = read_scan(
            path, axes=axes, variable=variable, mask=mask, maps=maps, trajectory=trajectory
        )
        return replace(scan, source=Path(path).name)
    points = read_trajectory(trajectory)
    with blaming(path):
        if not is_scan_store(path):
            scan = assemble(contents_of(path), ReadOptions(axes, variable, points))
        elif points is not None or variable not in (None, "kspace"):
            raise InputError("a scan store is complete: leave out --variable and --trajectory")
        else:
            scan = open_scan(path)
            scan = scan if axes is None else replace(scan, axes=parse_axes(axes, scan.shape))
    return replace(with_companions(scan, mask, maps), source=Path(path).name)


def contents_of(path: Location) -> Contents:
    """The arrays in a file or store, whether or not they make a scan."""
    with blaming(os.fspath(path)):
        if not _is_store(path):
            return open_contents(Path(path))
        kind = committed_kind(path)
        if kind == "result":
            image = open_result(path).image
            return Contents("l0dist result", {"image": image}, instead="a reconstructed image")
        if kind not in (None, "scan"):
            raise InputError(f"it holds no k-space, but an l0dist {kind} store")
        return open_zarr(path)


def format_of(path: Location) -> str:
    """The name of the format of a scan that could be read."""
    if _is_store(path):
        return "l0dist scan store" if is_scan_store(path) else "zarr"
    return format_name(Path(path))


def _is_store(path: Location) -> bool:
    if "://" in os.fspath(path):
        return bool(absolute(path))  # This refuses any other URL than S3's.
    return os.path.isdir(path) and (is_zarr(path) or is_scan_store(path))  # noqa: PTH112


def _array_if_store(source: Any) -> Any:
    if not isinstance(source, str | os.PathLike) or not _is_store(source):
        return source
    with blaming(os.fspath(source)):
        contents = contents_of(source)
        return loaded_if_small(contents.arrays[choose_array(contents, None)])
