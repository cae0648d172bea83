"""Density compensation that is cheap enough to find for every frame of a series."""

import numpy as np

from l0dist.operators.compiled import inlined, kernel

# On a grid this much finer, two quadratic B-splines overlap by 1 at most and by one cell in all.
_FINER = 1.82
_ITERATIONS = 8


def gridded_density(trajectory: np.ndarray, grid: tuple[int, ...], start: np.ndarray) -> np.ndarray:
    """Like `noncartesian.density_compensation`, with a short kernel that needs no transform."""
    sizes = np.array([round(_FINER * size) for size in grid])
    positions = np.zeros((len(trajectory), 3), np.float32)
    positions[:, -len(grid) :] = np.nan_to_num(trajectory / grid % 1) * sizes
    cells = np.zeros([1] * (3 - len(grid)) + sizes.tolist(), np.float32)
    weights = start.astype(np.float32)
    for _ in range(_ITERATIONS):
        crowding = _crowding(positions, weights, cells) * np.prod(sizes / grid, dtype=np.float32)
        weights = np.divide(weights, crowding, out=np.zeros_like(weights), where=weights > 0)
    return weights


@kernel
def _crowding(positions: np.ndarray, weights: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Spread the weights over the cells, and read them back at the same positions."""
    cells[:] = 0
    result = np.zeros_like(weights)
    places, taps = np.empty((3, 3), np.uint64), np.empty((3, 3), np.float32)
    for reading in (False, True):
        for sample in range(len(weights)):
            for axis in range(3):
                _spline(positions[sample, axis], cells.shape[axis], places[axis], taps[axis])
            for i in range(min(3, cells.shape[0])):
                for j in range(min(3, cells.shape[1])):
                    for k in range(min(3, cells.shape[2])):
                        tap = taps[0, i] * taps[1, j] * taps[2, k]
                        place = places[0, i], places[1, j], places[2, k]
                        if reading:
                            result[sample] += tap * cells[place]
                        else:
                            cells[place] += tap * weights[sample]
    return result


@inlined
def _spline(position: float, size: int, places: np.ndarray, taps: np.ndarray) -> None:
    nearest = int(position + 0.5)
    d = position - nearest
    taps[0], taps[1], taps[2] = (0.5 - d) ** 2 / 2, 0.75 - d * d, (0.5 + d) ** 2 / 2
    for tap in range(3):
        place = nearest + tap - 1
        places[tap] = place + size if place < 0 else place - size if place >= size else place
    if size == 1:
        places[0], taps[0] = 0, 1
