"""Shrinkage of complex images in overlapping 8 × 8 DCT blocks.

The image's smooth phase is taken out first, so that most of its structure is in the real part and
the imaginary part can be shrunk harder. It is then sorted by row and column modulo 8: the same
pixel of consecutive blocks is contiguous whatever the shift, and every loop over a block's 64
values runs across blocks, in SIMD lanes. All kernels share this file for the sake of numba's cache.
"""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from l0dist.operators.compiled import inlined, kernel

BLOCK = 8
_BLUR_RADIUS = 6
#: How far a pixel's result depends on its neighbours.
REACH = BLOCK + _BLUR_RADIUS

_BLUR = np.exp(-0.5 * (np.arange(-_BLUR_RADIUS, _BLUR_RADIUS + 1) / 3) ** 2).astype(np.float32)
_LANES = 128  # Blocks at a time. With 32 the loops are too short to vectorise, and twice as slow.
_ROW = BLOCK * _LANES
_PART = BLOCK * _ROW  # The real parts, then the imaginary parts.
_CORNERS = 0, 8, 128, 136  # Of the four blocks in a tile of 16 × 16.
_C1, _C2, _C3, _C4, _C5, _C6, _C7 = np.cos(np.arange(1, 8, dtype=np.float32) * (math.pi / 16)) / 2
_ZERO, _ONE, _TINY = np.float32(0), np.float32(1), np.float32(1e-10)
# A coefficient's power is judged from its own part and the other (real or imaginary) one ...
_OWN_PART, _OTHER_PART = np.float32(1.8), np.float32(0.2)
# ... at its own frequency and at each of the four next to it.
_OWN_FREQUENCY, _NEXT_FREQUENCY = np.float32(0.6), np.float32(0.1)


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
    top, left = (BLOCK + at % BLOCK for at in origin)
    rows, columns = _mirrored(planes.shape[1], top), _mirrored(planes.shape[2], left)
    result = np.empty(planes.shape, np.complex64)
    for plane, target in zip(planes, result, strict=True):
        image = np.ascontiguousarray(plane * (1 / threshold), np.complex64)
        source, phase = _sorted_without_phase(image, rows, columns)
        sums = _shrink_blocks(source, phase.shape[2] // BLOCK, shifts, hard)
        _average(sums, phase, top, left, target)
    result = result.astype(np.result_type(planes, np.complex64), copy=False)
    result *= threshold
    return result


@lru_cache(16)
def _mirrored(size: int, before: int) -> np.ndarray:
    """Which index each padded position repeats; every shift then covers every pixel."""
    after = BLOCK + -(before + size) % BLOCK
    return np.pad(np.arange(size), (before + _BLUR_RADIUS, after + _BLUR_RADIUS), "symmetric")


@kernel
def _sorted_without_phase(
    image: np.ndarray, rows: np.ndarray, columns: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """(part, pixel of a block, block), and the unit phase (part, row, column) that was removed."""
    height, width = len(rows) - 2 * _BLUR_RADIUS, len(columns) - 2 * _BLUR_RADIUS
    padded = np.empty((2, len(rows), len(columns)), np.float32)
    for row in range(len(rows)):
        line = image[rows[row]]
        for column in range(len(columns)):
            value = line[np.uint64(columns[column])]
            padded[0, row, column], padded[1, row, column] = value.real, value.imag

    across = width // BLOCK
    source = np.zeros((2, BLOCK * BLOCK, (height // BLOCK) * across + _LANES), np.float32)
    phase = np.empty((2, height, width), np.float32)
    turned = np.empty((2, len(columns)), np.float32)
    for row in range(height):
        for part in range(2):
            _blur(padded[part].reshape(-1)[row * len(columns) :], len(columns), turned[part])
            _blur(turned[part], 1, phase[part, row])
        real = padded[0, row + _BLUR_RADIUS, _BLUR_RADIUS:]
        imaginary = padded[1, row + _BLUR_RADIUS, _BLUR_RADIUS:]
        cosine, sine = phase[0, row], phase[1, row]
        for column in range(width):
            c, s = cosine[column] + _TINY, sine[column]
            inverse = _ONE / np.sqrt(c * c + s * s)
            cosine[column], sine[column] = c * inverse, s * inverse
        for column in range(width):
            turned[0, column] = real[column] * cosine[column] + imaginary[column] * sine[column]
            turned[1, column] = imaginary[column] * cosine[column] - real[column] * sine[column]
        for column in range(width):
            pixel, block = _place(row, column, across)
            source[0, pixel, block], source[1, pixel, block] = turned[0, column], turned[1, column]
    return source, phase


@inlined
def _blur(values: np.ndarray, stride: int, target: np.ndarray) -> None:
    for index in range(len(target)):
        total = _ZERO
        for tap in range(len(_BLUR)):
            total += _BLUR[tap] * values[np.uint64(index + tap * stride)]
        target[index] = total


@kernel
def _shrink_blocks(source: np.ndarray, across: int, shifts: np.ndarray, hard: bool) -> np.ndarray:
    """Weighted sums of the real and imaginary parts, then the sums of their weights."""
    length = source.shape[2]
    sums = np.zeros((4, BLOCK * BLOCK, length), np.float32)
    work, weights = np.empty(2 * _PART, np.float32), np.empty(2 * _LANES, np.float32)
    power = np.empty(2 * _PART, np.float32)
    for first in range(0, length - _LANES - across - 1, _LANES):
        for shift in range(len(shifts)):
            down, right = shifts[shift, 0], shifts[shift, 1]
            _load(source, first, down, right, across, work)
            _transform(work)
            _attenuate(work, power, weights, hard)
            _transform_back(work)
            _accumulate(work, weights, first, down, right, across, sums)
    return sums


@kernel
def shrink_tiles(images: np.ndarray, hard: bool) -> None:
    """Shrink (part, image, 16 × 16 pixels) in place, means too, at a threshold of 1."""
    work, weights = np.zeros(2 * _PART, np.float32), np.empty(2 * _LANES, np.float32)
    power = np.empty(2 * _PART, np.float32)
    for first in range(0, images.shape[1], _LANES // 4):
        count = min(_LANES // 4, images.shape[1] - first)
        _exchange(images, first, count, work, True)
        _transform(work)
        _attenuate(work, power, weights, hard)
        for part in range(2):
            means, level = work[part * _PART :], power[part * _PART :]
            for lane in range(_LANES):
                means[lane] *= _gain(level[lane], hard)
        _transform_back(work)
        _exchange(images, first, count, work, False)


@inlined
def _exchange(images: np.ndarray, first: int, count: int, work: np.ndarray, load: bool) -> None:
    """Copy each image's four blocks to four lanes, or back."""
    for part in range(2):
        for row in range(BLOCK):
            for image in range(count):
                pixels = images[part, first + image, 2 * BLOCK * row :]
                lanes = work[part * _PART + row * _ROW + 4 * image :]
                for column in range(BLOCK):
                    for block, corner in enumerate(_CORNERS):
                        if load:
                            lanes[column * _LANES + block] = pixels[corner + column]
                        else:
                            pixels[corner + column] = lanes[column * _LANES + block]


def smooth_phase(image: np.ndarray) -> np.ndarray:
    """(part, row, column): the unit phase of a blurred copy of a complex64 image."""
    return _blurred_phase(np.pad(image, _BLUR_RADIUS, "symmetric").view(np.float32))


@kernel
def _blurred_phase(padded: np.ndarray) -> np.ndarray:
    height, width = padded.shape[0] - 2 * _BLUR_RADIUS, padded.shape[1] // 2 - 2 * _BLUR_RADIUS
    phase, flat = np.empty((2, height, width), np.float32), padded.reshape(-1)
    once, twice = np.empty(padded.shape[1], np.float32), np.empty(2 * width, np.float32)
    for row in range(height):
        _blur(flat[row * len(once) :], len(once), once)
        _blur(once, 2, twice)
        cosine, sine = phase[0, row], phase[1, row]
        for column in range(width):
            c, s = twice[2 * column] + _TINY, twice[2 * column + 1]
            inverse = _ONE / np.sqrt(c * c + s * s)
            cosine[column], sine[column] = c * inverse, s * inverse
    return phase


@kernel
def _average(sums: np.ndarray, phase: np.ndarray, top: int, left: int, target: np.ndarray) -> None:
    """It overwrites `sums`."""
    means = sums[:2]
    values, weights = means.reshape(-1), sums[2:].reshape(-1)
    for index in range(len(values)):
        values[index] /= weights[index] + _TINY
    across = phase.shape[2] // BLOCK
    for row in range(target.shape[0]):
        cosine, sine = phase[0, row + top, left:], phase[1, row + top, left:]
        for column in range(target.shape[1]):
            pixel, block = _place(row + top, column + left, across)
            value = complex(means[0, pixel, block], means[1, pixel, block])
            target[row, column] = value * complex(cosine[column], sine[column])


@inlined
def _place(row: int, column: int, across: int) -> tuple[Any, Any]:
    """Unsigned, so that indexing need not allow for negative positions."""
    pixel, block = (row & 7) * BLOCK + (column & 7), (row >> 3) * across + (column >> 3)
    return np.uint64(pixel), np.uint64(block)


@inlined
def _load(
    source: np.ndarray, first: int, down: int, right: int, across: int, work: np.ndarray
) -> None:
    for part in range(2):
        for index in range(BLOCK * BLOCK):
            pixel, block = _place((index >> 3) + down, (index & 7) + right + BLOCK * first, across)
            values, target = source[part, pixel, block:], work[part * _PART + index * _LANES :]
            for lane in range(_LANES):
                target[lane] = values[lane]


@inlined
def _accumulate(
    work: np.ndarray,
    weights: np.ndarray,
    first: int,
    down: int,
    right: int,
    across: int,
    sums: np.ndarray,
) -> None:
    for part in range(2):
        weight = weights[part * _LANES :]
        for index in range(BLOCK * BLOCK):
            pixel, block = _place((index >> 3) + down, (index & 7) + right + BLOCK * first, across)
            values = work[part * _PART + index * _LANES :]
            total, total_weight = sums[part, pixel, block:], sums[2 + part, pixel, block:]
            for lane in range(_LANES):
                total[lane] += weight[lane] * values[lane]
                total_weight[lane] += weight[lane]


@inlined
def _attenuate(work: np.ndarray, power: np.ndarray, weights: np.ndarray, hard: bool) -> None:
    """Scale all but each block's mean by its gain; a block's weight is 1 / Σ gain²."""
    for index in range(_PART):
        real, imaginary = work[index] ** 2, work[_PART + index] ** 2
        power[index] = _OWN_PART * real + _OTHER_PART * imaginary
        power[_PART + index] = _OWN_PART * imaginary + _OTHER_PART * real
    for part in range(2):
        weight = weights[part * _LANES :]
        for lane in range(_LANES):
            weight[lane] = _ONE
        for index in range(1, BLOCK * BLOCK):
            at = part * _PART + index * _LANES
            values, own = work[at:], power[at:]
            # Where a neighbour is missing, or is the mean, the coefficient stands in for it.
            above = power[at - _ROW * (index > BLOCK) :]
            below = power[at + _ROW * (index >> 3 < 7) :]
            before = power[at - _LANES * (index & 7 > 0 and index > 1) :]
            after = power[at + _LANES * (index & 7 < 7) :]
            for lane in range(_LANES):
                near = (above[lane] + below[lane]) + (before[lane] + after[lane])
                level = _OWN_FREQUENCY * own[lane] + _NEXT_FREQUENCY * near
                gain = _gain(level, hard)
                values[lane] *= gain
                weight[lane] += gain * gain
        for lane in range(_LANES):
            weight[lane] = _ONE / weight[lane]


@inlined
def _gain(level: Any, hard: bool) -> Any:
    return (_ONE if level > _ONE else _ZERO) if hard else level / (level + _ONE)


@inlined
def _transform(work: np.ndarray) -> None:
    for part in range(2):
        _dct(work[part * _PART :], _ROW)
    for row in range(2 * BLOCK):
        _dct(work[row * _ROW :], _LANES)


@inlined
def _transform_back(work: np.ndarray) -> None:
    for row in range(2 * BLOCK):
        _inverse_dct(work[row * _ROW :], _LANES)
    for part in range(2):
        _inverse_dct(work[part * _PART :], _ROW)


@inlined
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


@inlined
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


@inlined
def _odd_half(a: float, b: float, c: float, d: float) -> tuple[Any, ...]:
    """The DCT's odd rows form a symmetric matrix, so this serves both directions."""
    return (
        _C1 * a + _C3 * b + _C5 * c + _C7 * d,
        _C3 * a - _C7 * b - _C1 * c - _C5 * d,
        _C5 * a - _C1 * b + _C7 * c + _C3 * d,
        _C7 * a - _C5 * b + _C3 * c - _C1 * d,
    )
