"""The parts of a series' reconstruction, each against a plain statement of what it computes."""

import numpy as np
import pytest
import scipy.fft
import scipy.ndimage

from l0dist.mri.block import Block
from l0dist.mri.density import gridded_density
from l0dist.mri.holdout import hold_out
from l0dist.mri.model import Model
from l0dist.mri.series.misfit import Misfit
from l0dist.mri.series.pooling import representative
from l0dist.operators.gridding import Gridding
from l0dist.operators.nufft import NonUniformFourier
from l0dist.operators.toeplitz import Convolution
from l0dist.solvers.priors import components
from l0dist.solvers.priors.local_low_rank import LocalLowRank
from l0dist.solvers.priors.shrinkage import shrink_tiles, smooth_phase
from tests.helpers import random_array, relative_error


def scattered(count, grid, seed=0):
    return (np.random.default_rng(seed).uniform(-0.5, 0.5, (*count, len(grid))) * grid).astype("f4")


def fourier_matrix(trajectory, grid):
    pixels = np.argwhere(np.ones(grid)) - np.array(grid) // 2
    return np.exp(-2j * np.pi * (trajectory / grid) @ pixels.T) / np.sqrt(len(pixels))


@pytest.mark.parametrize("grid", [(12, 7), (11, 14), (5, 6, 4), (7, 4, 13)])
@pytest.mark.parametrize("threads", [1, 3])
def test_the_toeplitz_form_is_the_normal_matrix(grid, threads):
    trajectory, weights = scattered((50,), grid), np.linspace(0.2, 1, 50, dtype="f4")
    matrix, x = weights[:, None] * fourier_matrix(trajectory, grid), random_array(grid, "c8")
    parts, found = [(trajectory[:20], weights[:20]), (trajectory[20:], weights[20:])], x.copy()
    Convolution.of(parts, grid, threads).apply(found)
    assert relative_error(found.ravel(), matrix.conj().T @ matrix @ x.ravel()) < 1e-3


@pytest.mark.parametrize("grid", [(2, 3), (24, 31), (49, 12)])
def test_gridding_is_the_fourier_matrix(grid):
    trajectory, weights = scattered((80,), grid), np.linspace(0.2, 1, 80, dtype="f4")
    matrix = weights[:, None] * fourier_matrix(trajectory, grid)
    operator = Gridding(trajectory, grid, weights)
    x, y = random_array((1, *grid), "c8"), random_array((1, 80), "c8")
    assert relative_error(operator.forward(x)[0], matrix @ x.ravel()) < 1e-3
    assert relative_error(operator.adjoint(y).ravel(), matrix.conj().T @ y[0]) < 1e-3


@pytest.mark.parametrize("size", [2048, 16384])
def test_a_very_large_grid_is_transformed_as_well_as_single_precision_allows(size):
    trajectory, x = scattered((20,), (size,)), random_array((1, size), "c8")
    found = NonUniformFourier(trajectory, (size,)).forward(x)[0]
    assert relative_error(found, fourier_matrix(trajectory, (size,)) @ x[0]) < 4e-7 * size


