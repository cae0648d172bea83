"""`l0dist.write`: every file format, and zarr stores."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

from l0dist.errors import InputError
from l0dist.formats.writing import checked_geometry, checked_image, output_format, write_image
from l0dist.mri.geometry import Geometry
from l0dist.store.locations import Location
from l0dist.store.overlap import check_not_source
from l0dist.store.results import solution_axes, write_result


def write(
    path: Location,
    image: Any,
    axes: str | Sequence[str] | None = None,
    *,
    scan_axes: Sequence[str] | None = None,
    voxel_size: Mapping[str, float] | None = None,
    geometry: Geometry | Mapping[str, Any] | None = None,
    overwrite: bool = False,
) -> None:
    """Write a result, a sweep's winner, an image with its axes, or a problem, whole or not at all.

    The name's ending picks the format: .cfl, .npy, .mat, .zarr, or, for the magnitude, .nii,
    .nii.gz, .dcm (a folder of DICOM images), .png or .gif. An existing file is replaced only with
    `overwrite`.

    A result brings the rest. For a bare image, `scan_axes` tells a .cfl where the coil axis
    was, `voxel_size` gives millimetres by axis, and `geometry` (a scan's, or a record's) places it
    in the patient. Without one, NIfTI and DICOM say that the orientation is unknown.

    A pair (A, b) makes a problem store, for `solve`, `sweep` and jobs. A is a matrix or made of
    l0dist's own operators. b, a dense matrix and a Fourier mask may be Dask arrays. Several
    right-hand sides are a list, or lie along an extra first or last axis of b.
    """
    path = os.path.expanduser(path)  # noqa: PTH111
    if isinstance(image, tuple) and len(image) == 2 and axes is None:
        from l0dist.store.problems import write_problem

        if not path.lower().rstrip("/").endswith(".zarr"):
            raise InputError(f"cannot write {path}: a problem (A, b) is kept in a .zarr store")
        write_problem(path, *image, overwrite)
        return
    record: dict[str, Any] = {}
    # Results belong to the layers above this one, and are known by what they hold.
    image = getattr(image, "best", image)  # A sweep stands for its winner.
    if hasattr(image, "record"):
        record, axes = image.record, axes or image.axes
        scan_axes = scan_axes or getattr(image, "scan_axes", record.get("scan_axes"))
        voxel_size = voxel_size or getattr(image, "voxel_size", record.get("voxel_size"))
        geometry = geometry or record.get("geometry")
    if hasattr(image, "converged"):
        image = image.array if hasattr(image, "array") else image.x
        axes = axes or solution_axes(len(image.shape))
    if axes is None:
        raise InputError("name the image's axes, as in write(path, image, 'y,x')")
    image, axes = checked_image(image, axes)
    check_not_source(path, image)
    geometry = checked_geometry(geometry, dict(zip(axes, image.shape, strict=True)))
    if output_format(path) == ".zarr":
        lengths = {axis: float(length) for axis, length in (voxel_size or {}).items()}
        placement = {"voxel_size": lengths, "geometry": geometry and geometry.to_json()}
        known = {name: value for name, value in placement.items() if value}
        write_result(path, image, axes, record | known, overwrite)
    else:
        write_image(
            path,
            image,
            axes,
            scan_axes=scan_axes,
            voxel_size=voxel_size,
            geometry=geometry,
            overwrite=overwrite,
        )
