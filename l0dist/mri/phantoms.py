"""Images with a known truth, as float32 from 0 to 1, with axes (y, x) or (z, y, x)."""

import math
from collections.abc import Sequence

import numpy as np

from l0dist.errors import InputError
from l0dist.mri.masks import checked_shape, seeded

# Shepp and Logan (1974), with Toft's contrasts and Kak and Slaney's third dimension:
# intensity, half-axes (x, y, z), centre (x, y, z), and degrees turned about z.
_ELLIPSOIDS = (
    (1.0, (0.69, 0.92, 0.81), (0, 0, 0), 0),
    (-0.8, (0.6624, 0.874, 0.78), (0, -0.0184, 0), 0),
    (-0.2, (0.11, 0.31, 0.22), (0.22, 0, 0), -18),
    (-0.2, (0.16, 0.41, 0.28), (-0.22, 0, 0), 18),
    (0.1, (0.21, 0.25, 0.41), (0, 0.35, -0.15), 0),
    (0.1, (0.046, 0.046, 0.05), (0, 0.1, 0.25), 0),
    (0.1, (0.046, 0.046, 0.05), (0, -0.1, 0.25), 0),
    (0.1, (0.046, 0.023, 0.05), (-0.08, -0.605, 0), 0),
    (0.1, (0.023, 0.023, 0.02), (0, -0.606, 0), 0),
    (0.1, (0.023, 0.046, 0.02), (0.06, -0.605, 0), 0),
)


def shepp_logan(shape: Sequence[int]) -> np.ndarray:
    """The piecewise-constant Shepp–Logan phantom, which is sparse in Haar wavelets."""
    shape = _image_shape(shape)
    points = coordinates(shape)
    image = np.zeros(shape)
    for intensity, half_axes, centre, degrees in _ELLIPSOIDS:
        # A slice cuts every ellipsoid through its middle.
        middle = centre if len(shape) == 3 else (*centre[:2], 0)
        image += intensity * (_ellipsoid(points, half_axes, middle, degrees) <= 1)
    return np.abs(image.round(6)).astype(np.float32)


def head(shape: Sequence[int], seed: int = 0) -> np.ndarray:
    """A head with T1-like contrast: scalp, skull, folded cortex, ventricles, vessels and grain.

    Like anatomy, and unlike Shepp–Logan, it is not exactly sparse in any basis.
    """
    shape = _image_shape(shape)
    points = coordinates(shape)
    generator = seeded(seed)
    pixel = 2 / max(shape)
    image = np.zeros(shape, np.float32)

    def field(cycles: float, spread: float = 0.5) -> np.ndarray:
        return _random_field(shape, cycles, spread, generator)

    def paint(distance: np.ndarray, value: np.ndarray | float) -> None:
        """Cover where the distance is negative, with an edge about one pixel wide."""
        image[...] += np.clip(0.5 - distance / (1.2 * pixel), 0, 1) * (value - image)

    depth = 0.8 * (1 - _ellipsoid(points, (0.76, 0.92, 0.88))) + 0.005 * field(2)
    paint(-depth, 0.45)
    paint(0.015 - depth, 0.88 + 0.04 * field(9))
    paint(0.04 - depth, 0.07)
    paint(np.abs(depth - 0.066) - 0.005 * (1 + field(5)), 0.4)
    paint(0.09 - depth, 0.14)
    paint(0.105 - depth, 0.47)

    # Sulci follow the zero set of a band-limited field, and close with depth.
    folds = 0.05 * np.abs(field(5.5, 0.22))
    bridge = np.maximum(0.3 - np.hypot(points[1], 1.4 * points[2]), 0) / 2
    fissure = np.abs(points[0] + 0.006 * field(4)) + bridge
    sulcus = np.minimum(folds + 0.45 * np.maximum(depth - 0.27, 0), fissure)
    paint(np.maximum(0.024 - sulcus, 0.135 - depth), 0.72 + 0.015 * field(4))
    paint(np.maximum(sulcus - 0.006, 0.1 - depth), 0.16)

    wobble = 0.006 * field(6)
    for side in (-1, 1):
        nucleus = _ellipsoid(points, (0.07, 0.17, 0.2), (0.25 * side, 0.03, 0), 12 * side)
        paint(0.05 * (nucleus - 1) + wobble, 0.57)
        for height, degrees in ((0.13, -18), (-0.14, 24)):
            horn = _ellipsoid(
                points, (0.045, 0.18, 0.24), (0.095 * side, height, 0), degrees * side
            )
            paint(0.045 * (horn - 1) + wobble, 0.12)
    vessels = 0.03 * np.hypot(field(4), field(4))
    paint(np.maximum(vessels - 0.004, 0.12 - depth), 0.95)
    image *= 1 + 0.02 * field(24, 1)
    return image / max(image.max(), np.float32(1e-6))


def coordinates(shape: Sequence[int]) -> list[np.ndarray]:
    """x, y and z from −1 to 1, ready to broadcast. y points up the rows; absent axes are 0."""
    lines = (np.linspace(-1, 1, size, dtype=np.float32) * (size > 1) for size in shape)
    x, y, z = (*reversed(np.ix_(*lines)), *np.zeros((3 - len(shape), 1), np.float32))
    return [x, -y, z]


def _image_shape(shape: Sequence[int]) -> tuple[int, ...]:
    shape = checked_shape(shape)
    if len(shape) == 1:
        raise InputError(f"a phantom has two or three axes, not the shape {shape}")
    return shape


def _ellipsoid(
    points: Sequence[np.ndarray],
    half_axes: Sequence[float],
    centre: Sequence[float] = (0, 0, 0),
    degrees: float = 0,
) -> np.ndarray:
    """0 at the centre and 1 on the surface."""
    x, y, z = (axis - middle for axis, middle in zip(points, centre, strict=True))
    cosine, sine = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
    turned = (x * cosine + y * sine, y * cosine - x * sine, z)
    return np.sqrt(sum((axis / half) ** 2 for axis, half in zip(turned, half_axes, strict=True)))


def _random_field(
    shape: tuple[int, ...], cycles: float, spread: float, generator: np.random.Generator
) -> np.ndarray:
    """Gaussian values of unit variance, with about `cycles` waves across the field of view."""
    from scipy.fft import irfftn, rfftn

    spectrum = rfftn(generator.standard_normal(shape, np.float32))
    lines = [np.fft.fftfreq(size, 1 / size).astype(np.float32) for size in shape]
    lines[-1] = lines[-1][: spectrum.shape[-1]]
    frequency = np.sqrt(sum(axis**2 for axis in np.ix_(*lines)))
    values = irfftn(spectrum * np.exp(-0.5 * ((frequency / cycles - 1) / spread) ** 2), shape)
    return values / max(values.std(), np.float32(1e-30))


PHANTOMS = {"head": head, "shepp-logan": shepp_logan}
