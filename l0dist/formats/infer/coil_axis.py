"""Telling a coil axis from one of slices, frames or partitions, by low-resolution images.

Coils see one object through different, smooth weights: their images differ over the whole field of
view, yet are proportional within any small patch. Neighbouring slices or frames differ little, or
in their detail, and the partitions of a 3-D scan differ everywhere.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from l0dist.formats.infer.spectrum import Peak

_REGION, _PATCH = 24, 2


@dataclass(frozen=True)
class Likeness:
    """The shares of the energy that proportional images leave unexplained."""

    in_patches: float
    overall: float

    @property
    def suits_coils(self) -> bool:
        # Head arrays give about 0.01 and 0.5. For slices and partitions the two differ far less.
        return self.overall > 0.03 and self.in_patches < self.overall / 12


def likeness(array: Any, peaks: Sequence[Peak], axis: int, encoded: Sequence[int]) -> Likeness:
    """Compare the entries along `axis`, in the plane of the two longest encoded axes."""
    plane = sorted(encoded, key=lambda index: array.shape[index])[-2:]
    key = [slice(peak.position, peak.position + 1) for peak in peaks]
    key[axis] = slice(0, min(array.shape[axis], 64))
    for index in plane:
        width = min(_REGION, array.shape[index] // _PATCH * _PATCH)
        start = min(max(0, peaks[index].position - width // 2), array.shape[index] - width)
        key[index] = slice(start, start + width)
    centre = np.moveaxis(np.asarray(array[tuple(key)]), [axis, *plane], [0, 1, 2])
    centre = np.nan_to_num(centre.reshape(centre.shape[:3]), posinf=0, neginf=0).astype(complex)
    largest = np.abs(centre).max(axis=(1, 2), keepdims=True)
    centre = centre / np.where(largest > 0, largest, 1)
    count, rows, columns = centre.shape
    window = np.sqrt(np.outer(np.hanning(rows + 2)[1:-1], np.hanning(columns + 2)[1:-1]))
    images = np.fft.ifft2(centre * window)
    patches = images.reshape(count, rows // _PATCH, _PATCH, columns // _PATCH, _PATCH)
    patches = patches.transpose(1, 3, 0, 2, 4).reshape(-1, count, _PATCH**2)
    return Likeness(_beyond_rank_one(patches), _beyond_rank_one(images.reshape(1, count, -1)))


def _beyond_rank_one(matrices: np.ndarray) -> float:
    energies = np.linalg.svd(matrices, compute_uv=False) ** 2
    return float(energies[:, 1:].sum() / (energies.sum() or 1))
