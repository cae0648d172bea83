"""NIfTI images, through nibabel."""

import gzip
import math
import warnings
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import nibabel
import numpy as np

from l0dist.errors import InputError, ResultWarning
from l0dist.formats.contents import Contents, check_declared, check_memory, is_numeric
from l0dist.formats.lazy import LazyArray, box_shape, rearranged
from l0dist.formats.raw import write_raw
from l0dist.mri.geometry import Geometry, slice_order
from l0dist.mri.pieces import Region, storage_order
from l0dist.mri.scan import SPATIAL_AXES

_MILLIMETRES = {"meter": 1000.0, "micron": 0.001}
#: NIfTI's first two coordinates rise to the right and front; DICOM's to the left and back.
_SWAP_LPS_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])
#: The share of a pixel by which a slice may miss its place, since files round their positions.
_TOLERANCE = 0.1


def open_nifti(path: Path) -> Contents:
    with path.open("rb") as stored:
        file, header = _opened(stored)
        shape, dtype = header.get_data_shape(), header.get_data_dtype()
        if not is_numeric(dtype):
            raise InputError("it is a colour NIfTI image; only numbers are read")
        check_declared("the image", shape, dtype.itemsize, path.stat().st_size)
        check_memory("a NIfTI image", math.prod(shape) * dtype.itemsize)
        if header.get_data_offset() < header.sizeof_hdr:
            header.set_data_offset(header.sizeof_hdr + 4)
        image = np.asarray(nibabel.arrayproxy.ArrayProxy(file, header, mmap=False))
        file.read(1)  # Reaching the end makes gzip compare its checksum.
    unit = _MILLIMETRES.get(header.get_xyzt_units()[0], 1.0)
    zooms = zip(SPATIAL_AXES, header.get_zooms(), strict=False)
    voxel_size = {axis: unit * float(zoom) for axis, zoom in zooms if 0 < zoom < np.inf}
    return Contents(
        "NIfTI", {"": image}, column_major=True, instead="a NIfTI image", voxel_size=voxel_size
    )


def _opened(stored: Any) -> tuple[Any, Any]:
    """The file, unpacked if need be, and its header."""
    file: Any = gzip.open(stored) if stored.peek(2).startswith(b"\x1f\x8b") else stored  # noqa: SIM115
    start = file.read(540)
    kind = nibabel.Nifti2Header if start.startswith(b"n+2", 4) else nibabel.Nifti1Header
    return file, kind(start[: kind.sizeof_hdr], check=False)


def read_affine(path: Path) -> np.ndarray | None:
    """From a voxel's indices to LPS in millimetres, if the file states a usable one."""
    with path.open("rb") as stored:
        _, header = _opened(stored)
    if not (header["sform_code"] > 0 or header["qform_code"] > 0):
        return None
    if header["pixdim"][0] != -1:  # The standard takes a qfac of 0 for 1; nibabel refuses it.
        header["pixdim"][0] = 1
    affine = _SWAP_LPS_RAS @ header.get_best_affine()
    affine[:3] *= _MILLIMETRES.get(header.get_xyzt_units()[0], 1.0)
    return affine if np.isfinite(affine).all() and np.linalg.det(affine) else None


