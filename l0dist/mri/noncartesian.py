"""What a radial or spiral block needs that a Cartesian one does not: weights, and gridding."""

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from l0dist.mri.block import Block
from l0dist.mri.coils.centre import LARGEST, NoCalibrationError, centre_box
from l0dist.mri.density import density_compensation, gridded_density
from l0dist.operators.fft import centred_fft
from l0dist.operators.memo import remembered
from l0dist.operators.nufft import NonUniformFourier
from l0dist.operators.toeplitz import Convolution
from l0dist.solvers.least_squares.conjugate_gradients import least_squares

# The centre is solved for on a somewhat larger grid, whose rim takes the errors of truncation.
_RIM = 4
#: This many samples fill that grid several times over, even in a volume.
CENTRE_SAMPLES = 2**17
_CENTRE_ITERATIONS, _CENTRE_TOLERANCE = 20, 1e-3


def sample_weights(block: Block) -> np.ndarray:
    """The square root of each sample's density compensation; 0 off the mask or beyond the grid."""
    # The exact form takes longer than solving a volume or a series, and gains them nothing.
    quick = block.joint or len(block.image_shape) == 3
    compensation = gridded_density if quick else density_compensation
    weights = [
        np.sqrt(compensation(frame.trajectory, frame.image_shape, first_density(frame)))
        for frame in block.frames()
    ]
    return np.stack(weights) if block.joint else weights[0]


def first_density(block: Block) -> np.ndarray:
    """Where the density's iteration starts: from the scan's own weights, if it has any."""
    assert block.trajectory is not None
    within = (np.abs(block.trajectory) <= np.array(block.image_shape) / 2 + 0.5).all(axis=1)
    start = (block.mask & within).astype(np.float32)
    if block.density is not None and block.density.max() > 0:
        start *= np.maximum(block.density / block.density.max(), 1e-3)
    return start


def gridded_images(block: Block) -> np.ndarray:
    """(coil, *grid): the density-compensated adjoint."""
    assert block.trajectory is not None
    fourier = NonUniformFourier(block.trajectory, block.image_shape, len(block.kspace))
    return fourier.adjoint(block.kspace * sample_weights(block) ** 2)


def near_centre(block: Block, most: int = CENTRE_SAMPLES) -> np.ndarray:
    """The indices of at most so many measured samples from which to grid the centre."""
    assert block.trajectory is not None
    within = (np.abs(block.trajectory) < np.array(_centre_grid(block)) / 2).all(axis=1)
    near = np.flatnonzero(block.mask & within)
    # At random, since any stride could fall in step with the spokes.
    return np.sort(np.random.default_rng(0).permutation(near)[:most])


def gridded_centre(block: Block) -> np.ndarray:
    """(coil, *box): the Cartesian samples that best explain those near k = 0."""
    assert block.trajectory is not None
    near = near_centre(block)
    if not (np.abs(block.trajectory[near]) <= 2).all(axis=1).any():
        raise NoCalibrationError("no calibration region: the trajectory never comes near k = 0")
    return _on_grid(block.kspace[:, near], block.trajectory[near], _centre_grid(block))


def _centre_grid(block: Block) -> tuple[int, ...]:
    return tuple(min(size, LARGEST + 2 * _RIM) for size in block.image_shape)


@remembered  # Calibration asks for it, and then the model.
def _on_grid(samples: np.ndarray, trajectory: np.ndarray, grid: tuple[int, ...]) -> np.ndarray:
    size, volume = np.abs(samples).max() or np.float32(1), len(grid) == 3
    compensation = gridded_density if volume else density_compensation
    weights = np.sqrt(compensation(trajectory, grid, np.ones(len(trajectory), np.float32)))
    fourier = NonUniformFourier(trajectory, grid, len(samples), weights)
    data = samples / size * weights
    if volume:
        images = _deconvolved(Convolution.of([(trajectory, weights)], grid), fourier.adjoint(data))
    else:
        images = least_squares(
            fourier, data, tolerance=_CENTRE_TOLERANCE, max_iterations=_CENTRE_ITERATIONS
        ).x
    box = centre_box(grid, tuple(min(size, LARGEST) for size in grid))
    return centred_fft(images, range(1, images.ndim))[(slice(None), *box)] * size


def _deconvolved(convolution: Convolution, images: np.ndarray) -> np.ndarray:
    def blurred(flat: np.ndarray) -> np.ndarray:
        result = flat.astype(np.complex64).reshape(images.shape)
        for image in result:
            convolution.apply(image)
        return result.ravel()

    normal = LinearOperator((images.size,) * 2, blurred, dtype=np.complex64)
    found, _ = cg(normal, images.ravel(), rtol=_CENTRE_TOLERANCE, maxiter=_CENTRE_ITERATIONS)
    return found.reshape(images.shape)
