"""Refitting coil maps to all the data of a series.

Given the images, the maps are a linear problem, of which only the smooth part is well posed: each
correction is a cubic spline. Where the image is dark the data say little, so there the maps become
a spline with a penalty on its roughness, which carries them on from the bright regions. Real coils
can have finer detail than a spline, and wherever calibration found some, it is left in place.
"""

import math
from functools import cache

import numpy as np
import scipy.linalg
from scipy.ndimage import maximum_filter, uniform_filter

from l0dist.mri.coils.espirit import along_axis, coil_norm

# Of the spline along each axis, by the number of axes.
_INTERVALS = {1: 12, 2: 12, 3: 6}
# With fewer, a refit follows the images' errors.
_SAMPLES_A_COEFFICIENT = 20
# The weight of roughness: times the squared threshold, and the least, as a share of the data's.
_STIFFNESS, _LEAST_STIFFNESS = 3e3, 1e-4
# A pixel is bright from this share of the typical power.
_BRIGHT = 0.7
# Detail is kept where leaving it out would change the coil images by this share of their level.
_DETAIL = 0.02
# Detail is looked for at about this many points along each axis.
_PROBES = 48


def enough_to_refit(samples: int, grid: tuple[int, ...]) -> bool:
    """Whether this many samples of each coil, over all frames, can improve on the first maps."""
    return samples >= _SAMPLES_A_COEFFICIENT * (_INTERVALS[len(grid)] + 3) ** len(grid)


def refitted(
    maps: np.ndarray, gradient: np.ndarray, power: np.ndarray, threshold: float
) -> np.ndarray:
    """Maps (coil, *grid) of unit norm, after one Gauss–Newton step on the misfit.

    `power` is the misfit's curvature at each pixel: Σ|x|² over the frames, times the share of it
    that the samples hold. The phase at each pixel stays, so that the images need not follow.
    """
    splines = [_splines(size, _INTERVALS[power.ndim]) for size in power.shape]
    onto = [each.T for each in splines]
    normal, roughness = _normal_matrix(splines, power), _roughness(power.ndim)
    normal += np.trace(normal) / len(normal) * _LEAST_STIFFNESS * roughness
    conjugate = maps.conj()
    # A change along the maps themselves is a change of the images, which take their own step.
    across = gradient - maps * (conjugate * gradient).sum(axis=0)
    present, pull = _transformed(onto, maps * power), -_transformed(onto, across)
    fit, correction = np.split(_solved(normal, np.concatenate([present, pull])), 2)
    stiff = _solved(normal + _STIFFNESS * threshold**2 * roughness, present + pull)
    smooth, result = _transformed(splines, stiff), _transformed(splines, correction - stiff)
    result += maps
    result *= _trust(maps, fit, splines, power)
    result += smooth
    turn = (conjugate * result).sum(axis=0).conj() + np.float32(1e-12)
    result *= turn * (1 / (np.abs(turn) * coil_norm(result) + np.float32(1e-24)))
    return result


def _trust(
    maps: np.ndarray, fit: np.ndarray, splines: list[np.ndarray], power: np.ndarray
) -> np.ndarray:
    """1 where the image is bright or the maps have real detail nearby, falling to 0 elsewhere."""
    probes = tuple(slice(None, None, max(1, size // _PROBES)) for size in power.shape)
    level = power[probes] / np.float32(np.average(power, weights=power))
    smooth = _transformed([each[at] for each, at in zip(splines, probes, strict=True)], fit)
    near, far = ([1 + 2 * (size // parts) for size in level.shape] for parts in (32, 6))
    detail = uniform_filter(coil_norm(maps[:, *probes] - smooth) ** 2 * level, near)
    trust = uniform_filter(level, near) / _BRIGHT + (maximum_filter(detail, far) / _DETAIL**2) ** 2
    trust = np.minimum(trust, 1)
    for axis, (size, at) in enumerate(zip(power.shape, probes, strict=True)):
        trust = trust.take(np.arange(size) // at.step, axis)
    return uniform_filter(trust, [at.step for at in probes])


@cache
def _splines(size: int, intervals: int) -> np.ndarray:
    """(pixel, cubic B-spline)"""
    d = np.abs(np.linspace(0, intervals, size)[:, None] - np.arange(-1, intervals + 2))
    return ((np.maximum(2 - d, 0) ** 3 - 4 * np.maximum(1 - d, 0) ** 3) / 6).astype(np.float32)


@cache
def _roughness(dimensions: int) -> np.ndarray:
    """The quadratic form that sums the squares of all third differences of the coefficients."""
    differences = [np.diff(np.eye(_INTERVALS[dimensions] + 3), order, axis=0) for order in range(4)]
    # Without this first term, an image with few bright pixels would leave the system singular.
    total = 1e-5 * np.eye(len(differences[0]) ** dimensions)
    for orders in np.ndindex((4,) * dimensions):
        if sum(orders) == 3:
            term = np.full((1, 1), 6 / math.prod(map(math.factorial, orders)))
            for order in orders:
                term = np.asarray(np.kron(term, differences[order].T @ differences[order]))
            total += term
    return total


def _normal_matrix(splines: list[np.ndarray], weights: np.ndarray) -> np.ndarray:
    """Bᵀ diag(weights) B for the product B of the axes' splines."""
    for each in splines:
        weights = np.tensordot(weights, each[:, :, None] * each[:, None], (0, 0))
    rows_first = [*range(0, weights.ndim, 2), *range(1, weights.ndim, 2)]
    return weights.transpose(rows_first).reshape(math.isqrt(weights.size), -1).astype(float)


def _transformed(matrices: list[np.ndarray], values: np.ndarray) -> np.ndarray:
    for axis, matrix in enumerate(matrices, 1):
        values = along_axis(matrix, values, axis)
    return values


def _solved(normal: np.ndarray, right: np.ndarray) -> np.ndarray:
    columns = np.ascontiguousarray(right.reshape(len(right), -1).T, complex).view(float)
    factor = scipy.linalg.cho_factor(normal, check_finite=False)
    solution = np.ascontiguousarray(scipy.linalg.cho_solve(factor, columns, check_finite=False))
    return solution.view(complex).T.reshape(right.shape).astype(np.complex64)
