"""Images with a known truth, as float32 from 0 to 1, with axes ([frame,] [z,] y, x)."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from l0dist.errors import InputError
from l0dist.mri.masks import checked_count, checked_shape, seeded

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
    image = np.zeros(shape, np.float32)
    paint = partial(_paint, image)

    def field(cycles: float, spread: float = 0.5) -> np.ndarray:
        return _random_field(shape, cycles, spread, generator)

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


def beating(shape: Sequence[int], frames: int) -> np.ndarray:
    """A chest with bright blood, whose heart beats once in the course of the frames."""
    phase = np.arange(checked_count(frames, "frames")) / frames
    # Systole is shorter than diastole.
    contraction = np.sin(np.pi * phase**0.75) ** 2
    steady = np.ones(frames)
    return _chest(shape, contraction, 0.8 * steady, 0.95 * steady, 0.3 * steady)


def enhancing(shape: Sequence[int], frames: int) -> np.ndarray:
    """A still chest as contrast agent reaches the right ventricle, the left, and then the muscle.

    One part of the muscle is poorly perfused.
    """
    time = np.arange(checked_count(frames, "frames")) / frames

    def bolus(arrival: float, rise: float) -> np.ndarray:
        """A gamma variate, and the plateau that recirculation leaves."""
        since = np.maximum(time - arrival, 0) / rise
        return 0.85 * (since * np.exp(1 - since)) ** 3 + 0.25 * (1 - np.exp(-(since**2) / 2))

    curves = 0.15 + 0.8 * bolus(0.05, 0.18), 0.15 + 0.8 * bolus(0.2, 0.22)
    return _chest(shape, 0 * time, *curves, 0.2 + 0.3 * bolus(0.3, 0.35), defect=0.75)


def _chest(
    shape: Sequence[int],
    contraction: np.ndarray,
    right: np.ndarray,
    left: np.ndarray,
    muscle: np.ndarray,
    defect: float = 0,
) -> np.ndarray:
    """A short-axis view, given each frame's contraction and the brightness of blood and muscle."""
    shape = _image_shape(shape)
    points = coordinates(shape)
    generator = seeded(0)
    wobble, vessels, grain = (_random_field(shape, n, 0.5, generator) for n in (4, 9, 20))

    def outside(width: float, height: float, x: float, y: float, length: float = 1.5) -> np.ndarray:
        """Roughly the distance from an ellipsoid."""
        level = _ellipsoid(points, (width, height, length), (x, y, 0))
        return min(width, height) * (level - 1 + 0.015 * wobble)

    still = np.zeros(shape, np.float32)
    skin = outside(0.9, 0.76, 0, 0, 3)
    _paint(still, skin, 0.6)
    _paint(still, skin + 0.05, 0.3 + 0.02 * vessels)
    for side in (-1, 1):
        lung = outside(0.3, 0.5, 0.43 * side, -0.03)
        _paint(still, lung, 0.05 + 0.25 * np.clip(vessels - 1.3, 0, 1))
    _paint(still, outside(0.1, 0.09, 0, -0.5, 9), 0.45)
    poorly_perfused = defect * np.clip(-outside(0.13, 0.11, 0.29, -0.02) / 0.03, 0, 1)

    series = np.repeat(still[None], len(contraction), axis=0)
    for frame, image in enumerate(series):
        squeeze = contraction[frame]
        wall, cavity = 0.26 - 0.035 * squeeze, 0.19 - 0.08 * squeeze
        width, x = 0.24 - 0.06 * squeeze, -0.12 + 0.04 * squeeze
        _paint(image, outside(width + 0.03, 0.28 - 0.04 * squeeze, x, 0.2, 0.7), muscle[frame])
        _paint(image, outside(width, 0.25 - 0.05 * squeeze, x, 0.2, 0.62), right[frame])
        uptake = (muscle[frame] - muscle[0]) * (1 - poorly_perfused)
        _paint(image, outside(wall, wall, 0.14, 0.12, 0.8), muscle[0] + uptake)
        _paint(image, outside(cavity, cavity, 0.14, 0.12, 0.65), left[frame])
        for across, up in ((0.62, 0.35), (0.2, -0.68)):
            papillary = outside(0.028, 0.028, 0.14 + across * cavity, 0.12 + up * cavity, 0.35)
            _paint(image, papillary, muscle[frame])
        _paint(image, outside(0.06, 0.06, 0.13, -0.33, 9), left[frame])  # The aorta.
    series *= 1 + 0.025 * grain
    return series / max(series.max(), np.float32(1e-6))


def _paint(image: np.ndarray, distance: np.ndarray, value: np.ndarray | float) -> None:
    """Cover where the distance is negative, with an edge about one pixel wide."""
    pixel = 2 / max(image.shape)
    image += np.clip(0.5 - distance / (1.2 * pixel), 0, 1) * (value - image)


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
SERIES_PHANTOMS = {"beating": beating, "enhancing": enhancing}
