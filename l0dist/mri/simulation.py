"""Scans with a known truth: from a phantom, from an image, or by undersampling a full scan."""

import math
import numbers
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from l0dist.errors import InputError, unknown_name
from l0dist.mri.axes import arranged
from l0dist.mri.masks import checked_count, checked_shape, seeded
from l0dist.mri.phantoms import PHANTOMS, SERIES_PHANTOMS, coordinates
from l0dist.mri.scan import TRAJECTORY_AXES, Scan, parse_axes
from l0dist.mri.simulated_sampling import (
    GRID,
    NOISE_STREAM,
    along_spokes,
    complex_noise,
    is_off_grid,
    mask_for,
)
from l0dist.operators.fft import centred_fft

__all__ = ["root_sum_of_squares", "scan_image", "simulate", "simulate_series", "undersample"]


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
    spokes: int | None = None,
) -> tuple[Scan, np.ndarray]:
    """Simulate an undersampled scan of a phantom. Returns it, and the true magnitude image.

    Args:
        shape: The image's size in pixels: (y, x) or (z, y, x).
        coils: The number of receive coils.
        rate: The acceleration: one sample in this many is kept.
        noise: The standard deviation of each complex sample, as a share of the image's peak.
        pattern: The sampling pattern, as for `scan_image`.
        seed: Decides the mask and the noise.
        phantom: "head", which is textured like anatomy, or the piecewise constant "shepp-logan".
        centre: The width of the fully sampled centre, in samples.
        spokes: For "golden-angle", the spokes in each frame. By default `rate` decides.

    Example:
        >>> scan, truth = simulate((64, 48), coils=4, rate=3, pattern="lines")
        >>> scan, truth.shape
        (Scan(coil 4 × y 64 × x 48), (64, 48))
    """
    if phantom in SERIES_PHANTOMS:
        raise InputError(f"the phantom {phantom!r} is a series: use simulate_series")
    if phantom not in PHANTOMS:
        raise unknown_name("phantom", phantom, [*PHANTOMS, *SERIES_PHANTOMS])
    truth = PHANTOMS[phantom](shape)
    return scan_image(truth, coils, rate, noise, pattern, seed, centre=centre, spokes=spokes)


def simulate_series(
    shape: Sequence[int],
    frames: int = 16,
    coils: int = 8,
    rate: float = 4,
    noise: float = 0.01,
    pattern: str = "kt-lines",
    seed: int = 0,
    *,
    phantom: str = "beating",
    centre: int = 24,
    spokes: int | None = None,
) -> tuple[Scan, np.ndarray]:
    """Simulate an undersampled series of a heart. Returns it, and the true magnitude series.

    Args:
        shape: One frame's size in pixels: (y, x) or (z, y, x).
        frames: The length of the series, which runs along a first axis, `frame`.
        coils: The number of receive coils.
        rate: The acceleration: one sample in this many is kept.
        noise: The standard deviation of each complex sample, as a share of the image's peak.
        pattern: The sampling pattern, as for `scan_image`.
        seed: Decides the mask and the noise.
        phantom: "beating" for a cine, or "enhancing" for the passage of a contrast agent.
        centre: The width of the fully sampled centre, in samples.
        spokes: For "golden-angle", the spokes in each frame. By default `rate` decides.

    Example:
        >>> simulate_series((32, 32), frames=6, coils=4)[0]
        Scan(frame 6 × coil 4 × y 32 × x 32)
    """
    if phantom not in SERIES_PHANTOMS:
        raise unknown_name("series phantom", phantom, SERIES_PHANTOMS)
    truth = SERIES_PHANTOMS[phantom](shape, frames)
    axes = ("frame", *GRID[1 - truth.ndim :])
    return scan_image(
        truth, coils, rate, noise, pattern, seed, centre=centre, axes=axes, spokes=spokes
    )


def scan_image(
    image: np.ndarray,
    coils: int = 8,
    rate: float = 4,
    noise: float = 0.01,
    pattern: str = "variable-density",
    seed: int = 0,
    *,
    centre: int = 24,
    axes: str | Sequence[str] | None = None,
    spokes: int | None = None,
) -> tuple[Scan, np.ndarray]:
    """Simulate a scan of your own image or series. Returns it, and the image's magnitude.

    Args:
        image: The true image. A real one is given a smooth phase.
        coils: The number of receive coils, which lie in a ring.
        rate: The acceleration: one sample in this many is kept.
        noise: The standard deviation of each complex sample, as a share of the image's peak.
        pattern: One of `make_mask`'s, which every frame shares; or "kt-lines", "interleaved" or
            "golden-angle", which differ from frame to frame. The last is off the grid, and its
            image has x before y.
        seed: Decides the mask and the noise.
        centre: The width of the fully sampled centre, in samples.
        axes: The image's axes, such as "frame,y,x"; by default [z,]y,x. The scan has the same,
            with `coil` before the first spatial one.
        spokes: For "golden-angle", the spokes in each frame. By default `rate` decides.

    Example:
        >>> scan_image(np.ones((3, 32, 32)), coils=2, axes="slice,y,x")[0]
        Scan(slice 3 × coil 2 × y 32 × x 32)
    """
    image = np.asarray(image)
    if image.dtype.kind not in "biufc" or not np.isfinite(image).all() or not image.any():
        raise InputError("the image must hold finite numbers, not all zero")
    names = _image_axes(image.shape, axes)
    grid = [axis for axis in GRID if axis in names]
    batch = [axis for axis in names if axis not in grid]
    truth = np.abs(image.astype(np.complex64))
    deviation = checked_noise(noise) * float(truth.max())
    first = min(map(names.index, grid))
    order, scan_axes = (*batch, "coil", *grid), (*names[:first], "coil", *names[first:])
    image = arranged(image, names, (*batch, *grid))
    shape = image.shape[len(batch) :]
    if not np.iscomplexobj(image):
        x, y, z = coordinates(shape)
        image = image * np.exp(1j * (0.8 * x + y * z + 0.6 * y**2))
    maps = coil_maps(shape, coils)
    seen = np.tile(maps, (*image.shape[: len(batch)], *[1] * maps.ndim)) if batch else maps
    seen *= np.expand_dims(image, len(batch))
    if is_off_grid(pattern, spokes):
        scan = along_spokes(seen, order, rate, spokes, deviation, seed)
        return scan, arranged(truth, names, tuple(scan.image_sizes))

    mask = mask_for(dict(zip(order, seen.shape, strict=True)), grid, pattern, rate, seed, centre)
    generator = seeded(seed, NOISE_STREAM)
    for index in np.ndindex(seen.shape[: -len(grid)]):
        coil, kept = seen[index], np.broadcast_to(mask, seen.shape)[index]
        coil[...] = centred_fft(coil, tuple(range(len(grid))))
        coil[kept] += complex_noise(int(kept.sum()), deviation, generator)
        coil *= kept
    kspace, mask = (arranged(array, order, scan_axes) for array in (seen, mask))
    return Scan(kspace, scan_axes, mask), truth


