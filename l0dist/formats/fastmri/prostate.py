"""fastMRI prostate: `kspace` of (average, slice, coil, readout, phase), and `calibration_data`."""

from typing import Any

import numpy as np

from l0dist.errors import InputError
from l0dist.formats import hdf5
from l0dist.formats.acquisitions.averages import LEAST_KEPT, share_kept, signal_in
from l0dist.formats.acquisitions.cartesian import EPI_WARNING, image_size
from l0dist.formats.acquisitions.header import Encoding
from l0dist.formats.contents import describe, loaded_if_small
from l0dist.formats.fastmri.slices import complex_kspace, is_marked, target_shape
from l0dist.formats.infer.spectrum import centring_notes, find_peaks
from l0dist.formats.ismrmrd.header import read_header
from l0dist.formats.lazy import LazyArray, rearranged
from l0dist.formats.options import ReadOptions
from l0dist.formats.views import taken
from l0dist.mri.pieces import Region
from l0dist.mri.scan import Scan

_AXES = ("average", "slice", "coil", "x", "y")


class MergedAverages(LazyArray):
    """The mean over the first axis, of those averages that measured each sample."""

    def __init__(self, source: Any) -> None:
        self.source, self.shape, self.dtype = source, source.shape[1:], source.dtype
        self.storage_order = tuple(range(self.ndim))

    def read(self, box: Region) -> np.ndarray:
        total = self.source[(0, *box)]
        count = (total != 0).astype(np.float32)
        with np.errstate(invalid="ignore", over="ignore"):  # Whoever uses the samples reports Inf.
            for average in range(1, self.source.shape[0]):
                values = self.source[(average, *box)]
                total += values
                count += values != 0
            return total / np.maximum(count, 1)


def is_prostate(file: Any, found: dict[str, Any]) -> bool:
    kspace = complex_kspace(found)
    marked = "calibration_data" in found or is_marked(file, found)
    return kspace is not None and kspace.ndim == 5 and marked


def read_prostate(found: dict[str, Any], options: ReadOptions) -> Scan | None:
    if options.axes is not None or options.trajectory is not None:
        return None
    kspace: Any = hdf5.Hdf5Array(found["kspace"])
    notes = ["read the fastMRI prostate layout"]
    encoding = read_header(found.get("ismrmrd_header"), notes).encoding(0)
    reference = _calibration(found.get("calibration_data"), kspace)
    # In a diffusion scan, the first axis also counts directions and b-values.
    if encoding.echo_planar or "coil_sens_maps" in found or "phase_correction" in found:
        notes.append(EPI_WARNING)
    elif (kept := _share_kept(kspace)) < LEAST_KEPT:
        notes.append(
            f"warning: its averages disagree, and their mean would keep {kept:.0%} of the signal, "
            "so each is an image of its own"
        )
    else:
        notes.append(f"merged {kspace.shape[0]} averages, line by line")
        kspace = MergedAverages(kspace)
    axes = _AXES[-kspace.ndim :]
    if reference is not None:
        reference = rearranged(reference, [None] * (kspace.ndim - 4) + [0, 1, 2, 3])
    kspace = loaded_if_small(_padded(kspace, encoding))
    notes += centring_notes(find_peaks(kspace), axes)
    grid = dict(zip("xy", kspace.shape[-2:], strict=True))
    crop = target_shape(found) or [image_size(n, axis, encoding)[1] for axis, n in grid.items()]
    matrix = {axis: n for axis, n in zip("xy", crop, strict=True) if 1 < n < grid[axis]}
    voxel_size = encoding.voxel_size(grid)
    return Scan(
        kspace, axes, reference=reference, matrix=matrix, voxel_size=voxel_size, notes=notes
    )


def _calibration(dataset: Any, kspace: Any) -> Any:
    if not hdf5.holds_numbers(dataset):
        return None
    lines = hdf5.Hdf5Array(dataset)
    if lines.ndim != 4 or lines.shape[:2] != kspace.shape[1:3]:
        raise InputError(
            f"its calibration_data {describe(lines)} does not fit k-space {describe(kspace)}"
        )
    return loaded_if_small(lines)


def _share_kept(kspace: Any) -> float:
    """Of the signal in the middle slice, by averages that measured the same central lines."""
    slices, width = kspace.shape[1], kspace.shape[-1]
    lines = kspace[:, slices // 2, :, :, max(0, width // 2 - 2) : width // 2 + 2]
    lines = np.moveaxis(np.where(np.isfinite(lines), lines, 0).astype(complex), -1, 0)
    repeats = [line[line.any(axis=(1, 2))] for line in lines]
    return share_kept([signal_in(line) for line in repeats if len(line) > 1])


def _padded(kspace: Any, encoding: Encoding) -> Any:
    """The files hold only the measured range of lines, which is less than the image's grid."""
    width = kspace.shape[-1]
    centre = encoding.centre.get("y", 0)
    if not (0 < centre < width and encoding.last_step.get("y") == width - 1):
        centre = width // 2
    size = image_size(max(width, 2 * centre, 2 * (width - centre) - 1), "y", encoding)[0]
    lines = np.arange(size) - size // 2 + centre
    lines[lines >= width] = -1
    return kspace if size == width else taken(kspace, kspace.ndim - 1, lines)
