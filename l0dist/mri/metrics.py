"""How close an image or signal is to a reference. Nothing is rescaled before comparing."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from l0dist.errors import InputError

__all__ = ["psnr", "relative_error", "ssim", "support_recovery"]

_SSIM_WINDOW = 7
#: Entries below this share of the reference's smallest non-zero count as outside the support.
_SUPPORT_FLOOR = 1e-3


def psnr(image: ArrayLike, reference: ArrayLike) -> float:
    """The peak signal-to-noise ratio of the magnitudes in dB, over the anatomy. Higher is better.

    The anatomy is where the reference exceeds a tenth of its 99th percentile. Leaving out the air
    keeps a method from scoring by blanking the background.

    Args:
        image: The image to score, real or complex.
        reference: The true image, of the same shape and in the same units.

    Example:
        >>> round(psnr(np.full((8, 8), 0.99), np.ones((8, 8))), 1)
        40.0
    """
    found, expected = _magnitudes(image, reference)
    anatomy = expected > 0.1 * np.quantile(expected, 0.99)
    error = math.sqrt(np.mean((found - expected)[anatomy] ** 2))
    return -20 * math.log10(error) if error else math.inf


def ssim(image: ArrayLike, reference: ArrayLike) -> float:
    """The mean structural similarity of the magnitudes (Wang et al., 2004): 1 if they are equal.

    Windows are uniform and 7 points wide, and the dynamic range is the reference's peak.

    Args:
        image: The image to score, real or complex.
        reference: The true image, of the same shape and in the same units.

    Example:
        >>> round(ssim(0.5 * np.eye(8), np.eye(8)), 2)
        0.64
    """
    from scipy.ndimage import uniform_filter

    found, expected = _magnitudes(image, reference)
    window = [_SSIM_WINDOW if size >= _SSIM_WINDOW else 1 for size in expected.shape]
    inside = tuple(slice(w // 2, n - w // 2) for w, n in zip(window, expected.shape, strict=True))
    unbiased = math.prod(window) / max(math.prod(window) - 1, 1)

    def mean(values: np.ndarray) -> np.ndarray:
        return uniform_filter(values, window)[inside]

    first, second = mean(found), mean(expected)
    product, squares = first * second, first**2 + second**2
    covariance = unbiased * (mean(found * expected) - product)
    variances = unbiased * (mean(found**2 + expected**2) - squares)
    luminance = (2 * product + 0.01**2) / (squares + 0.01**2)
    return float(np.mean(luminance * (2 * covariance + 0.03**2) / (variances + 0.03**2)))


def relative_error(image: ArrayLike, reference: ArrayLike) -> float:
    """The error ‖image − reference‖ / ‖reference‖, signs and phases included.

    Args:
        image: The image to score, real or complex.
        reference: The true image, of the same shape and in the same units.

    Example:
        >>> relative_error([3, 3], [3, 4])
        0.2
    """
    found, expected = _normalised(image, reference)
    return float(np.linalg.norm(found - expected) / np.linalg.norm(expected))


def support_recovery(signal: ArrayLike, reference: ArrayLike) -> float:
    """How well the positions of the non-zeros agree: their intersection over their union, 0 to 1.

    Args:
        signal: The solution. Entries under 0.001 of the smallest true non-zero count as zero.
        reference: The true signal, of the same shape.

    Example:
        >>> support_recovery([1, 0, 0, 0], [1, 0, 2, 0])
        0.5
    """
    found, expected = _magnitudes(signal, reference)
    true = expected > 0
    chosen = found > _SUPPORT_FLOOR * expected[true].min()
    return float(np.count_nonzero(chosen & true) / np.count_nonzero(chosen | true))


def checked_reference(reference: ArrayLike) -> np.ndarray:
    values = np.asarray(reference)
    if values.dtype.kind not in "biufc" or not np.isfinite(values).all() or not values.any():
        raise InputError("the reference must hold finite numbers, not all zero")
    return values


def _magnitudes(image: ArrayLike, reference: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    found, expected = _normalised(image, reference)
    return np.abs(found), np.abs(expected)


def _normalised(image: ArrayLike, reference: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """Both in double precision, in units of the reference's peak, without axes of size 1."""
    found, expected = (np.atleast_1d(np.squeeze(np.asarray(part))) for part in (image, reference))
    if found.shape != expected.shape:
        raise InputError(f"the reference has shape {expected.shape}, but the image {found.shape}")
    peak = np.float64(np.abs(checked_reference(expected)).max())
    return found / peak, expected / peak
