"""Scans with a known truth: from a phantom, from an image, or by undersampling a full scan."""

import math
import numbers
from collections.abc import Sequence

import numpy as np

from l0dist.errors import InputError, unknown_name
from l0dist.mri.masks import checked_shape, make_mask, seeded
from l0dist.mri.phantoms import PHANTOMS, coordinates
from l0dist.mri.scan import Scan
from l0dist.operators.fft import centred_fft

__all__ = ["root_sum_of_squares", "scan_image", "simulate", "undersample"]

_NOISE_STREAM = 1


def simulate(
    shape: Sequence[int],
    coils: int = 8,
    rate: float = 4,
    noise: float = 0.01,
    pattern: str = "variable-density",
    seed: int = 0,
    *,
    phantom: str = "head",
    centre: int = 24,
) -> tuple[Scan, np.ndarray]:
    """An undersampled scan of a phantom, and the true magnitude image. See `scan_image`."""
    if phantom not in PHANTOMS:
        raise unknown_name("phantom", phantom, PHANTOMS)
    truth = PHANTOMS[phantom](shape)
    return scan_image(truth, coils, rate, noise, pattern, seed, centre=centre)


def scan_image(
    image: np.ndarray,
    coils: int = 8,
    rate: float = 4,
    noise: float = 0.01,
    pattern: str = "variable-density",
    seed: int = 0,
    *,
    centre: int = 24,
) -> tuple[Scan, np.ndarray]:
    """What a ring of coils would measure of an image, and the image's magnitude.

    The scan's axes are coil,[z,]y,x. A real image is given a smooth phase. `noise` is the standard
    deviation of each complex sample, as a share of the image's peak.
    """
    image = np.asarray(image)
    if image.dtype.kind not in "biufc" or not np.isfinite(image).all() or not image.any():
        raise InputError("the image must hold finite numbers, not all zero")
    mask = make_mask(image.shape, pattern, rate, seed, centre)
    truth = np.abs(image.astype(np.complex64))
    deviation = checked_noise(noise) * float(truth.max())
    if not np.iscomplexobj(image):
        x, y, z = coordinates(image.shape)
        image = image * np.exp(1j * (0.8 * x + y * z + 0.6 * y**2))
    kspace = coil_maps(image.shape, coils)
    generator = seeded(seed, _NOISE_STREAM)
    for coil in kspace:
        coil *= image
        coil[...] = centred_fft(coil, tuple(range(image.ndim)))
        coil[mask] += complex_noise(int(mask.sum()), deviation, generator)
        coil *= mask
    return Scan(kspace, ("coil", *("z", "y", "x")[-image.ndim :]), mask[None]), truth


def undersample(
    scan: Scan,
    rate: float = 4,
    noise: float = 0.0,
    pattern: str = "variable-density",
    seed: int = 0,
    *,
    centre: int = 24,
) -> tuple[Scan, np.ndarray]:
    """Drop samples of a full scan and add noise; also return its root-sum-of-squares image.

    `x` is the readout. Every slice and frame gets the same mask. `noise` is a share of the peak of
    the image returned.
    """
    truth = root_sum_of_squares(scan)
    deviation = checked_noise(noise) * float(truth.max())
    encoded = [axis for axis in ("z", "y", "x") if scan.sizes.get(axis, 1) > 1]
    drawn = make_mask([scan.sizes[axis] for axis in encoded], pattern, rate, seed, centre)
    mask = drawn.transpose([encoded.index(axis) for axis in scan.axes if axis in encoded])
    mask = mask.reshape([size if axis in encoded else 1 for axis, size in scan.sizes.items()])
    mask = mask & measured(scan)
    kspace = _loaded(scan) * mask
    kept = np.broadcast_to(mask, scan.shape)
    kspace[kept] += complex_noise(int(kept.sum()), deviation, seeded(seed, _NOISE_STREAM))
    fields = {name: value for name, value in vars(scan).items() if name != "notes"}
    return Scan(**fields | {"kspace": kspace, "mask": mask}), truth


def root_sum_of_squares(scan: Scan) -> np.ndarray:
    """The magnitude image of a scan with zeros where nothing was measured."""
    if scan.trajectory is not None:
        raise InputError("only a Cartesian scan can be undersampled")
    encoded = tuple(map(scan.axes.index, scan.encoded_axes))
    images = centred_fft(_loaded(scan) * measured(scan), encoded, inverse=True)
    if not np.isfinite(images).all():
        raise InputError("k-space holds NaN or Inf")
    # hypot, since the squares of very large or small data leave single precision.
    combined = np.hypot.reduce(np.abs(images), axis=_coil_axis(scan))
    sizes = zip(combined.shape, scan.image_sizes.values(), strict=True)
    starts = [(full // 2 - kept // 2, kept) for full, kept in sizes]
    return combined[tuple(slice(start, start + kept) for start, kept in starts)]


def is_fully_sampled(scan: Scan) -> bool:
    """Up to a few lines of padding."""
    return scan.trajectory is None and bool(measured(scan).mean() > 0.9)


def measured(scan: Scan) -> np.ndarray:
    """Which samples a scan holds, with a coil axis of size 1."""
    if scan.mask is not None:
        return scan.mask
    return (_loaded(scan) != 0).any(axis=_coil_axis(scan), keepdims=True)


def coil_maps(shape: Sequence[int], coils: int) -> np.ndarray:
    """(coil, *shape): smooth sensitivities of loops round the x axis of a volume, or round a slice.

    Their root sum of squares is 1.
    """
    shape = checked_shape(shape)
    if not (isinstance(coils, numbers.Integral) and coils >= 1):
        raise InputError(f"coils must be a whole number, 1 or more, not {coils!r}")
    maps = np.ones((coils, *shape), np.complex64)
    if coils == 1:
        return maps
    x, y, z = coordinates(shape)
    across, along = (z, x) if len(shape) == 3 else (x, z)
    power = np.zeros(shape, np.float32)
    for number, coil in enumerate(maps):
        angle = 2 * math.pi * number / coils
        u, v = across - 1.6 * math.cos(angle), y - 1.6 * math.sin(angle)
        strength = 1 / (u**2 + v**2 + (along - 0.4 * (-1) ** number) ** 2)
        coil[...] = strength * np.exp(1j * np.arctan2(v, u))
        power += strength**2
    maps /= np.sqrt(power)
    return maps


def complex_noise(count: int, deviation: float, generator: np.random.Generator) -> np.ndarray:
    parts = generator.standard_normal(2 * count, np.float32)
    return parts.view(np.complex64) * np.float32(deviation / math.sqrt(2))


def checked_noise(noise: float) -> float:
    if not (isinstance(noise, numbers.Real) and 0 <= noise < math.inf):
        raise InputError(f"noise must be a finite number, 0 or more, not {noise!r}")
    return float(noise)


def _loaded(scan: Scan) -> np.ndarray:
    return np.asarray(scan.kspace[(slice(None),) * len(scan.axes)], np.complex64)


def _coil_axis(scan: Scan) -> tuple[int, ...]:
    return tuple(index for index, axis in enumerate(scan.axes) if axis == "coil")
