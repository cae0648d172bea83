"""The files of `l0dist simulate`: the image that it reads, and the scan and truth it writes."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from l0dist.cli.notes import say_warning
from l0dist.errors import InputError
from l0dist.formats import cfl
from l0dist.formats.contents import blaming
from l0dist.formats.infer.axes import fit_axes
from l0dist.formats.reading import read_with_contents
from l0dist.formats.writing import check_output, output_format
from l0dist.mri.axes import arranged
from l0dist.mri.geometry import Geometry
from l0dist.mri.scan import SPATIAL_AXES, Scan
from l0dist.store.overlap import check_apart
from l0dist.store.publishing import check_destination
from l0dist.store.scans import write_scan
from l0dist.store.writing import write


def check_outputs(
    inputs: list[Path | None], output: str, truth: Path | None, off_grid: bool, overwrite: bool
) -> None:
    if output_format(output) not in (".cfl", ".npy", ".mat", ".zarr"):
        raise InputError(f"cannot write {output}: k-space goes in .cfl, .npy, .mat or .zarr")
    beside = _trajectory_path(output) if off_grid else None
    paths = [path for path in (output, truth, beside) if path]
    check_apart(inputs, paths)
    for path in paths:
        check_output(path, overwrite)
        if output_format(path) == ".zarr":
            check_destination(path, overwrite)


def read_source(
    path: Path, axes: str | None, variable: str | None
) -> tuple[np.ndarray, tuple[str, ...], dict[str, Any]]:
    """An image, the names of its axes, and what the file says of its voxels, as Scan's fields."""
    values, contents = read_with_contents(path, variable)
    stored, is_nifti = values.shape, contents.kind == "NIfTI"
    with blaming(path):
        if axes is not None:
            values, names = fit_axes(values, axes, contents.column_major)
        elif is_nifti and values.ndim <= 5:
            # The scan keeps NIfTI's order, so its image overlays the original.
            names = (*SPATIAL_AXES, "frame", "echo")[: values.ndim]
        elif contents.kind == cfl.KIND and values.ndim > 5:
            names = tuple("frame" if axis == "time" else axis for axis in cfl.AXES[: values.ndim])
        else:
            values = np.squeeze(values)
            if values.ndim not in (2, 3):
                raise InputError(
                    f"an image has 2 or 3 axes, not the shape {values.shape}; "
                    "name those of a series with --axes, such as frame,z,y,x"
                )
            names = SPATIAL_AXES[: values.ndim][::-1]
        long = tuple(axis for axis, size in zip(names, values.shape, strict=True) if size > 1)
        if len(set(long) & set(SPATIAL_AXES)) < 2:
            raise InputError(f"an image has 2 or 3 of the axes x, y and z, not {','.join(long)}")
        sizes = dict(zip(names, values.shape, strict=True))
        placement = _placement(path, stored, sizes, contents.voxel_size) if is_nifti else {}
    return arranged(values, names, long), long, placement


def _placement(
    path: Path, shape: tuple[int, ...], sizes: dict[str, int], zooms: Mapping[str, float]
) -> dict[str, Any]:
    """A NIfTI file's voxel sizes and geometry, under the names that its axes were given."""
    from l0dist.formats.nifti import read_affine

    long = (axis for axis, size in sizes.items() if size > 1)
    named = [next(long) if size > 1 else "" for size in (*shape, 1, 1)[:3]]
    spare = (axis for axis in SPATIAL_AXES if axis not in named)
    axes = [axis or next(spare) for axis in named]
    lengths = [zooms.get(axis) for axis in SPATIAL_AXES]
    geometry = None
    if (affine := read_affine(path)) is not None:
        lengths = np.linalg.norm(affine[:3, :3], axis=0).tolist()
        if not (geometry := Geometry.from_affine(affine, axes, sizes)):
            say_warning(f"the axes of {path} are not at right angles, so its orientation is lost")
    known = zip(axes[: len(shape)], lengths, strict=False)
    voxel_size = {axis: mm for axis, mm in known if mm and axis in (*SPATIAL_AXES, "slice")}
    return {"voxel_size": voxel_size, "geometry": geometry}


def write_outputs(
    scan: Scan, output: str, image: np.ndarray, truth: Path | None, overwrite: bool
) -> list[str]:
    """Write the scan and its truth. Return the flags that tell `recon` what the file cannot."""
    ending, flags = output_format(output), []
    axes = _bart_axes(scan) if ending == ".cfl" else scan.axes
    if ending == ".zarr":
        write_scan(scan, output, overwrite=overwrite)
    else:
        if ending != ".cfl" and (scan.batch_axes or scan.trajectory is not None):
            flags += ["--axes", ",".join(axes)]
        if scan.trajectory is not None:
            flags += ["--trajectory", _write_trajectory(scan, axes, output, overwrite)]
        _write_as_it_is(output, arranged(np.asarray(scan.kspace), scan.axes, axes), axes, overwrite)
    if truth:
        names = list(scan.image_sizes)
        if ending == ".cfl":
            names = [axis for axis in axes if axis != "coil"]
            names = names if scan.trajectory is None else [*scan.matrix, *names[3:]]
        image = arranged(image, tuple(scan.image_sizes), names)
        placement: dict[str, Any] = {"voxel_size": scan.voxel_size, "geometry": scan.geometry}
        write(truth, image, names, scan_axes=axes, overwrite=overwrite, **placement)
    return flags


def _bart_axes(scan: Scan) -> tuple[str, ...]:
    """The scan's axes among BART's, which are told by their position."""
    places = list(cfl.AXES)
    if "time" not in scan.axes:
        places[places.index("time")] = "frame"
    if scan.trajectory is not None:
        places[:3] = "coordinate", "sample", "shot"
    if unplaced := set(scan.axes) - set(places):
        raise InputError(f"a .cfl has no place for the axis {min(unplaced)!r}: write a .zarr")
    return tuple(places[: 1 + max(map(places.index, scan.axes))])


def _trajectory_path(output: str) -> str | None:
    """scan.cfl has scan_traj.cfl beside it. A store holds its own."""
    ending, path = output_format(output), Path(output)
    return None if ending == ".zarr" else str(path.with_name(f"{path.stem}_traj{ending}"))


def _write_trajectory(scan: Scan, axes: tuple[str, ...], output: str, overwrite: bool) -> str:
    path, ending = _trajectory_path(output), output_format(output)
    assert path and scan.trajectory is not None  # noqa: PT018
    if replace(scan, matrix={}).matrix != scan.matrix:
        raise InputError(
            f"a {ending} cannot record the image's size, which must then be even and reached by "
            "the spokes: write a .zarr"
        )
    points = scan.trajectory
    if ending == ".cfl":
        points = np.concatenate([points, 0 * points[..., :1]], axis=-1)
    else:
        axes = ("coordinate", *axes) if ending == ".mat" else (*axes, "coordinate")
    _write_as_it_is(path, arranged(points, (*scan.axes, "coordinate"), axes), axes, overwrite)
    return path


def _write_as_it_is(path: str, array: np.ndarray, axes: tuple[str, ...], overwrite: bool) -> None:
    """Under BART's own names for its dimensions, no axis of a .cfl is moved."""
    names = cfl.AXES[: array.ndim] if output_format(path) == ".cfl" else axes
    write(path, array, names, overwrite=overwrite)
