"""Writing an image in the format that the file's name asks for."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from l0dist.errors import InputError
from l0dist.formats import cfl
from l0dist.formats.atomic import atomic_path, check_free
from l0dist.formats.contents import is_numeric
from l0dist.formats.npy import write_npy
from l0dist.formats.preview import preview_png

_ENDINGS = (".cfl", ".npy", ".mat", ".nii", ".nii.gz", ".png", ".zarr")


def output_format(path: str | Path) -> str:
    """The ending that decides how a path is written. As in BART, a bare stem means .cfl."""
    name = Path(path).name.lower()
    if "://" in str(path):
        if not name.endswith(".zarr"):
            raise InputError(f"cannot write {path}: only a .zarr store can be written to a URL")
    elif name and Path(name).suffix in ("", ".hdr") and not Path(path).is_dir():
        return ".cfl"
    for ending in _ENDINGS:
        if name.endswith(ending):
            return ending
    raise InputError(f"cannot write {path}: the name must end in one of {', '.join(_ENDINGS)}")


def check_output(path: str | Path, overwrite: bool = False) -> None:
    """Refuse, before any work is done, an output that could not be written afterwards."""
    ending = output_format(path)
    if "://" not in str(path):
        for part in cfl.pair(Path(path)) if ending == ".cfl" else [path]:
            check_free(part, overwrite, folder=ending == ".zarr")


def write_image(
    path: str | Path,
    image: Any,
    axes: str | Sequence[str],
    *,
    scan_axes: Sequence[str] | None = None,
    voxel_size: Mapping[str, float] | None = None,
    overwrite: bool = False,
) -> None:
    """Write an array, which may be lazy and larger than memory, whole or not at all.

    `scan_axes` tells a .cfl where the coil axis was. NIfTI and PNG hold the magnitude.
    """
    check_output(path, overwrite)
    ending = output_format(path)
    image, names = checked_image(image, axes)
    if ending == ".zarr":
        raise InputError(f"cannot write {path} as a single file: use l0dist.write")
    if ending == ".cfl":
        cfl.write_cfl(Path(path), image, names, scan_axes or (), overwrite)
        return
    with atomic_path(path, overwrite) as partial:
        if ending == ".npy":
            write_npy(partial, image)
        elif ending == ".png":
            partial.write_bytes(preview_png(image, names))
        elif ending == ".mat":
            from l0dist.formats.matlab import write_mat

            write_mat(partial, image)
        else:
            from l0dist.formats.nifti import write_nifti

            write_nifti(partial, image, names, voxel_size or {}, compress=ending == ".nii.gz")


def checked_image(image: Any, axes: str | Sequence[str]) -> tuple[Any, tuple[str, ...]]:
    image = image if hasattr(image, "shape") else np.asarray(image)
    names = tuple(name.strip() for name in (axes.split(",") if isinstance(axes, str) else axes))
    if not is_numeric(image.dtype) or 0 in image.shape:
        raise InputError(f"an image must hold numbers, not {image.shape} of {image.dtype}")
    if len(set(names)) != len(names) or len(names) != len(image.shape):
        raise InputError(f"axes {','.join(names)!r} do not name an image of shape {image.shape}")
    return image, names