def write_nifti(
    path: Path,
    image: Any,
    axes: Sequence[str],
    voxel_size: Mapping[str, float],
    geometry: Geometry | None,
    compress: bool,
) -> None:
    """Write the magnitude, which is what viewers show, and its place in the patient if known."""
    sizes = dict(zip(axes, image.shape, strict=True))
    names, affine = _layout(sizes, voxel_size), None
    if geometry:
        space, order, affine = _placed(geometry, sizes, voxel_size)
        if order != sorted(order):
            image = _Reordered(image, axes.index("slice"), order)
        if affine is not None:
            others = [name for name in axes if name not in space and sizes[name] > 1]
            deep = others or "z" in axes or geometry.depth("z", sizes, voxel_size)
            names = space[:2] if space[2] == "z" and not deep else space + others
    image = rearranged(image, [axes.index(name) if name in axes else None for name in names])
    if len(names) > 7:
        raise InputError(f"NIfTI holds at most 7 axes, not {','.join(names)}")
    header = nibabel.Nifti1Header() if max(image.shape) < 2**15 else nibabel.Nifti2Header()
    header.set_data_shape(image.shape)
    header.set_data_dtype(np.float32)
    header.set_zooms([voxel_size.get(name, 1.0) for name in names])
    header.set_xyzt_units("mm" if voxel_size else "unknown")
    if affine is not None:  # Otherwise both codes stay 0, which alone means unknown.
        header.set_sform(affine, code="scanner")
        lengths = np.linalg.norm(affine[:3, :3], axis=0)
        header["pixdim"][1:4] = lengths
        directions = affine[:3, :3] / lengths
        if np.allclose(directions.T @ directions, np.eye(3), atol=1e-4):  # A qform has no shear.
            header.set_qform(affine, code="scanner")
    with (
        path.open("wb") as stored,
        gzip.GzipFile("", "wb", 1, stored, mtime=0) if compress else nullcontext(stored) as file,
    ):
        header.write_to(file)
        write_raw(file, image, np.float32, fortran=True)


def _placed(
    geometry: Geometry, sizes: Mapping[str, int], voxel_size: Mapping[str, float]
) -> tuple[list[str], list[int], np.ndarray | None]:
    """NIfTI's three spatial axes, the slices' order, and the affine to RAS if one fits them all."""
    affines = _SWAP_LPS_RAS @ geometry.affines(sizes, voxel_size)
    if len(affines) == 1:
        return list(SPATIAL_AXES), [0], affines[0]
    through = next((axis for axis in "zyx" if sizes.get(axis, 1) == 1), None)
    if through is None:
        return _unplaced([], "it has several slabs")
    order = slice_order(affines, through)
    plane = [axis for axis in SPATIAL_AXES if axis != through]
    affines = affines[order][..., [*map(SPATIAL_AXES.index, plane), 3]]
    step = (affines[-1, :, 2] - affines[0, :, 2]) / (len(order) - 1)
    affine = np.insert(affines[0], 2, step, axis=1)

    # How far from its own place the one affine would put each corner of each slice.
    corners = np.array([[0, 1, 0, 1], [0, 0, 1, 1], [1, 1, 1, 1]])
    corners[:2] *= [[sizes.get(axis, 1)] for axis in plane]
    turned = (affines - affines[0])[..., :2] @ corners[:2]
    moved = affines[..., 2] - affines[0, :, 2] - np.outer(np.arange(len(order)), step)
    allowed = _TOLERANCE * np.linalg.norm(affine[:, :2], axis=0).min()
    normal = np.cross(*affine[:3, :2].T)
    if np.linalg.norm(turned, axis=1).max() > allowed:
        return _unplaced(order, "its slices are not parallel, or are turned in their plane")
    if np.linalg.norm(moved, axis=1).max() > allowed:
        return _unplaced(order, "its slices are not evenly spaced")
    if abs(step[:3] @ normal) / np.linalg.norm(normal) * len(order) < allowed:
        return _unplaced(order, "its slices all lie in one plane")
    return [*plane, "slice"], order, affine


def _unplaced(order: list[int], cause: str) -> tuple[list[str], list[int], None]:
    warnings.warn(
        f"a NIfTI file cannot say where this image lies, since {cause}: its orientation is marked "
        "unknown; DICOM (.dcm) gives each slice its own place",
        ResultWarning,
        stacklevel=2,
    )
    return [], order, None


class _Reordered(LazyArray):
    """An array with the entries along one axis in another order."""

    def __init__(self, source: Any, axis: int, order: Sequence[int]) -> None:
        self.source, self.axis, self.order = source, axis, order
        self.shape, self.dtype = tuple(source.shape), np.dtype(source.dtype)
        self.storage_order = storage_order(source)

    def read(self, box: Region) -> np.ndarray:
        values = np.empty(box_shape(box), self.dtype)
        before, after = box[: self.axis], box[self.axis + 1 :]
        for place, index in enumerate(self.order[box[self.axis]]):
            part = self.source[(*before, slice(index, index + 1), *after)]
            values[(slice(None),) * self.axis + (slice(place, place + 1),)] = part
        return values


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
