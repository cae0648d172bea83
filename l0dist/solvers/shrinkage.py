"""Shrinkage of complex images in overlapping 8 × 8 DCT blocks.

The image is first sorted by row and column modulo 8. The same pixel of consecutive blocks is then
contiguous whatever the shift, and every loop below runs across blocks, in SIMD lanes.
"""

import math
from typing import Any

import numpy as np

from l0dist.operators.compiled import kernel

BLOCK = 8
_LANES = 32  # Blocks at a time: their 16 kB of coefficients stay in the first cache.
_PART = BLOCK * BLOCK * _LANES  # The real parts, then the imaginary parts.
_C1, _C2, _C3, _C4, _C5, _C6, _C7 = (
    np.float32(math.cos(k * math.pi / 16) / 2) for k in range(1, 8)
)
_ZERO, _ONE = np.float32(0), np.float32(1)


def shrink(
    planes: np.ndarray,
    threshold: float,
    shifts: np.ndarray,
    hard: bool = False,
    origin: tuple[int, int] = (0, 0),
) -> np.ndarray:
    """Shrink each of (plane, row, column) at the given (row, column) shifts, and average.

    `origin` is where the planes begin in a larger image, so that its parts share one block grid.
    Edges are mirrored. The arithmetic is single precision, in units of the threshold.
    """
    rows, columns = (_mirrored(n, at) for n, at in zip(planes.shape[1:], origin, strict=True))
    top, left = (BLOCK + at % BLOCK for at in origin)
    result = np.empty(planes.shape, planes.dtype)
    for plane, target in zip(planes, result, strict=True):
        image = np.ascontiguousarray(plane)
        _shrink_plane(image, target, rows, columns, top, left, threshold, shifts, hard)
    return result


def _mirrored(size: int, origin: int) -> np.ndarray:
    """Which index each padded position repeats; every shift then covers every pixel."""
    before = BLOCK + origin % BLOCK
    return np.pad(np.arange(size), (before, BLOCK + -(before + size) % BLOCK), "symmetric")


