"""The prior for a series: in each tile, a few principal components, each sparse in DCT blocks."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np
from scipy.ndimage import gaussian_filter

from l0dist.operators.threads import in_threads
from l0dist.solvers.priors import components
from l0dist.solvers.priors.components import PIXELS, TILE
from l0dist.solvers.priors.local_dct import plane_axes, spread_shifts
from l0dist.solvers.priors.prior import Prior
from l0dist.solvers.priors.shrinkage import shrink_tiles

K = {"group": 24, "sweeps": 1, "skip": 0.02, "stride": 0, "ps": 3}
_TILES_AT_ONCE = 32


@dataclass(frozen=True)
class LocalLowRank(Prior):
    """Its `axes` are those of the grid, then that of the frames."""

    reach = None

    hard: bool = False
    threads: int = field(default=1, compare=False)

    def shrink(self, threshold: float, iteration: int, first_row: int, x: np.ndarray) -> np.ndarray:
        spanned = [self.axes[-1], *plane_axes(self.axes[:-1], iteration)]
        last = range(-len(spanned), 0)
        arranged = np.moveaxis(x, spanned, last)
        shape = (*(x.shape[axis] for axis in spanned), 1)[:3]
        stack = np.ascontiguousarray(arranged, np.complex64).reshape(-1, *shape)
        result = np.empty_like(stack)
        rows, columns = _tiling(shape[1:], spread_shifts(iteration, 1, TILE)[0])
        batches = [slice(n, n + _TILES_AT_ONCE) for n in range(0, len(rows), _TILES_AT_ONCE)]
        pieces = []
        for series, target in zip(stack, result, strict=True):
            phase = _smooth_phase(series)
            shrink = partial(
                self._shrink_tiles, series, phase.conj() / threshold, phase * threshold, target
            )
            for frames in _groups(shape[0], iteration):
                pieces += [partial(shrink, frames, rows[n], columns[n]) for n in batches]
        in_threads(lambda piece: piece(), pieces, self.threads)
        return np.ascontiguousarray(np.moveaxis(result.reshape(arranged.shape), last, spanned))

    def _shrink_tiles(self, series, inward, outward, target, frames, rows, columns) -> None:
        tiles = components.cut_tiles(series, inward, frames, rows, columns)
        matrices = components.covariances(tiles, len(frames))
        bases = components.diagonalise(matrices, K["sweeps"])
        wanted = np.ascontiguousarray(np.diagonal(matrices[0]) > K["skip"] * PIXELS)
        images = components.project(tiles, bases, wanted)
        shrink_tiles(images, self.hard)
        components.expand(images, bases, wanted, tiles)
        components.paste_tiles(tiles, outward, frames, rows, columns, target)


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
    count = -(-frames // K["group"])
    if count == 1:
        return [np.arange(frames)]
    order = np.roll(np.arange(frames), int(iteration * 0.618034 % 1 * frames))
    if K["stride"] and iteration % 2:
        order = np.random.default_rng(iteration).permutation(frames)
    return np.array_split(order, count)


def _smooth_phase(series: np.ndarray) -> np.ndarray:
    f = series[:, ::4, ::4].reshape(len(series), -1)
    u = np.linalg.eigh(f @ f.conj().T)[1][:, -1]
    blurred = gaussian_filter(np.tensordot(u.conj(), series, 1), K["ps"], truncate=2) + 1e-12
    return blurred / np.abs(blurred)
