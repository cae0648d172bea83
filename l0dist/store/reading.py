"""`l0dist.read`: every file format, and zarr stores."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from l0dist.errors import InputError
from l0dist.formats.contents import Contents, blaming
from l0dist.formats.infer.conventions import with_wrap_warning
from l0dist.formats.options import Axes, FieldOfView, ReadOptions
from l0dist.formats.reading import Opener, read_array, read_scan
from l0dist.formats.registry import format_name, open_contents, open_file
from l0dist.formats.sources import split_variable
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
    mask: Location | ArrayLike | None = None,
    maps: Location | ArrayLike | None = None,
    trajectory: Location | ArrayLike | None = None,
    calibration: Location | ArrayLike | None = None,
    fov: FieldOfView = None,
    shots_per_frame: int | None = None,
) -> Scan:
    """Read a scan from a file or zarr store. Its format is told by its content.

    What was inferred or put right is in the scan's `notes`. Large k-space stays on disk until it
    is used. Wherever a file is named, `FILE:VARIABLE` names one of its arrays.

    Args:
        path: A BART, ISMRMRD, Siemens, Philips, fastMRI, MATLAB, NumPy or HDF5 file, or a store.
        axes: The names of the array's axes, such as "coil,y,x", where they are not obvious.
        variable: The array that is the k-space, where that is not obvious.
        mask: A file or array that is non-zero where a sample was measured.
        maps: A file or array of coil maps, which are otherwise estimated.
        trajectory: A file or array of sample positions; or "radial" or "golden-angle", to supply
            spokes that the file does not store.
        calibration: A file or array of calibration lines that were acquired separately.
        fov: The image's field of view in mm: one length, or those along x, y[, z]. It gives the
            voxel size, and lets a trajectory be in physical units.
        shots_per_frame: Sorts consecutive shots, so many at a time, into a leading `frame` axis.

    Example:
        >>> from l0dist.mri.simulation import simulate
        >>> np.savez("scan.npz", kdata=simulate((32, 32), coils=4, rate=2)[0].kspace)
        >>> l0dist.read("scan.npz:kdata", fov=240).voxel_size["x"]
        7.5
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"read takes the name of a file, not {type(path).__name__}")
    return read_scan(
        path,
        Opener(_open, _arrays),
        axes=axes,
        variable=variable,
        mask=mask,
        maps=maps,
        trajectory=trajectory,
        calibration=calibration,
        fov=fov,
        shots_per_frame=shots_per_frame,
    )


def _open(path: str, options: ReadOptions) -> Scan | Contents:
    if not _is_store(path):
        found = open_file(Path(path), options)
        return with_wrap_warning(found) if isinstance(found, Scan) else found
    if not is_scan_store(path):
        return _arrays(path)
    if options.trajectory is not None or options.variable not in (None, "kspace"):
        raise InputError("a scan store is complete: leave out --variable and --trajectory")
    scan = open_scan(path)
    return replace(scan, axes=parse_axes(options.axes, scan.shape)) if options.axes else scan


def read_solution(path: Location, usual: Sequence[str] = ("x",)) -> Any:
    """A problem's x from a file, or from a result store, where it stays until it is indexed."""
    if _is_store(path) and committed_kind(path) == "result":
        return open_result(path).image
    x = read_array(os.fspath(path), usual=usual)
    return x.toarray() if hasattr(x, "toarray") else x


def contents_of(source: Location) -> Contents:
    """The arrays in a file or store, whether or not they make a scan."""
    path = split_variable(source)[0]
    with blaming(path):
        return _arrays(path)


def _arrays(path: str) -> Contents:
    if not _is_store(path):
        return open_contents(Path(path))
    kind = committed_kind(path)
    if kind == "result":
        image = open_result(path).image
        return Contents("l0dist result", {"image": image}, instead="a reconstructed image")
    if kind == "problem":
        from l0dist.store.problems import open_problem

        arrays = open_problem(path).arrays
        return Contents("l0dist problem", arrays, instead="a problem for l0dist solve")
    if kind not in (None, "scan"):
        raise InputError(f"it holds no k-space, but an l0dist {kind} store")
    return open_zarr(path)


def format_of(source: Location) -> str:
    """The name of the format of a scan that could be read."""
    path = split_variable(source)[0]
    if _is_store(path):
        return "l0dist scan store" if is_scan_store(path) else "zarr"
    return format_name(Path(path))


def _is_store(path: Location) -> bool:
    if "://" in os.fspath(path):
        return bool(absolute(path))  # This refuses any other URL than S3's.
    return os.path.isdir(path) and (is_zarr(path) or is_scan_store(path))  # noqa: PTH112