@kernel
def _shrink_plane(
    image: np.ndarray,
    target: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    top: int,
    left: int,
    threshold: float,
    shifts: np.ndarray,
    hard: bool,
) -> None:
    across = len(columns) // BLOCK
    blocks = (len(rows) // BLOCK - 1) * across
    length = blocks + across + _LANES + 1
    source = np.zeros((2, BLOCK * BLOCK, length), np.float32)
    sums = np.zeros((3, BLOCK * BLOCK, length), np.float32)  # Real, imaginary, weight.
    for row in range(len(rows)):
        for column in range(len(columns)):
            value = image[rows[row], columns[column]]
            phase, block = _place(row, column, across)
            source[0, phase, block] = value.real / threshold
            source[1, phase, block] = value.imag / threshold

    work, weights = np.empty(2 * _PART, np.float32), np.empty(_LANES, np.float32)
    for first in range(0, blocks, _LANES):
        for down, right in shifts:
            for pixel in range(BLOCK * BLOCK):
                phase, block = _place(pixel // BLOCK + down, pixel % BLOCK + right, across)
                for part in range(2):
                    at = part * _PART + pixel * _LANES
                    _copy(source[part, phase, first + block :], work[at:])
            _transform(work)
            _attenuate(work, weights, hard)
            _transform_back(work)
            for pixel in range(BLOCK * BLOCK):
                phase, block = _place(pixel // BLOCK + down, pixel % BLOCK + right, across)
                for part in range(2):
                    at = part * _PART + pixel * _LANES
                    _add(work[at:], sums[part, phase, first + block :])
                _add(weights, sums[2, phase, first + block :])

    for row in range(target.shape[0]):
        for column in range(target.shape[1]):
            phase, block = _place(row + top, column + left, across)
            factor = threshold / sums[2, phase, block]
            target[row, column] = complex(
                factor * sums[0, phase, block], factor * sums[1, phase, block]
            )


@kernel
def _place(row: int, column: int, across: int) -> tuple[int, int]:
    return (row & 7) * BLOCK + (column & 7), (row >> 3) * across + (column >> 3)


@kernel
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    for lane in range(_LANES):
        target[lane] = source[lane]


@kernel
def _add(source: np.ndarray, target: np.ndarray) -> None:
    for lane in range(_LANES):
        target[lane] += source[lane]


@kernel
def _attenuate(work: np.ndarray, weights: np.ndarray, hard: bool) -> None:
    """Scale all but the mean by its gain, then the block by its weight, 1 / Σ gain²."""
    weights[:] = _ONE
    for coefficient in range(1, BLOCK * BLOCK):
        values = work[coefficient * _LANES :]
        for lane in range(_LANES):
            real, imaginary = values[lane], values[_PART + lane]
            power = real * real + imaginary * imaginary
            gain = (_ONE if power > _ONE else _ZERO) if hard else power / (power + _ONE)
            values[lane], values[_PART + lane] = gain * real, gain * imaginary
            weights[lane] += gain * gain
    for lane in range(_LANES):
        weights[lane] = _ONE / weights[lane]
    for coefficient in range(2 * BLOCK * BLOCK):
        values = work[coefficient * _LANES :]
        for lane in range(_LANES):
            values[lane] *= weights[lane]


@kernel
def _transform(work: np.ndarray) -> None:
    for part in range(2):
        _dct(work[part * _PART :], BLOCK * _LANES)
    for row in range(2 * BLOCK):
        _dct(work[row * BLOCK * _LANES :], _LANES)


@kernel
def _transform_back(work: np.ndarray) -> None:
    for row in range(2 * BLOCK):
        _inverse_dct(work[row * BLOCK * _LANES :], _LANES)
    for part in range(2):
        _inverse_dct(work[part * _PART :], BLOCK * _LANES)


@kernel
def _dct(v: np.ndarray, n: int) -> None:
    """The orthonormal DCT-II of the n interleaved signals v[i], v[i + n], ..., v[i + 7n]."""
    for i in range(n):
        s0, d0 = v[i] + v[i + 7 * n], v[i] - v[i + 7 * n]
        s1, d1 = v[i + n] + v[i + 6 * n], v[i + n] - v[i + 6 * n]
        s2, d2 = v[i + 2 * n] + v[i + 5 * n], v[i + 2 * n] - v[i + 5 * n]
        s3, d3 = v[i + 3 * n] + v[i + 4 * n], v[i + 3 * n] - v[i + 4 * n]
        v[i] = _C4 * ((s0 + s3) + (s1 + s2))
        v[i + 4 * n] = _C4 * ((s0 + s3) - (s1 + s2))
        v[i + 2 * n] = _C2 * (s0 - s3) + _C6 * (s1 - s2)
        v[i + 6 * n] = _C6 * (s0 - s3) - _C2 * (s1 - s2)
        v[i + n], v[i + 3 * n], v[i + 5 * n], v[i + 7 * n] = _odd_half(d0, d1, d2, d3)


@kernel
def _inverse_dct(v: np.ndarray, n: int) -> None:
    for i in range(n):
        outer, inner = _C4 * (v[i] + v[i + 4 * n]), _C4 * (v[i] - v[i + 4 * n])
        first = _C2 * v[i + 2 * n] + _C6 * v[i + 6 * n]
        second = _C6 * v[i + 2 * n] - _C2 * v[i + 6 * n]
        d0, d1, d2, d3 = _odd_half(v[i + n], v[i + 3 * n], v[i + 5 * n], v[i + 7 * n])
        v[i], v[i + 7 * n] = outer + first + d0, outer + first - d0
        v[i + n], v[i + 6 * n] = inner + second + d1, inner + second - d1
        v[i + 2 * n], v[i + 5 * n] = inner - second + d2, inner - second - d2
        v[i + 3 * n], v[i + 4 * n] = outer - first + d3, outer - first - d3


@kernel
def _odd_half(a: float, b: float, c: float, d: float) -> tuple[Any, ...]:
    """The DCT's odd rows form a symmetric matrix, so this serves both directions."""
    return (
        _C1 * a + _C3 * b + _C5 * c + _C7 * d,
        _C3 * a - _C7 * b - _C1 * c - _C5 * d,
        _C5 * a - _C1 * b + _C7 * c + _C3 * d,
        _C7 * a - _C5 * b + _C3 * c - _C1 * d,
    )
