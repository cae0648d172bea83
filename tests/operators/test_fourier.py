import json
import os
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from l0dist import Error
from l0dist.operators import Coils, PartialFourier, Sense
from l0dist.operators.fft import fft
from l0dist.operators.nufft import NonUniformFourier
from l0dist.operators.off_grid import NonCartesianSense
from tests.helpers import random_array, relative_error

# Odd, even and prime; the last two are large enough to be planned.
SHAPES = [(1,), (16,), (13,), (6, 9), (11, 7), (4, 5, 7), (1, 6, 5), (64, 72), (67, 71)]
TOLERANCE = {np.complex64: 2e-6, np.complex128: 1e-13}


def by_numpy(x, axes=None):
    shifted = np.fft.ifftshift(x.astype(complex), axes)
    return np.fft.fftshift(np.fft.fftn(shifted, axes=axes, norm="ortho"), axes)


def some_mask(shape, lines=False):
    drawn = np.random.default_rng(1).random(shape[-1:] if lines else shape) < 0.5
    drawn.flat[0] = True
    return np.broadcast_to(drawn, shape)


def check_operator(operator, dtype, tolerance):
    x = random_array(operator.input_shape, operator.input_dtype(dtype), seed=2)
    y = random_array(operator.output_shape, dtype, seed=3)
    given = x.copy(), y.copy()
    there, back = operator @ x, operator.H @ y
    assert (there.dtype, back.dtype) == (y.dtype, x.dtype)
    gap = np.vdot(there, y.astype(complex)).real - np.vdot(x.astype(complex), back).real
    assert abs(gap) <= tolerance * np.linalg.norm(there) * np.linalg.norm(y)
    assert relative_error(operator.normal(x), operator.H @ there) < tolerance
    assert relative_error(pickle.loads(pickle.dumps(operator)) @ x, there) < tolerance
    np.testing.assert_array_equal(x, given[0])
    np.testing.assert_array_equal(y, given[1])
    return x, there


@pytest.mark.parametrize("dtype", TOLERANCE)
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(("real", "lines"), [(False, False), (True, False), (False, True)])
def test_partial_fourier_is_numpys_centred_transform(shape, dtype, real, lines):
    mask = some_mask(shape, lines)
    x, there = check_operator(PartialFourier(mask, real=real), dtype, TOLERANCE[dtype])
    assert relative_error(there, mask * by_numpy(x)) < TOLERANCE[dtype]


@pytest.mark.parametrize("dtype", TOLERANCE)
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("sets", [1, 2])
def test_sense_is_coils_then_fourier(shape, dtype, sets):
    mask, maps = some_mask(shape), random_array((sets, 3, *shape), dtype)
    check_operator(Coils(maps), dtype, TOLERANCE[dtype])
    x, there = check_operator(Sense(maps, mask), dtype, TOLERANCE[dtype])
    expected = mask * by_numpy((maps * x[:, None]).sum(axis=0), range(1, maps.ndim - 1))
    assert relative_error(there, expected) < TOLERANCE[dtype]


def test_column_norms_and_bounds_are_those_of_the_dense_matrix():
    mask, maps = some_mask((5, 4)), random_array((2, 3, 5, 4), complex)
    for operator in (PartialFourier(mask), Coils(maps), Sense(maps, mask)):
        dense = np.array([(operator @ unit).ravel() for unit in np.eye(operator.shape[1])]).T
        norms = np.linalg.norm(dense, axis=0).reshape(operator.input_shape)
        np.testing.assert_allclose(norms, operator.column_norms())
        assert np.linalg.norm(dense, 2) <= operator.norm_bound() * (1 + 1e-12)
        assert operator.measurement_count == np.count_nonzero(dense.any(axis=1))


@pytest.mark.parametrize("grid", [(12, 9), (6, 7, 8)])
def test_samples_off_the_grid_are_the_direct_sum(grid):
    trajectory = (np.random.default_rng(0).random((50, len(grid))) - 0.5) * grid
    x, there = check_operator(NonUniformFourier(trajectory, grid, 2), np.complex64, 1e-3)
    pixels = (np.argwhere(np.ones(grid)) - np.array(grid) // 2) / grid
    waves = np.exp(-2j * np.pi * pixels @ trajectory.T) / np.sqrt(len(pixels))
    assert relative_error(there, x.reshape(2, -1) @ waves) < 1e-3
    maps, weights = random_array((1, 3, *grid), np.complex64), np.linspace(0, 1, 50, dtype="f4")
    check_operator(NonCartesianSense(maps, trajectory, weights), np.complex64, 1e-3)


@pytest.mark.parametrize(
    ("mask", "cause"),
    [(np.zeros(4), "empty"), ([0.5, 1], "only 0 and 1"), (np.ones((2,) * 4), "1 to 3 axes")],
)
def test_bad_masks_are_refused(mask, cause):
    with pytest.raises(Error, match=cause):
        PartialFourier(mask)


def test_a_wrong_shape_is_refused():
    with pytest.raises(Error, match=r"shape \(4, 5\), not \(5, 4\)"):
        PartialFourier(np.ones((4, 5))) @ np.ones((5, 4))


def test_threads_do_not_share_a_plan():
    arrays = [random_array((64, 128), np.complex64, seed) for seed in range(64)]
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda array: fft(array, (0, 1)), arrays))
    assert relative_error(results, np.fft.fft2(arrays, norm="ortho")) < 1e-6


def test_wisdom_is_kept_and_a_damaged_file_is_replaced(tmp_path):
    script = "import numpy, l0dist.operators.fft as f; f.fft(numpy.ones((64, 64)), (0, 1))"

    def transform():
        environment = os.environ | {"L0DIST_CACHE_DIR": str(tmp_path)}
        subprocess.run([sys.executable, "-c", script], env=environment, check=True)
        [file] = tmp_path.iterdir()
        return file, file.stat().st_mtime_ns

    first = transform()
    assert transform() == first
    first[0].write_text('{"wisdom": 3')
    assert list(json.loads(transform()[0].read_text())["fftw_wins"]) == [
        "(64, 64) complex128 (0, 1)"
    ]
