"""The prior for a series: in each tile, a few principal components, each sparse in DCT blocks."""

import itertools
from dataclasses import dataclass

import numpy as np

from l0dist.operators.threads import in_threads
from l0dist.solvers.priors import components
from l0dist.solvers.priors.components import PIXELS, TILE
from l0dist.solvers.priors.local_dct import plane_axes, spread_shifts
from l0dist.solvers.priors.prior import Prior
from l0dist.solvers.priors.shrinkage import shrink_tiles, smooth_phase

# A longer series is taken in groups, so that the cost of a frame does not grow with their number.
_MOST_FRAMES = 36
# Of Jacobi's method. The components need not be exact, and one sweep loses only 0.1 dB.
_SWEEPS = 2
# A component with less power than this, in squared thresholds a pixel, would all but vanish.
_NEGLIGIBLE = 0.02
_TILES_AT_ONCE = 32
_GOLDEN = 0.618034


@dataclass(frozen=True)
class LocalLowRank(Prior):
    """Finds the principal components along the series in each 16 × 16 tile, and shrinks their
    images in 8 × 8 DCT blocks. The tiles shift, and a volume's planes turn, at each iteration.

    Its `axes` are those of the grid, then that of the frames.
    """

    reach = None

    hard: bool = False
    threads: int = 1

    def shrink(self, threshold: float, iteration: int, first_row: int, x: np.ndarray) -> np.ndarray:
        spanned = [self.axes[-1], *plane_axes(self.axes[:-1], iteration)]
        last = range(-len(spanned), 0)
        arranged = np.moveaxis(x, spanned, last)
        shape = (*(x.shape[axis] for axis in spanned), 1)[:3]
        stack = np.ascontiguousarray(arranged, np.complex64).reshape(-1, *shape)
        result = np.empty_like(stack)
        rows, columns = _tiling(shape[1:], spread_shifts(iteration, 1, TILE)[0])
        phases = [smooth_phase(_strongest(series)) for series in stack]

        def shrink_part(part: tuple[int, np.ndarray, int]) -> None:
            plane, frames, first = part
            some = slice(first, first + _TILES_AT_ONCE)
            where = phases[plane], np.float32(threshold), frames, rows[some], columns[some]
            tiles = components.cut_tiles(stack[plane], *where)
            _shrink_components(tiles, len(frames), self.hard)
            components.paste_tiles(tiles, *where, result[plane])

        groups, batches = _groups(shape[0], iteration), range(0, len(rows), _TILES_AT_ONCE)
        in_threads(shrink_part, itertools.product(range(len(stack)), groups, batches), self.threads)
        return np.ascontiguousarray(np.moveaxis(result.reshape(arranged.shape), last, spanned))


def _shrink_components(tiles: np.ndarray, frames: int, hard: bool) -> None:
    matrices = components.covariances(tiles, frames)
    bases = components.diagonalise(matrices, _SWEEPS)
    # Written so that NaN is kept, for the driver to see.
    wanted = np.ascontiguousarray(~(np.diagonal(matrices[0]) <= _NEGLIGIBLE * PIXELS))
    images = components.project(tiles, bases, wanted)
    shrink_tiles(images, hard)
    components.expand(images, bases, wanted, tiles)


def _tiling(shape: tuple[int, ...], shift: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each tile's 16 rows and 16 columns. Index i, mirrored beyond an edge, is −1 − i."""
    lines = []
    for size, before in zip(shape, shift, strict=True):
        indices = ~np.pad(np.arange(size), (before, -(size + before) % TILE), "symmetric")
        indices[before : before + size] = np.arange(size)
        lines.append(indices.reshape(-1, TILE))
    rows, columns = lines
    return np.repeat(rows, len(columns), axis=0), np.tile(columns, (len(rows), 1))


def _groups(frames: int, iteration: int) -> list[np.ndarray]:
    """Runs of frames, which begin elsewhere at each iteration and wrap around the end."""
    count = -(-frames // _MOST_FRAMES)
    shift = int(iteration * _GOLDEN % 1 * frames) if count > 1 else 0
    return np.array_split(np.roll(np.arange(frames), shift), count)


def _strongest(series: np.ndarray) -> np.ndarray:
    return series[np.argmax(np.abs(series[:, ::8, ::8]).sum(axis=(1, 2)))]
