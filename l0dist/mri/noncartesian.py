"""What a radial or spiral block needs that a Cartesian one does not: weights, and gridding."""

import math
from collections.abc import Callable

import numpy as np

from l0dist.errors import InputError
from l0dist.mri.block import Block
from l0dist.mri.coils.centre import centre_box
from l0dist.mri.series.density import gridded_density
from l0dist.operators.fft import centred_fft
from l0dist.operators.nufft import NonUniformFourier
from l0dist.solvers.least_squares.conjugate_gradients import least_squares

_DENSITY_ITERATIONS = 8
# The centre is solved for on a somewhat larger grid, whose rim takes the errors of truncation.
_RIM = 4


def sample_weights(block: Block) -> np.ndarray:
    """The square root of each sample's density compensation; 0 off the mask or beyond the grid."""
    if block.joint:
        return np.stack([_weights(frame, gridded_density) for frame in block.frames()])
    return _weights(block, density_compensation)


def _weights(block: Block, compensation: Callable[..., np.ndarray]) -> np.ndarray:
    assert block.trajectory is not None
    within = (np.abs(block.trajectory) <= np.array(block.image_shape) / 2 + 0.5).all(axis=1)
    start = (block.mask & within).astype(np.float32)
    if block.density is not None and block.density.max() > 0:
        start *= np.maximum(block.density / block.density.max(), 1e-3)
    return np.sqrt(compensation(block.trajectory, block.image_shape, start))


def density_compensation(
    trajectory: np.ndarray, grid: tuple[int, ...], start: np.ndarray
) -> np.ndarray:
    """The cells of the grid that each sample stands for, at most 1 (Pipe and Menon, MRM 41:179).

    The kernel is the squared overlap of two samples. A lone sample then gets 1, as it would on the
    grid, so sparse parts of k-space are not amplified and the weighted operator's norm is near 1.
    """
    doubled = NonUniformFourier(2 * trajectory, tuple(2 * size for size in grid))
    triangles = np.ix_(*(1 - np.abs(np.arange(-size, size)) / size for size in grid))
    window = (math.prod(triangles) * 2 ** len(grid)).astype(np.float32)
    weights = start[None]
    for _ in range(_DENSITY_ITERATIONS):
        crowding = np.abs(doubled.forward(window * doubled.adjoint(weights)))
        weights = np.divide(weights, crowding, out=np.zeros_like(weights), where=weights > 0)
    return weights[0]


def gridded_images(block: Block) -> np.ndarray:
    """(coil, *grid): the density-compensated adjoint."""
    assert block.trajectory is not None
    fourier = NonUniformFourier(block.trajectory, block.image_shape, len(block.kspace))
    return fourier.adjoint(block.kspace * sample_weights(block) ** 2)


def gridded_centre(block: Block, width: int) -> np.ndarray:
    """(coil, *box): the Cartesian samples that best explain those near k = 0."""
    assert block.trajectory is not None
    grid = tuple(min(size, width + 2 * _RIM) for size in block.image_shape)
    near = block.mask & (np.abs(block.trajectory) < np.array(grid) / 2).all(axis=1)
    if not (np.abs(block.trajectory[near]) <= 2).all(axis=1).any():
        raise InputError("no calibration region: the trajectory never comes near k = 0")
    samples, trajectory = block.kspace[:, near], block.trajectory[near]
    size = np.abs(samples).max() or np.float32(1)
    weights = np.sqrt(density_compensation(trajectory, grid, np.ones(len(trajectory), np.float32)))
    fourier = NonUniformFourier(trajectory, grid, len(samples), weights)
    images = least_squares(fourier, samples / size * weights, tolerance=1e-3, max_iterations=20).x
    box = centre_box(grid, tuple(min(size, width) for size in grid))
    return centred_fft(images, range(1, images.ndim))[(slice(None), *box)] * size
