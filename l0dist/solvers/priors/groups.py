"""Denoising each small patch together with those near it that look alike.

A group is the 4 × 4 patches in one window, each weighted by its likeness to the middle one. Their
covariance C gives the Wiener filter C(C + t²)⁻¹, which keeps what they share: an edge, at whatever
angle. That is the idea of non-local Bayes denoising. With weights in place of a choice of the
nearest patches, the result is continuous in the image, so rounding cannot change it visibly.
Every loop over a group's values runs across groups, in SIMD lanes.
"""

import numpy as np

from l0dist.operators.compiled import inlined, kernel

_SIDE, _SEARCH = 4, 5
_PIXELS, _MEMBERS = _SIDE**2, _SEARCH**2
_WINDOW = _SIDE + _SEARCH - 1
#: How far a pixel's result depends on its neighbours.
REACH = _WINDOW - 1
STRIDE = 4
# The weights of a group add up to about this many times that of the best match.
_GROUP = np.float32(5)
_LANES = 64
_LINE = _WINDOW * _LANES
_MIDDLE = _SEARCH // 2 * (_LINE + _LANES)
_ZERO, _ONE, _TINY = np.float32(0), np.float32(1), np.float32(1e-6)
# Of a covariance, single precision resolves about this share of the trace.
_RESOLVED = np.float32(1e-5)


def filter_groups(image: np.ndarray, corner: tuple[int, int]) -> np.ndarray:
    """Denoise a real float32 image, given in units of the threshold. Edges are mirrored.

    One window has its corner at this (row, column), and the others lie `STRIDE` apart.
    """
    padded = np.pad(image, _WINDOW, "symmetric")
    rows, columns = (
        np.arange((at + _WINDOW) % STRIDE, size - _WINDOW + 1, STRIDE)
        for at, size in zip(corner, padded.shape, strict=True)
    )
    corners = (rows[:, None] * padded.shape[1] + columns).ravel()
    sums = _noise_sums(padded.ravel(), padded.shape[1], corners)
    noise, weight = sums.reshape(2, *padded.shape)[:, _WINDOW:-_WINDOW, _WINDOW:-_WINDOW]
    return np.asarray(image - noise / (weight + _TINY))


@kernel
def _noise_sums(image: np.ndarray, width: int, corners: np.ndarray) -> np.ndarray:
    """Each pixel's weighted sum of what the filters remove, and the sum of those weights."""
    sums = np.zeros((2, len(image)), np.float32)
    window = np.zeros(_WINDOW * _LINE, np.float32)
    noise, cover = np.empty_like(window), np.empty_like(window)
    weights, scratch = (
        np.empty(_MEMBERS * _LANES, np.float32),
        np.empty(_MEMBERS * _LANES, np.float32),
    )
    mean = np.empty(_PIXELS * _LANES, np.float32)
    matrix = np.empty(_PIXELS * _PIXELS * _LANES, np.float32)
    for first in range(0, len(corners), _LANES):
        some = corners[first : first + _LANES]
        _load(image, width, some, window)
        _weigh(window, scratch, weights, mean)
        _covariance(window, weights, scratch, mean, matrix)
        _invert(matrix, scratch)
        _remove(window, weights, mean, matrix, scratch, noise, cover)
        _add(noise, width, some, sums[0])
        _add(cover, width, some, sums[1])
    return sums


@inlined
def _offset(index: int, side: int) -> int:
    """Where a patch's pixel, or a member's corner, is in the window."""
    return index // side * _LINE + index % side * _LANES


