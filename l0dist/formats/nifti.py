"""NIfTI images, through nibabel."""

import gzip
import math
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import nibabel
import numpy as np

from l0dist.errors import InputError
from l0dist.formats.contents import Contents, check_declared, check_memory, is_numeric
from l0dist.formats.lazy import rearranged
from l0dist.formats.raw import write_raw
from l0dist.mri.scan import SPATIAL_AXES

_MILLIMETRES = {"meter": 1000.0, "micron": 0.001}


def open_nifti(path: Path) -> Contents:
    with path.open("rb") as stored:
        compressed = stored.peek(2).startswith(b"\x1f\x8b")
        file: Any = gzip.open(stored) if compressed else stored  # noqa: SIM115
        start = file.read(540)
        kind = nibabel.Nifti2Header if start.startswith(b"n+2", 4) else nibabel.Nifti1Header
        header = kind(start[: kind.sizeof_hdr], check=False)
        shape, dtype = header.get_data_shape(), header.get_data_dtype()
        if not is_numeric(dtype):
            raise InputError("it is a colour NIfTI image; only numbers are read")
        check_declared("the image", shape, dtype.itemsize, path.stat().st_size)
        check_memory("a NIfTI image", math.prod(shape) * dtype.itemsize)
        if header.get_data_offset() < kind.sizeof_hdr:
            header.set_data_offset(kind.sizeof_hdr + 4)
        image = np.asarray(nibabel.arrayproxy.ArrayProxy(file, header, mmap=False))
        file.read(1)  # Reaching the end makes gzip compare its checksum.
    unit = _MILLIMETRES.get(header.get_xyzt_units()[0], 1.0)
    zooms = zip(SPATIAL_AXES, header.get_zooms(), strict=False)
    voxel_size = {axis: unit * float(zoom) for axis, zoom in zooms if 0 < zoom < np.inf}
    return Contents(
        "NIfTI", {"": image}, column_major=True, instead="a NIfTI image", voxel_size=voxel_size
    )


def write_nifti(
    path: Path, image: Any, axes: Sequence[str], voxel_size: Mapping[str, float], compress: bool
) -> None:
    """Write the magnitude, which is what viewers show. The patient's orientation is not known."""
    names = _layout(dict(zip(axes, image.shape, strict=True)), voxel_size)
    image = rearranged(image, [axes.index(name) if name in axes else None for name in names])
    if len(names) > 7:
        raise InputError(f"NIfTI holds at most 7 axes, not {','.join(names)}")
    header = nibabel.Nifti1Header() if max(image.shape) < 2**15 else nibabel.Nifti2Header()
    header.set_data_shape(image.shape)
    header.set_data_dtype(np.float32)
    zooms = [voxel_size.get(name, 1.0) for name in names]
    header.set_zooms(zooms)
    header.set_sform(np.diag([*[*zooms, 1.0, 1.0, 1.0][:3], 1.0]), code="aligned")
    header.set_xyzt_units("mm" if voxel_size else "unknown")
    with (
        path.open("wb") as stored,
        gzip.GzipFile("", "wb", 1, stored, mtime=0) if compress else nullcontext(stored) as file,
    ):
        header.write_to(file)
        write_raw(file, image, np.float32, fortran=True)


def _layout(sizes: Mapping[str, int], voxel_size: Mapping[str, float]) -> list[str]:
    """NIfTI's first three axes are space. They keep their order unless a header named them."""
    space = [name for name in sizes if name in SPATIAL_AXES]
    if sizes.get("slice", 1) > 1:
        space = [name for name in space if len(space) < 3 or sizes[name] > 1]
        space = [name for name in sizes if name in space or (name == "slice" and len(space) < 3)]
    if voxel_size:
        space.sort(key=(*SPATIAL_AXES, "slice").index)
    others = [name for name, size in sizes.items() if name not in space and size > 1]
    if len(space) == 2 and "slice" in voxel_size and "slice" not in space:
        space.append("slice")
    return space + [""] * (3 - len(space) if others else 0) + others
