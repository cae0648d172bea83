"""`l0dist.write`: every file format, and zarr stores."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

from l0dist.errors import InputError
from l0dist.formats.writing import checked_image, output_format, write_image
from l0dist.store.locations import Location
from l0dist.store.results import write_result


def write(
    path: Location,
    image: Any,
    axes: str | Sequence[str] | None = None,
    *,
    scan_axes: Sequence[str] | None = None,
    voxel_size: Mapping[str, float] | None = None,
    overwrite: bool = False,
) -> None:
    """Write a Reconstruction, or an image with its axes, whole or not at all.

    The name's ending picks the format: .cfl, .npy, .mat, .zarr, or, for the magnitude, .nii,
    .nii.gz or .png. An existing file is replaced only with `overwrite`.
    """
    path = os.path.expanduser(path)  # noqa: PTH111
    record: dict[str, Any] = {}
    if hasattr(image, "record"):  # A Reconstruction, which belongs to a layer above this one.
        record, axes = image.record, axes or image.axes
        scan_axes, voxel_size = scan_axes or image.scan_axes, voxel_size or image.voxel_size
        image = image.array
    if axes is None:
        raise InputError("name the image's axes, as in write(path, image, 'y,x')")
    if output_format(path) == ".zarr":
        sizes = {"voxel_size": dict(voxel_size)} if voxel_size else {}
        write_result(path, *checked_image(image, axes), sizes | record, overwrite)
    else:
        write_image(
            path, image, axes, scan_axes=scan_axes, voxel_size=voxel_size, overwrite=overwrite
        )
