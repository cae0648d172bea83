"""Writing an image in the format that the file's name asks for."""

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from l0dist.errors import InputError, ResultWarning
from l0dist.formats import cfl, dicom
from l0dist.formats.atomic import atomic_path, check_free
from l0dist.formats.contents import is_numeric
from l0dist.formats.npy import write_npy
from l0dist.formats.preview import preview_png, write_gif
from l0dist.mri.geometry import Geometry
from l0dist.mri.scan import SPATIAL_AXES

#: These lose signs and phases.
MAGNITUDE_ENDINGS = (".nii", ".nii.gz", ".dcm", ".png", ".gif")
ENDINGS = (".cfl", ".npy", ".mat", ".zarr", *MAGNITUDE_ENDINGS)


def output_format(path: str | Path) -> str:
    """The ending that decides how a path is written. As in BART, a bare stem means .cfl."""
    name = Path(path).name.lower()
    if "://" in str(path):
        if not name.endswith(".zarr"):
            raise InputError(f"cannot write {path}: only a .zarr store can be written to a URL")
    elif name and Path(name).suffix in ("", ".hdr") and not Path(path).is_dir():
        return ".cfl"
    for ending in ENDINGS:
        if name.endswith(ending):
            return ending
    raise InputError(f"cannot write {path}: the name must end in one of {', '.join(ENDINGS)}")


def check_output(path: str | Path, overwrite: bool = False) -> None:
    """Refuse, before any work is done, an output that could not be written afterwards."""
    ending = output_format(path)
    if ending == ".dcm":
        dicom.check_folder(Path(path), overwrite)
    elif "://" not in str(path):
        for part in cfl.pair(Path(path)) if ending == ".cfl" else [path]:
            check_free(part, overwrite, folder=ending == ".zarr")


def write_image(
    path: str | Path,
    image: Any,
    axes: str | Sequence[str],
    *,
    scan_axes: Sequence[str] | None = None,
    voxel_size: Mapping[str, float] | None = None,
    geometry: Geometry | None = None,
    overwrite: bool = False,
) -> None:
    """Write an array, which may be lazy and larger than memory, whole or not at all.

    `scan_axes` tells a .cfl where the coil axis was. NIfTI and DICOM hold the geometry.
    """
    check_output(path, overwrite)
    ending = output_format(path)
    image, names = checked_image(image, axes)
    if ending == ".zarr":
        raise InputError(f"cannot write {path} as a single file: use l0dist.write")
    if ending == ".cfl":
        cfl.write_cfl(Path(path), image, names, scan_axes or (), overwrite)
        return
    voxel_size = {axis: mm for axis, mm in (voxel_size or {}).items() if 0 < mm < np.inf}
    if ending in (".nii", ".nii.gz", ".dcm"):
        geometry = _usable(geometry, dict(zip(names, image.shape, strict=True)), voxel_size)
    if ending == ".dcm":
        dicom.write_dicom(Path(path), image, names, voxel_size, geometry, overwrite)
        return
    with atomic_path(path, overwrite) as partial:
        if ending == ".npy":
            write_npy(partial, image)
        elif ending == ".png":
            partial.write_bytes(preview_png(image, names))
        elif ending == ".gif":
            with partial.open("wb") as file:
                write_gif(file, image, names)
        elif ending == ".mat":
            from l0dist.formats.matlab import write_mat

            write_mat(partial, image)
        else:
            from l0dist.formats.nifti import write_nifti

            write_nifti(partial, image, names, voxel_size, geometry, compress=ending == ".nii.gz")


def _usable(
    geometry: Geometry | None, sizes: Mapping[str, int], voxel_size: Mapping[str, float]
) -> Geometry | None:
    """The geometry, if the voxels' sizes are known too."""
    missing = [axis for axis in SPATIAL_AXES if sizes.get(axis, 1) > 1 and axis not in voxel_size]
    if geometry and missing:
        cause = f"the voxel size along {missing[0]} is not known"
        warnings.warn(f"the orientation is marked unknown, since {cause}", ResultWarning, 2)
        return None
    return geometry


def checked_geometry(
    geometry: Geometry | Mapping[str, Any] | None, sizes: Mapping[str, int]
) -> Geometry | None:
    """A geometry, or its form in a record, that fits an image."""
    if not (geometry is None or isinstance(geometry, Geometry)):
        if not (isinstance(geometry, Mapping) and {"centres", "directions"} <= geometry.keys()):
            raise InputError("a geometry is a scan's own, or a dict of centres and directions")
        geometry = Geometry.from_json(dict(geometry))
    if geometry and len(geometry.centres) != (slices := sizes.get("slice", 1)):
        raise InputError(f"the geometry has {len(geometry.centres)} slices, and the image {slices}")
    return geometry


def checked_image(image: Any, axes: str | Sequence[str]) -> tuple[Any, tuple[str, ...]]:
    image = image if hasattr(image, "shape") else np.asarray(image)
    names = tuple(name.strip() for name in (axes.split(",") if isinstance(axes, str) else axes))
    if not is_numeric(image.dtype) or 0 in image.shape:
        raise InputError(f"an image must hold numbers, not {image.shape} of {image.dtype}")
    if len(set(names)) != len(names) or len(names) != len(image.shape):
        raise InputError(f"axes {','.join(names)!r} do not name an image of shape {image.shape}")
    return image, names
