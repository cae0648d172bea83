"""fastMRI breast: a golden-angle stack of stars, real, as (2, spoke, sample, coil, partition)."""

from typing import Any

import numpy as np

from l0dist.formats import hdf5
from l0dist.formats.contents import loaded_if_small
from l0dist.formats.infer.spectrum import centring_notes, find_peaks
from l0dist.formats.infer.spokes import spoke_positions
from l0dist.formats.lazy import RealPairs, rearranged
from l0dist.formats.options import ReadOptions
from l0dist.formats.sources import SpokeOrder
from l0dist.formats.views import taken
from l0dist.mri.scan import Scan

_AXES = ("coil", "z", "shot", "sample")


def is_breast(file: Any, found: dict[str, Any]) -> bool:
    """These files have no header, so they are known by their shape and by looking like spokes."""
    kspace: Any = found.get("kspace")
    if not hdf5.holds_numbers(kspace) or "MATLAB_class" in kspace.attrs:
        return False
    if kspace.dtype.kind != "f" or kspace.ndim != 5 or kspace.shape[0] != 2 or not kspace.size:
        return False
    spokes, samples = find_peaks(_centre_of(_complex(kspace)))[-2:]
    return "temptv" in found or (samples.sharp and not spokes.sharp)


def read_breast(found: dict[str, Any], options: ReadOptions) -> Scan | None:
    given = options.trajectory
    if options.axes is not None or not (given is None or given is SpokeOrder.GOLDEN_ANGLE):
        return None
    kspace = _complex(found["kspace"])
    _, partitions, spokes, samples = kspace.shape
    notes = [f"read the fastMRI breast layout: a stack of {spokes} golden-angle spokes"]
    peak = find_peaks(kspace[:, :, :4, samples // 2])[1]
    if (peak.sharp or peak.bell) and abs(peak.position - partitions // 2) > 1:
        size = 2 * max(peak.position, partitions - peak.position)
        steps = np.arange(size) - size // 2 + peak.position
        kspace = taken(kspace, 1, np.where(steps < partitions, steps, -1))
        notes.append(f"k = 0 is at partition {peak.position} of {partitions}: padded to {size}")
    else:
        notes += centring_notes([peak], ["z"])
    # The zeros count as measured, as in the data set's own images, so that each plane stands alone.
    mask = np.ones((1,) * len(_AXES), bool)
    angles = np.arange(spokes) * np.pi * (np.sqrt(5) - 1) / 2
    points = spoke_positions(angles, samples, samples // 2) / 2  # Twofold oversampled.
    matrix = dict.fromkeys("xy", samples // 2)
    return Scan(loaded_if_small(kspace), _AXES, mask, trajectory=points, matrix=matrix, notes=notes)


def _complex(dataset: Any) -> Any:
    return RealPairs(rearranged(hdf5.Hdf5Array(dataset), (3, 4, 1, 2, 0)))


def _centre_of(kspace: Any) -> np.ndarray:
    """(shot, sample): one coil's strongest partition."""
    partition = np.abs(kspace[0, :, 0, kspace.shape[-1] // 2]).argmax()
    return kspace[0, partition]
