"""Telling a coil axis from one of slices, frames or partitions, by low-resolution images.

Coils see one object through different, smooth weights: their images differ over the whole field of
view, yet are proportional within any small patch. They share one sampling pattern, and their
phases are unrelated. Neighbouring slices or frames differ little, and in their detail.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from l0dist.formats.infer.centre import box_around, coarse_images, filled_part, pooled
from l0dist.formats.infer.spectrum import Peak

_WIDTH, _ENTRIES = 64, 32
#: A filled centre that is narrower shows less than all the samples do, aliased as they are.
_LEAST_WIDTH = 16


@dataclass(frozen=True)
class Likeness:
    """How the images of neighbouring entries along an axis differ, noise aside."""

    #: The share of the energy that proportional images leave unexplained; and their magnitudes.
    overall: float
    in_magnitude: float
    #: The share of `overall` that is left when each small patch has a factor of its own.
    in_detail: float
    #: Whether each entry has nearly the phase, and nearly the energy, of the one before.
    in_phase: bool
    equal_gains: bool
    #: Whether the images were small or aliased, which makes coils too differ in detail.
    coarse: bool = False
    sampling_differs: bool = False

    @property
    def suits_coils(self) -> bool:
        """Whether they differ by smooth weights alone."""
        # In detail, arrays of coils give 0.001 to 0.02, and slices, frames and echoes 0.05 to 0.4.
        limit = 0.03 if self.in_magnitude > 0.02 or not self.in_phase else 0.015
        if self.in_magnitude < self.overall / 10 and self.in_magnitude < 0.02:  # As echoes do.
            limit = 0.015
        return not self.sampling_differs and self.overall > 0.003 and self.in_detail < limit

    @property
    def may_be_coils(self) -> bool:
        """Whether coils explain them best, allowing for noise, aliasing and small objects."""
        if self.sampling_differs or self.suits_coils:
            return self.suits_coils
        if self.overall <= 0.003:
            return not self.in_phase and not self.equal_gains
        if self.in_phase:
            shaded = self.in_magnitude > 0.65 * self.overall and self.in_detail < 0.03
            return shaded or (self.in_magnitude > 0.08 and self.in_detail < 0.1)
        unlike = self.in_magnitude > max(0.01, self.overall / 4) or self.in_magnitude > 0.05
        limit = 0.25 if self.in_magnitude > 0.1 else 0.12 if self.coarse else 0.04
        return unlike and self.in_detail < limit

    @property
    def separate_images(self) -> bool:
        """Whether they are surely slices or frames: much alike, and different in detail."""
        alike = self.in_phase and self.equal_gains and 1e-4 < self.overall < 0.1
        return self.sampling_differs or (
            alike and self.in_magnitude < 0.04 and self.in_detail > 0.06
        )


def likeness(
    array: Any, peaks: Sequence[Peak], axis: int, encoded: Sequence[int], frames: int | None = None
) -> Likeness:
    """Compare the entries along `axis`, in the plane of the two longest encoded axes.

    `frames` is an axis whose entries are pooled, because only together they fill the centre.
    """
    box = _central_entries(array, peaks, axis, encoded, frames)
    measured = box != 0
    differs = len(box) > 1 and (measured != measured.any(axis=0)).sum() > 0.1 * measured.sum()
    filled = filled_part(box)
    images = coarse_images(filled if min(filled.shape[1:]) >= _LEAST_WIDTH else box)
    return compare(images, min(filled.shape[1:]) < 48, sampling_differs=bool(differs))


def shows_one_anatomy(array: Any, peaks: Sequence[Peak], axis: int, encoded: Sequence[int]) -> bool:
    """Whether entries that are sampled differently are frames of one slice, not several slices."""
    box = _central_entries(array, peaks, axis, encoded)
    filled = filled_part(box * (box != 0).all(axis=0))
    if min(filled.shape[1:]) < 4:  # Slices would each need a centre; frames share theirs.
        return True
    patches = _patches(coarse_images(filled))
    first, later = patches[: len(patches) // 2], patches[-(len(patches) // 2) :]
    energy = (np.abs(first) ** 2 + np.abs(later) ** 2).sum(axis=-1)
    bright = energy > 0.5 * energy.mean()
    return bool(np.median(_unexplained(first, later)[bright] / energy[bright]) < 0.0015)


def _central_entries(
    array: Any, peaks: Sequence[Peak], axis: int, encoded: Sequence[int], frames: int | None = None
) -> np.ndarray:
    plane = sorted(encoded, key=lambda index: array.shape[index])[-2:]
    positions = [peak.position for peak in peaks]
    widths = {axis: _ENTRIES} | dict.fromkeys(plane, _WIDTH)
    corner = [index for index in plane if peaks[index].sharp and peaks[index].at_edge]
    if frames is None:
        box = box_around(array, positions, widths, circular=corner)
    else:
        box = pooled(box_around(array, positions, {frames: 16} | widths, circular=corner))
    top = np.abs(box_around(array, positions, widths | dict.fromkeys(plane, 5))).max()
    box[np.abs(box) > (2 * top or np.inf)] *= 1e-6  # A spike would make all images look alike.
    return box[box.any(axis=(1, 2))] if box.any() else box[:1]


def compare(images: np.ndarray, coarse: bool, sampling_differs: bool = False) -> Likeness:
    """The likeness of images (entry, row, column), none of which is empty."""
    found = _neighbours(images)
    if found.overall < 0.04 and len(images) >= 8 and not found.suits_coils:
        # Many coils on a ring lie close together, so those a quarter of the way round are compared.
        apart = _neighbours(images[:: len(images) // 4])
        unlike = apart.in_magnitude > 0.06 and apart.in_detail < 0.06 and not apart.in_phase
        if unlike or (apart.suits_coils and found.overall < 0.005):
            found, coarse = apart, True
    return replace(found, coarse=coarse, sampling_differs=sampling_differs)


def _neighbours(images: np.ndarray) -> Likeness:
    if len(images) < 2 or min(images.shape[1:]) < 2:  # At most one receiver was connected.
        return Likeness(0, 0, 0, in_phase=False, equal_gains=False)
    patches = _patches(images)
    gains = np.linalg.norm(images, axis=(1, 2)) / np.abs(images).max()
    first, second = patches[:-1], patches[1:]
    local = _unexplained(first, second)
    # Where there is nothing but noise, a fifth of the patches leave less than its variance.
    variance = np.quantile(local, 0.2, axis=1, keepdims=True)
    energy = (np.abs(first) ** 2 + np.abs(second) ** 2).sum(axis=-1)
    floor = energy.mean(axis=1, keepdims=True) / 4 + 24 * variance
    bright = energy >= np.minimum(floor, np.quantile(energy, 0.9, axis=1, keepdims=True))
    noise, total = (variance * bright).sum(), (energy * bright).sum()
    first, second = ((part * bright[..., None]).reshape(len(part), -1) for part in (first, second))
    overall = max(_unexplained(first, second).sum() - 4 * noise, 1e-12 * total)
    return Likeness(
        overall=overall / total,
        in_magnitude=(_unexplained(np.abs(first), np.abs(second)).sum() - 2 * noise) / total,
        in_detail=((local * bright).sum() - 2.7 * noise) / overall,
        in_phase=bool(np.quantile(np.abs(np.angle(np.vecdot(first, second))), 0.75) < 0.5),
        equal_gains=bool(np.median(np.abs(np.diff(np.log(gains)))) < 0.2),
    )


def _patches(images: np.ndarray) -> np.ndarray:
    """(entry, patch, pixel): squares of 2 × 2, from images scaled to the same energy."""
    count, rows, columns = images.shape
    images = images / np.abs(images).max(axis=(1, 2), keepdims=True)
    images = images / np.linalg.norm(images, axis=(1, 2), keepdims=True)
    squares = images[:, : rows // 2 * 2, : columns // 2 * 2].reshape(count, rows // 2, 2, -1, 2)
    return squares.swapaxes(2, 3).reshape(count, -1, 4)


def _unexplained(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The energy of two vectors beyond their first principal component, along the last axis."""
    one, other = np.vecdot(first, first).real, np.vecdot(second, second).real
    return (one + other) / 2 - np.hypot((one - other) / 2, np.abs(np.vecdot(first, second)))