def undersample(
    scan: Scan,
    rate: float = 4,
    noise: float = 0.0,
    pattern: str = "variable-density",
    seed: int = 0,
    *,
    centre: int = 24,
    spokes: int | None = None,
) -> tuple[Scan, np.ndarray]:
    """Drop samples from a full scan. Returns the new scan, and the full one's magnitude image.

    Args:
        scan: A fully sampled Cartesian scan, whose readout is `x`.
        rate: The acceleration: one sample in this many is kept.
        noise: The standard deviation of each complex sample, as a share of the image's peak.
        pattern: The sampling pattern, as for `scan_image`. Every slice gets the same.
        seed: Decides the mask and the noise.
        centre: The width of the fully sampled centre, in samples.
        spokes: For "golden-angle", the spokes in each frame. By default `rate` decides.

    Example:
        >>> full, _ = simulate((32, 32), rate=1)
        >>> scan, truth = undersample(full, rate=2, pattern="lines")
        >>> float(scan.mask.mean())
        0.5
    """
    truth = root_sum_of_squares(scan)
    deviation = checked_noise(noise) * float(truth.max())
    if is_off_grid(pattern, spokes):
        made = along_spokes(_coil_images(scan), scan.axes, rate, spokes, deviation, seed)
        kept_facts = ("voxel_size", "geometry", "noise_covariance")
        made = replace(made, **{name: getattr(scan, name) for name in kept_facts})
        return made, arranged(truth, tuple(scan.image_sizes), tuple(made.image_sizes))
    grid = [axis for axis in GRID if scan.sizes.get(axis, 1) > 1]
    mask = mask_for(scan.sizes, grid, pattern, rate, seed, centre) & measured(scan)
    kspace = _loaded(scan) * mask
    kept = np.broadcast_to(mask, scan.shape)
    kspace[kept] += complex_noise(int(kept.sum()), deviation, seeded(seed, NOISE_STREAM))
    return replace(scan, kspace=kspace, mask=mask, notes=()), truth


def _image_axes(shape: tuple[int, ...], axes: str | Sequence[str] | None) -> tuple[str, ...]:
    if axes is None:
        if len(shape) > 3:
            raise InputError(f"name the axes of an image of shape {shape}, such as frame,z,y,x")
        return GRID[-len(checked_shape(shape)) :]
    names = parse_axes(axes, shape)
    if foreign := set(names) & {"coil", *TRAJECTORY_AXES}:
        raise InputError(f"an image has no axis {min(foreign)!r}: use x, y, z, slice and frame")
    return names


def root_sum_of_squares(scan: Scan) -> np.ndarray:
    """The zero-filled magnitude image: the root sum of squares of the coils' inverse FFTs.

    Args:
        scan: A Cartesian scan. It is loaded whole.

    Example:
        >>> scan, truth = simulate((32, 32), rate=1, noise=0)
        >>> np.allclose(root_sum_of_squares(scan), truth, atol=1e-5)
        True
    """
    # hypot, since the squares of very large or small data leave single precision.
    return np.hypot.reduce(np.abs(_coil_images(scan)), axis=_coil_axis(scan))


def _coil_images(scan: Scan) -> np.ndarray:
    if scan.trajectory is not None:
        raise InputError("only a Cartesian scan can be undersampled")
    encoded = tuple(map(scan.axes.index, scan.encoded_axes))
    images = centred_fft(_loaded(scan) * measured(scan), encoded, inverse=True)
    if not np.isfinite(images).all():
        raise InputError("k-space holds NaN or Inf")
    sizes = [(full, scan.matrix.get(axis, full)) for axis, full in scan.sizes.items()]
    starts = [(full // 2 - kept // 2, kept) for full, kept in sizes]
    return images[tuple(slice(start, start + kept) for start, kept in starts)]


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
    maps = np.ones((checked_count(coils, "coils"), *shape), np.complex64)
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


def checked_noise(noise: float) -> float:
    if not (isinstance(noise, numbers.Real) and 0 <= noise < math.inf):
        raise InputError(f"noise must be a finite number, 0 or more, not {noise!r}")
    return float(noise)


def _loaded(scan: Scan) -> np.ndarray:
    return np.asarray(scan.kspace[(slice(None),) * len(scan.axes)], np.complex64)


def _coil_axis(scan: Scan) -> tuple[int, ...]:
    return tuple(index for index, axis in enumerate(scan.axes) if axis == "coil")
