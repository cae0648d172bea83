"""One level of a periodic, orthonormal wavelet transform along one axis.

Coefficients are interleaved: approximations at even indices, details at odd ones. The last entry
of an odd length has no partner, so it passes through as an approximation and the others wrap
around without it. The transform is therefore orthonormal at every length.
"""

import math
from functools import cache

import numpy as np

from l0dist.errors import unknown_name
from l0dist.operators.compiled import kernel

HAAR = ("haar", "db1")
# Rows shorter than this are filtered many at a time, so that the inner loop still vectorises.
_NARROW = 16
_RUN = 256


def halo(name: str) -> int:
    """How many neighbours on each side of a run of whole pairs one level reads. Always even."""
    return 0 if name in HAAR else 2 * (_low_pass(name).size // 4)


def filter_axis(array: np.ndarray, axis: int, name: str, synthesis: bool) -> np.ndarray:
    """Transform a C-contiguous floating array, which may be overwritten."""
    outer, length = math.prod(array.shape[:axis]), array.shape[axis]
    real = np.finfo(array.dtype).dtype
    rows = array.reshape(-1).view(real).reshape(outer, length, -1)
    if name in HAAR:  # It is its own inverse.
        if axis == array.ndim - 1:
            _butterfly_entries(array.reshape(outer, length), real.type(math.sqrt(0.5)))
        else:
            _butterfly_rows(rows, real.type(math.sqrt(0.5)))
        return array
    taps, result = _taps(name, synthesis).astype(real), np.empty_like(rows)
    if (width := rows.shape[2]) < _NARROW:
        tiled = np.tile(np.repeat(taps.T, width, axis=1), _RUN // width)
        _filter_runs(rows.reshape(outer, -1), tiled, width, result.reshape(outer, -1))
    else:
        _filter_rows(rows, taps, result)
    if length % 2:
        result[:, -1] = rows[:, -1]
    return result.reshape(-1).view(array.dtype).reshape(array.shape)


@cache
def _low_pass(name: str) -> np.ndarray:
    import pywt

    known = [each for family in ("haar", "db", "sym", "coif") for each in pywt.wavelist(family)]
    if name not in known:
        raise unknown_name("orthonormal wavelet", name, known)
    low = np.array(pywt.Wavelet(name).dec_lo)
    # The tabulated symlets are orthonormal to only 1e-12; a Newton step brings that to rounding.
    padded, size = np.pad(low, low.size), low.size
    lags = range(0, size, 2)
    ahead = np.array([padded[size + lag : 2 * size + lag] for lag in lags])
    behind = np.array([padded[size - lag : 2 * size - lag] for lag in lags])
    defect = ahead @ low - np.eye(len(lags))[0]
    return low - np.linalg.lstsq(ahead + behind, defect, rcond=1e-5)[0]


@cache
def _taps(name: str, synthesis: bool) -> np.ndarray:
    """Output i is the sum over s of taps[i % 2, reach + s] times input i + s."""
    low = _low_pass(name)
    high = low[::-1] * (-1.0) ** np.arange(1, low.size + 1)
    # This is the alignment of PyWavelets' "periodization".
    taps = np.array([[0, *low[::-1]], [*high[::-1], 0]])
    if not synthesis:
        return taps
    shifts = np.arange(low.size + 1) - low.size // 2
    return np.array([taps[(parity + shifts) % 2, low.size // 2 - shifts] for parity in (0, 1)])


@kernel
def _butterfly_entries(lines: np.ndarray, scale: float) -> None:
    for line in lines:
        for pair in range(line.size // 2):
            first, second = line[2 * pair], line[2 * pair + 1]
            line[2 * pair], line[2 * pair + 1] = (first + second) * scale, (first - second) * scale


@kernel
def _butterfly_rows(rows: np.ndarray, scale: float) -> None:
    for outer in range(rows.shape[0]):
        for pair in range(rows.shape[1] // 2):
            even, odd = rows[outer, 2 * pair], rows[outer, 2 * pair + 1]
            for index in range(even.size):
                first, second = even[index], odd[index]
                even[index], odd[index] = (first + second) * scale, (first - second) * scale


@kernel
def _filter_rows(rows: np.ndarray, taps: np.ndarray, result: np.ndarray) -> None:
    period, reach = rows.shape[1] // 2 * 2, taps.shape[1] // 2
    for outer in range(rows.shape[0]):
        for row in range(period):
            target = result[outer, row]
            target[:] = 0
            for tap in range(taps.shape[1]):
                weight, source = taps[row % 2, tap], rows[outer, (row + tap - reach) % period]
                if weight != 0:
                    for index in range(target.size):
                        target[index] += weight * source[index]


@kernel
def _filter_runs(lines: np.ndarray, tiled: np.ndarray, width: int, result: np.ndarray) -> None:
    period, margin = lines.shape[1] // (2 * width) * 2 * width, tiled.shape[0] // 2 * width
    wrapped = np.empty(period + 2 * margin, lines.dtype)
    for outer in range(lines.shape[0]):
        line, middle = lines[outer], wrapped[margin:]
        for index in range(period):
            middle[index] = line[index]
        for index in range(margin):
            wrapped[index] = line[(index - margin) % period]
            middle[period + index] = line[index % period]
        for first in range(0, period, tiled.shape[1]):
            target = result[outer, first : min(first + tiled.shape[1], period)]
            target[:] = 0
            for tap in range(tiled.shape[0]):
                weights, source = tiled[tap], wrapped[first + tap * width :]
                for index in range(target.size):
                    target[index] += weights[index] * source[index]
