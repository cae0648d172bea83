"""Density compensation by Pipe and Menon's iteration (MRM 41:179, 1999).

Each weight is divided, again and again, by the weighted count of the samples around it. The result
is the cells of the grid that a sample stands for. A lone sample gets 1, as it would on the grid, so
sparse parts of k-space are not amplified and the weighted operator's norm is near 1.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from l0dist.operators.compiled import inlined, kernel
from l0dist.operators.memo import remembered
from l0dist.operators.nufft import NonUniformFourier

_ITERATIONS = 8
# A volume's cells miss the cache, and more iterations do not improve its image.
_VOLUME_ITERATIONS = 3
# On a grid this much finer, two quadratic B-splines overlap by 1 at most and by one cell in all.
_FINER = 1.82
_HALF, _PEAK = np.float32(0.5), np.float32(0.75)


@remembered
def density_compensation(
    trajectory: np.ndarray, grid: tuple[int, ...], start: np.ndarray
) -> np.ndarray:
    """Samples count by the square of their overlap, so that gridding keeps the data's units."""
    doubled = NonUniformFourier(2 * trajectory, tuple(2 * size for size in grid))
    triangles = np.ix_(*(1 - np.abs(np.arange(-size, size)) / size for size in grid))
    window = (math.prod(triangles) * 2 ** len(grid)).astype(np.float32)
    weights = start[None]
    for _ in range(_ITERATIONS):
        weights = _divided(weights, np.abs(doubled.forward(window * doubled.adjoint(weights))))
    return weights[0]


@remembered
def gridded_density(trajectory: np.ndarray, grid: tuple[int, ...], start: np.ndarray) -> np.ndarray:
    """The same to about a tenth, with a short spline that needs no transform."""
    return density_in_parts(lambda _: trajectory, grid, [start])[0]


def density_in_parts(
    trajectory_of: Callable[[int], np.ndarray], grid: tuple[int, ...], starts: Sequence[np.ndarray]
) -> list[np.ndarray]:
    """`gridded_density` of a trajectory that is read a numbered part at a time."""
    sizes = np.array([round(_FINER * size) for size in grid])
    cells = np.empty([1] * (3 - len(grid)) + sizes.tolist(), np.float32)
    finer, volume = (sizes / grid).astype(np.float32), np.prod(sizes / grid, dtype=np.float32)
    weights = [start.astype(np.float32) for start in starts]
    for _ in range(_VOLUME_ITERATIONS if len(grid) == 3 else _ITERATIONS):
        cells[...] = 0
        for reading in (False, True):
            for number, part in enumerate(weights):
                points = np.ascontiguousarray(trajectory_of(number), np.float32)
                crowding = _crowding(points, finer, part, cells, reading)
                weights[number] = _divided(part, crowding * volume) if reading else part
    return weights


def _divided(weights: np.ndarray, crowding: np.ndarray) -> np.ndarray:
    return np.divide(weights, crowding, out=np.zeros_like(weights), where=weights > 0)


@kernel
def _crowding(
    points: np.ndarray, finer: np.ndarray, weights: np.ndarray, cells: np.ndarray, reading: bool
) -> np.ndarray:
    """Spread the weights over the cells, or read the cells back at the same positions."""
    found, flat, (deep, high, wide) = np.zeros_like(weights), cells.reshape(-1), cells.shape
    for sample in range(len(weights)):
        if not weights[sample] > 0:
            continue
        planes, by_plane = _spline(points, finer, sample, len(finer) - 3, deep)
        rows, by_row = _spline(points, finer, sample, len(finer) - 2, high)
        columns, by_column = _spline(points, finer, sample, len(finer) - 1, wide)
        total = np.float32(0)
        for i in range(min(3, deep)):
            for j in range(min(3, high)):
                line, share = (planes[i] * high + rows[j]) * wide, by_plane[i] * by_row[j]
                for k in range(3):
                    place = np.uint64(line + columns[k])
                    if reading:
                        total += share * by_column[k] * flat[place]
                    else:
                        flat[place] += share * by_column[k] * weights[sample]
        found[sample] = total
    return found


@inlined
def _spline(points: np.ndarray, finer: np.ndarray, sample: int, axis: int, size: int) -> Any:
    """Three cells, which wrap around, and their shares. An axis that is not there has one."""
    if axis < 0:
        return (0, 0, 0), (np.float32(1), np.float32(0), np.float32(0))
    position = points[sample, axis] * finer[axis]
    nearest = np.floor(position + _HALF)
    d, at = position - nearest, int(nearest) + size // 2
    at = at if 0 <= at < size else at % size
    places = (at - 1 if at else size - 1, at, at + 1 if at + 1 < size else 0)
    return places, (_HALF * (_HALF - d) ** 2, _PEAK - d * d, _HALF * (_HALF + d) ** 2)