@inlined
def _load(image: np.ndarray, width: int, corners: np.ndarray, window: np.ndarray) -> None:
    for lane in range(len(corners)):
        # Less its middle value, which changes no covariance and spares digits.
        middle = image[corners[lane] + _WINDOW // 2 * (width + 1)]
        for row in range(_WINDOW):
            line, target = image[corners[lane] + row * width :], window[row * _LINE + lane :]
            for column in range(_WINDOW):
                target[column * _LANES] = line[column] - middle


@inlined
def _add(window: np.ndarray, width: int, corners: np.ndarray, image: np.ndarray) -> None:
    for lane in range(len(corners)):
        for row in range(_WINDOW):
            line, values = image[corners[lane] + row * width :], window[row * _LINE + lane :]
            for column in range(_WINDOW):
                line[column] += values[column * _LANES]


@inlined
def _weigh(
    window: np.ndarray, distances: np.ndarray, weights: np.ndarray, scratch: np.ndarray
) -> None:
    """Weights that sum to 1, and fall with distance so that about `_GROUP` members count."""
    middle, sharpness, sums = window[_MIDDLE:], scratch, scratch[_LANES:]
    sharpness[:_LANES] = 0
    for member in range(_MEMBERS):
        patch, target = window[_offset(member, _SEARCH) :], distances[member * _LANES :]
        for lane in range(_LANES):
            total = _ONE
            for pixel in range(_PIXELS):
                at = np.uint64(lane + _offset(pixel, _SIDE))
                total += (patch[at] - middle[at]) ** 2
            target[lane] = total
        if member != _MEMBERS // 2:
            for lane in range(_LANES):
                sharpness[lane] += _ONE / (np.float32(_MEMBERS) * target[lane])
    for _ in range(3):
        sums[:_LANES] = 0
        for member in range(_MEMBERS):
            distance, weight = distances[member * _LANES :], weights[member * _LANES :]
            for lane in range(_LANES):
                weight[lane] = _ONE / (_ONE + ((distance[lane] * sharpness[lane]) ** 2) ** 2)
                sums[lane] += weight[lane]
        for lane in range(_LANES):
            sharpness[lane] *= np.sqrt(sums[lane] / _GROUP)
    for member in range(_MEMBERS):
        weight = weights[member * _LANES :]
        for lane in range(_LANES):
            weight[lane] /= sums[lane]


@inlined
def _covariance(
    window: np.ndarray, weights: np.ndarray, terms: np.ndarray, mean: np.ndarray, matrix: np.ndarray
) -> None:
    """The members' mean, and the lower triangle of their covariance."""
    for row in range(_SIDE):
        _over_members(weights, window[row * _LINE :], mean[row * _SIDE * _LANES :])
    for i in range(_PIXELS):
        values, centre = window[_offset(i, _SIDE) :], mean[i * _LANES :]
        for row in range(_SEARCH):
            value, at = values[row * _LINE :], row * _SEARCH * _LANES
            weight, term = weights[at:], terms[at:]
            for lane in range(_LANES):
                for column in range(_SEARCH):
                    n = lane + column * _LANES
                    term[n] = weight[n] * (value[n] - centre[lane])
        for row in range(i // _SIDE + 1):
            _over_members(terms, window[row * _LINE :], matrix[_entry(i, row * _SIDE) :])


@inlined
def _over_members(factors: np.ndarray, window: np.ndarray, target: np.ndarray) -> None:
    """Σ factor · member, for a row of four pixels at once, since they share most of their loads."""
    for lane in range(_LANES):
        a = b = c = d = _ZERO
        for row in range(_SEARCH):
            for column in range(_SEARCH):
                factor = factors[lane + (row * _SEARCH + column) * _LANES]
                at = lane + row * _LINE + column * _LANES
                a += factor * window[at]
                b += factor * window[at + _LANES]
                c += factor * window[at + 2 * _LANES]
                d += factor * window[at + 3 * _LANES]
        target[lane], target[lane + _LANES] = a, b
        target[lane + 2 * _LANES], target[lane + 3 * _LANES] = c, d


@inlined
def _entry(i: int, j: int) -> int:
    return (i * _PIXELS + j) * _LANES


@inlined
def _invert(matrix: np.ndarray, scratch: np.ndarray) -> None:
    """The lower triangle of C becomes the whole of −(C + 1)⁻¹, by sweeping each pivot in turn."""
    ridge, inverse, column = scratch, scratch[_LANES:], scratch[2 * _LANES :]
    ridge[:_LANES] = 1
    for i in range(_PIXELS):
        diagonal = matrix[_entry(i, i) :]
        for lane in range(_LANES):
            ridge[lane] += _RESOLVED * diagonal[lane]
    for k in range(_PIXELS):
        for i in range(_PIXELS):
            entry, kept = matrix[_entry(max(i, k), min(i, k)) :], column[i * _LANES :]
            for lane in range(_LANES):
                kept[lane], entry[lane] = entry[lane], _ZERO
        # With its row and column cleared, and −1 for the pivot, one update serves every entry.
        pivot = column[k * _LANES :]
        for lane in range(_LANES):
            inverse[lane], pivot[lane] = _ONE / (pivot[lane] + ridge[lane]), -_ONE
        for i in range(_PIXELS):
            own = column[i * _LANES :]
            for start in range(0, i + 1, _SIDE):
                entries, others = matrix[_entry(i, start) :], column[start * _LANES :]
                for lane in range(_LANES):
                    factor = own[lane] * inverse[lane]
                    for j in range(_SIDE):
                        entries[lane + j * _LANES] -= factor * others[lane + j * _LANES]
    for i in range(_PIXELS):
        for j in range(i):
            lower, upper = matrix[_entry(i, j) :], matrix[_entry(j, i) :]
            for lane in range(_LANES):
                upper[lane] = lower[lane]


@inlined
def _remove(
    window: np.ndarray,
    weights: np.ndarray,
    mean: np.ndarray,
    matrix: np.ndarray,
    scratch: np.ndarray,
    noise: np.ndarray,
    cover: np.ndarray,
) -> None:
    """Sum (C + 1)⁻¹(member − mean) in its place, by the members' weights, and sum those too."""
    noise[:], cover[:] = 0, 0
    of_mean, values = scratch, scratch[_LANES:]
    for i in range(_PIXELS):
        factors = matrix[_entry(i, 0) :]
        for lane in range(_LANES):
            total = _ZERO
            for j in range(_PIXELS):
                total += factors[lane + j * _LANES] * mean[lane + j * _LANES]
            of_mean[lane] = total
        for row in range(_SEARCH):
            _over_pixels(factors, window[row * _LINE :], values)
            weight, at = weights[row * _SEARCH * _LANES :], row * _LINE + _offset(i, _SIDE)
            target, covered = noise[at:], cover[at:]
            for column in range(_SEARCH):
                for lane in range(_LANES):
                    n = lane + column * _LANES
                    target[n] += weight[n] * (of_mean[lane] - values[n])
                    covered[n] += weight[n]


@inlined
def _over_pixels(factors: np.ndarray, window: np.ndarray, target: np.ndarray) -> None:
    """Σ factor · pixel, for a row of five members at once."""
    for lane in range(_LANES):
        a = b = c = d = e = _ZERO
        for row in range(_SIDE):
            for column in range(_SIDE):
                factor = factors[lane + (row * _SIDE + column) * _LANES]
                at = lane + row * _LINE + column * _LANES
                a += factor * window[at]
                b += factor * window[at + _LANES]
                c += factor * window[at + 2 * _LANES]
                d += factor * window[at + 3 * _LANES]
                e += factor * window[at + 4 * _LANES]
        target[lane], target[lane + _LANES], target[lane + 2 * _LANES] = a, b, c
        target[lane + 3 * _LANES], target[lane + 4 * _LANES] = d, e