@pytest.mark.parametrize("kind", ["lines", "points", "few", "many"])
@pytest.mark.parametrize("grid", [(11, 14), (6, 7, 5)])
def test_the_misfits_gradients_are_those_of_the_dense_model(kind, grid):
    frames, pixels, generator = 3, np.prod(grid), np.random.default_rng(1)
    trajectory = weights = None
    if kind in ("lines", "points"):
        shape = (frames, *grid) if kind == "points" else (frames, 1, *grid[1:])
        mask = np.broadcast_to(generator.random(shape) < 0.4, (frames, *grid)).copy()
        points = [np.argwhere(np.ones(grid)) - np.array(grid) // 2] * frames
    else:
        points = trajectory = scattered((frames, 12 if kind == "few" else 900), grid)
        weights = generator.uniform(0.2, 1, trajectory.shape[:2]).astype("f4")
        mask = generator.random(weights.shape) < 0.9
    mask[1] = False
    maps, x = random_array((2, 3, *grid), "c8"), random_array((2, frames, *grid), "c8", 1)
    data = random_array((3, *mask.shape), "c8", 2) * mask
    model = Model(data, mask, maps, maps[:, 0], 0.1, 1, grid, trajectory, weights, series=True)
    step = Misfit(model, threads=2).descend(x, maps, 1.0, for_maps=True)

    factors = (mask * (1 if weights is None else weights)).reshape(frames, -1, 1)
    sampling = factors * np.stack([fourier_matrix(each, grid) for each in points])
    s, images = maps.reshape(2, 3, pixels), x.reshape(2, frames, pixels)
    predicted = np.einsum("tkp,scp,stp->ctk", sampling, s, images)
    residual = predicted - data.reshape(predicted.shape)
    back = np.einsum("tkp,ctk->ctp", sampling.conj(), residual)
    gradient = np.einsum("scp,ctp->stp", s.conj(), back)
    assert relative_error(model.operator.forward(x).ravel(), predicted.ravel()) < 1e-3
    assert relative_error((x - step.x).ravel(), gradient.ravel()) < 5e-3
    assert (
        relative_error(step.maps_gradient.ravel(), (images[0].conj() * back).sum(1).ravel()) < 5e-3
    )
    assert step.misfit == pytest.approx(np.linalg.norm(residual), 5e-3)


@pytest.mark.parametrize("grid", [(16, 16), (8, 8, 8)])
def test_a_sample_stands_for_the_area_around_it_and_a_lone_one_for_a_cell(grid):
    dense = np.argwhere(np.ones(2 * np.array(grid))) / 2 - grid[0] / 2
    weights = gridded_density(dense, grid, np.ones(len(dense)))
    np.testing.assert_allclose(weights, 0.5 ** len(grid), rtol=0.03)
    assert gridded_density(scattered((1,), grid), grid, np.ones(1))[0] == pytest.approx(1, 0.25)


@pytest.mark.parametrize("frames", [2, 7, 24])
def test_the_components_are_lapacks(frames):
    x = random_array((frames, 16, 48), "c8") * 0.6 ** np.arange(frames)[:, None, None]
    x = np.tensordot(random_array((frames, frames), "c8", 1), x, 1).astype("c8")
    phase = np.stack([np.ones((16, 48), "f4"), np.zeros((16, 48), "f4")])
    rows, columns = np.tile(np.arange(16), (3, 1)), np.arange(48).reshape(3, 16)
    tiles = components.cut_tiles(x, phase, np.float32(1), np.arange(frames), rows, columns)
    matrices = components.covariances(tiles, frames)
    real, imaginary = components.diagonalise(matrices, 6)
    for tile in range(3):
        values, basis = (
            x[:, :, columns[tile]].reshape(frames, -1),
            (real + 1j * imaginary)[..., tile],
        )
        expected = np.linalg.svd(values, compute_uv=False)
        assert relative_error(np.linalg.norm(basis @ values, axis=1), expected) < 1e-3
        assert relative_error(basis @ basis.conj().T, np.eye(frames)) < 1e-5


def test_a_tile_is_shrunk_in_its_four_dct_blocks():
    coefficients = np.zeros((2, 40, 2, 8, 2, 8), np.float32)
    coefficients[0, 35, 1, 3, 0, 2] = coefficients[1, 2, 0, 0, 1, 0] = 1
    images = scipy.fft.idctn(coefficients, axes=(3, 5), norm="ortho").reshape(2, 40, 256)
    shrink_tiles(images, False)
    found = scipy.fft.dctn(images.reshape(coefficients.shape), axes=(3, 5), norm="ortho")
    coefficients[0] *= 1.08 / 2.08  # Its level is 0.6 · 1.8, and a mean's is 1.8.
    coefficients[1] *= 1.8 / 2.8
    np.testing.assert_allclose(found, coefficients, atol=1e-5)


def test_the_smooth_phase_is_that_of_a_gaussian_blur():
    image = random_array((13, 22), "c8")
    expected = np.exp(1j * np.angle(scipy.ndimage.gaussian_filter(image, 3, radius=6)))
    assert relative_error(np.tensordot([1, 1j], smooth_phase(image), 1), expected) < 1e-4


@pytest.mark.parametrize("shape", [(2, 5), (3, 37, 21), (53, 18, 3), (5, 9, 17, 6)])
def test_a_tiny_threshold_leaves_any_series_as_it_is(shape):
    x = random_array((2, *shape), "c8")
    prior = LocalLowRank((*range(2, x.ndim), 1))
    for iteration in range(3):
        assert relative_error(prior.apply(x, 1e-4, iteration), x) < 1e-4


def test_echoes_that_cancel_in_a_mean_are_pooled_in_the_datas_units():
    kspace, mask = random_array((3, 20, 20), "c8"), np.ones((4, 20, 20), bool)
    for echo in range(4):
        mask[echo, echo:8:4] = False
    series = np.multiply.outer([1, -1, 1j, -1j], kspace).astype("c8") * mask[:, None]
    pooled = representative(Block(series, mask, joint="echo"))
    assert pooled.mask.all()
    turn = np.exp(1j * np.angle(np.vdot(kspace, pooled.kspace)))
    assert relative_error(pooled.kspace, turn * kspace) < 1e-2


def test_frames_give_up_different_lines_and_keep_their_centres():
    mask = np.zeros((4, 64, 32), bool)
    mask[:3, ::2] = mask[:3, 28:36] = True
    found = hold_out(mask, series=True)
    assert len(found.weights) == found.held.sum()
    assert found.held[:3].any(axis=(1, 2)).all()
    assert found.held.sum(axis=0).max() == 1
    assert not found.held[:, 28:36].any()
    assert not (found.held & ~mask).any()
