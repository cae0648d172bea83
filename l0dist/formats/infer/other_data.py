"""Recognising what is given as Cartesian k-space but is not: images, spokes and spirals."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from l0dist.errors import InputError
from l0dist.formats.contents import describe
from l0dist.formats.infer.centre import box_around
from l0dist.formats.infer.spectrum import Peak, find_peaks
from l0dist.formats.infer.variables import NoKspaceError
from l0dist.formats.lazy import long_axes
from l0dist.mri.scan import SPATIAL_AXES

IMAGES_WARNING = "warning: the data looks like images, not k-space, and is used as it is"


def holds_images(array: Any, peaks: Sequence[Peak]) -> bool:
    """Whether the array's Fourier transform, rather than the array, has the peak of k-space."""
    plane = sorted(long_axes(array.shape), key=lambda axis: array.shape[axis])[-2:]
    if len(plane) < 2 or array.shape[plane[0]] < 16 or any(peaks[axis].sharp for axis in plane):
        return False
    values = box_around(array, [peak.position for peak in peaks], dict.fromkeys(plane, 512))
    spectrum = np.fft.fftshift(np.fft.fft2(values / (np.abs(values).max() or 1)))
    return all(
        peak.sharp and abs(peak.position - peak.size // 2) <= peak.size // 8
        for peak in find_peaks(spectrum)
    )


def check_is_kspace(array: Any, peaks: Sequence[Peak]) -> None:
    if holds_images(array, peaks):
        raise NoKspaceError(
            f"it holds images, not k-space: the energy of {describe(array)} has no peak until it "
            "is Fourier transformed; `l0dist simulate --image` makes a scan of an image"
        )


def check_on_grid(array: Any, peaks: Sequence[Peak], encoded: Sequence[int]) -> None:
    """Refuse data that is k-space along one of these axes, and the same all along another."""
    flat = [axis for axis in encoded if peaks[axis].flat]
    if flat and any(peaks[axis].sharp for axis in encoded):
        raise _off_grid(array, flat[0])


def check_no_shots(array: Any, peaks: Sequence[Peak], axes: Sequence[str]) -> None:
    """Refuse shots that were taken for coils, or for more images than an image has lines."""
    encoded = [axis for axis in long_axes(array.shape) if axes[axis] in SPATIAL_AXES]
    sizes = [array.shape[axis] for axis in encoded]
    for axis in set(long_axes(array.shape)) - set(encoded) if encoded else ():
        suspect = array.shape[axis] > min(sizes) or (
            axes[axis] == "coil" and array.shape[axis] > 16
        )
        if suspect and array.shape[axis] >= 8 and peaks[axis].flat:
            readout = encoded[sizes.index(max(sizes))]
            lines = box_around(array, [peak.position for peak in peaks], {axis: 64, readout: 96})
            energy = np.mean(np.abs(lines) ** 2, axis=0)
            if energy.all():
                # Shots agree at k = 0 and nowhere else.
                agreement = np.abs(lines.mean(axis=0)) ** 2 / energy
                if (
                    agreement[energy.argmax()] > (0.8 if array.shape[axis] > min(sizes) else 0.95)
                    and np.median(agreement) < 0.2
                ):
                    raise _off_grid(array, axis)


def _off_grid(array: Any, axis: int) -> InputError:
    return InputError(
        f"{describe(array)} is not k-space on a grid: it has no peak along its axis of "
        f"{array.shape[axis]}. If that counts spokes or spirals, give --trajectory (a file, "
        "radial or golden-angle); if slices or coils, name the axes with --axes"
    )
