"""fastMRI knee and brain: `kspace` of (slice, [coil,] readout, phase), a header and a mask."""

from typing import Any

import numpy as np

from l0dist.errors import InputError
from l0dist.formats import hdf5
from l0dist.formats.acquisitions.header import Encoding
from l0dist.formats.contents import describe, loaded_if_small
from l0dist.formats.infer.coil_axis import likeness
from l0dist.formats.infer.spectrum import centring_notes, find_peaks
from l0dist.formats.ismrmrd.header import read_header
from l0dist.formats.options import ReadOptions
from l0dist.mri.pieces import piece_shape, regions
from l0dist.mri.scan import Scan, parse_axes

_TARGETS = ("reconstruction_rss", "reconstruction_esc")
_ATTRIBUTES = ("acquisition", "patient_id", "num_low_frequency")


def complex_kspace(found: dict[str, Any]) -> hdf5.Hdf5Array | None:
    kspace: Any = found.get("kspace")
    if not hdf5.holds_numbers(kspace) or "MATLAB_class" in kspace.attrs:
        return None
    array = hdf5.Hdf5Array(kspace)
    return array if array.dtype.kind == "c" else None


def is_marked(file: Any, found: dict[str, Any]) -> bool:
    """Whether it has a header, a target or an attribute of fastMRI's."""
    named = any(name in found for name in ("ismrmrd_header", *_TARGETS))
    return named or any(name in file.attrs for name in _ATTRIBUTES)


def target_shape(found: dict[str, Any]) -> tuple[int, ...]:
    """Of a slice of the data set's own reconstruction; empty if there is none."""
    targets = [found[name] for name in _TARGETS if hdf5.holds_numbers(found.get(name))]
    return targets[0].shape[-2:] if targets and targets[0].ndim > 1 else ()


def is_slices(file: Any, found: dict[str, Any]) -> bool:
    array, kspace = complex_kspace(found), found.get("kspace")
    if array is None or kspace is None:
        return False
    marked = is_marked(file, found)
    # Stripped of all else, it is still known by its name, if only the last two axes are encoded.
    if not marked and array.ndim == 4 and set(found) <= {"kspace", "mask"} and not kspace.attrs:
        peaks = find_peaks(array)
        marked = [peak.sharp for peak in peaks] == [False, False, True, True]
        marked = marked and not likeness(array, peaks, 0, (2, 3)).suits_coils
        marked |= getattr(found.get("mask"), "shape", ()) == array.shape[-1:]
    return marked and array.ndim in (3, 4)


def read_slices(found: dict[str, Any], options: ReadOptions) -> Scan | None:
    if options.trajectory is not None:
        return None
    kspace = loaded_if_small(hdf5.Hdf5Array(found["kspace"]))
    usual = "slice,coil,x,y" if kspace.ndim == 4 else "slice,x,y"
    names = parse_axes(options.axes or usual, kspace.shape)
    notes = [f"read the fastMRI layout, with the axes {','.join(names)}"]
    notes += centring_notes(find_peaks(kspace), names)
    encoding = read_header(found.get("ismrmrd_header"), notes).encoding(0)
    mask = _mask(kspace, found.get("mask"), _acquired_columns(encoding, kspace.shape[-1]))
    crop = target_shape(found) or [encoding.image.matrix.get(axis, 0) for axis in "xy"]
    sizes = zip(names[-2:], crop, kspace.shape[-2:], strict=True)
    matrix = {name: kept for name, kept, size in sizes if 1 < kept < size}
    grid = dict(zip("xy", kspace.shape[-2:], strict=True))
    spacing = encoding.voxel_size(grid)
    renamed = dict(zip("xy", names[-2:], strict=True))
    voxel_size = {renamed.get(axis, axis): length for axis, length in spacing.items()}
    return Scan(kspace, names, mask, matrix=matrix, voxel_size=voxel_size, notes=notes)


def _acquired_columns(encoding: Encoding, width: int) -> np.ndarray:
    """Columns outside the encoding limits are padding, whatever they hold."""
    columns = np.arange(width)
    centre, last = encoding.centre.get("y"), encoding.last_step.get("y")
    if centre is None or last is None or not 0 < centre < last:
        return columns >= 0
    left = width // 2 - centre
    return (columns >= left) & (columns <= left + last)


def _mask(kspace: Any, dataset: Any, acquired: np.ndarray) -> np.ndarray | None:
    if hdf5.holds_numbers(dataset):
        given = hdf5.Hdf5Array(dataset)
        sizes = zip(given.shape[::-1], kspace.shape[::-1], strict=False)
        if given.ndim > kspace.ndim or any(size not in (1, full) for size, full in sizes):
            raise InputError(f"its mask {describe(given)} does not fit k-space {describe(kspace)}")
        mask = (np.asarray(given) != 0) & acquired
        return mask.reshape((1,) * (kspace.ndim - mask.ndim) + mask.shape)
    if acquired.all():
        return None
    # A mask overrides the rule that zeros were not measured, so it must leave those out too.
    coils = tuple(range(1, kspace.ndim - 2))
    mask = np.zeros([1 if axis in coils else n for axis, n in enumerate(kspace.shape)], bool)
    for region in regions(kspace.shape, piece_shape(kspace, whole=coils)):
        mask[region] = (kspace[region] != 0).any(axis=coils, keepdims=True)
    mask &= acquired
    columns = np.asarray(mask.any(axis=tuple(range(kspace.ndim - 1)), keepdims=True))
    return columns if (mask == columns).all() else mask
