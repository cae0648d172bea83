import pickle

import numpy as np
import pytest
import pywt

from l0dist.errors import InputError
from l0dist.operators import Wavelet
from tests.helpers import random_array, relative_error

SHAPES = [(1,), (2,), (61,), (600,), (16, 24), (13, 7), (1, 9), (5, 6, 11), (3, 37, 18)]


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex64, np.complex128])
@pytest.mark.parametrize("name", ["haar", "db2", "db3", "sym4", "sym8"])
def test_is_unitary_on_any_shape(name, dtype):
    close = 30 * np.finfo(dtype).eps
    for shape in SHAPES:
        wavelet = pickle.loads(pickle.dumps(Wavelet(shape, name, levels=3)))
        x, y = random_array(shape, dtype), random_array(shape, dtype, seed=1)
        before = x.copy()
        image = wavelet @ x
        assert (image.shape, image.dtype) == (shape, dtype)
        assert np.array_equal(x, before)
        assert relative_error(wavelet.H @ image, x) < close
        size = np.linalg.norm(x) * np.linalg.norm(y)
        assert abs(np.vdot(image, y) - np.vdot(x, wavelet.H @ y)) < close * size


@pytest.mark.parametrize("name", ["haar", "db2", "db5", "sym4", "coif1"])
@pytest.mark.parametrize("shape", [(128,), (48, 40), (40, 36, 44)])
def test_every_band_equals_pywavelets(name, shape):
    image, wavelet = random_array(shape, np.complex128), Wavelet(shape, name, levels=2)
    coarsest, *levels = pywt.wavedecn(image, name, "periodization", level=2)
    expected = [level[key] for level in levels[::-1] for key in sorted(level)] + [coarsest]
    coefficients = wavelet.H @ image
    for band, values in zip(wavelet.bands, expected, strict=True):
        np.testing.assert_allclose(coefficients[band], values, atol=1e-10)


@pytest.mark.parametrize(("shape", "axes"), [(s, None) for s in SHAPES] + [((2, 9, 12), (1, 2))])
def test_bands_partition_the_coefficients(shape, axes):
    covered = np.zeros(shape, int)
    for band in Wavelet(shape, levels=4, axes=axes).bands:
        assert covered[band].size
        covered[band] += 1
    assert (covered == 1).all()


def test_other_axes_are_left_alone():
    stack = random_array((2, 9, 12), np.complex64)
    together = Wavelet(stack.shape, "db2", axes=(-2, -1)) @ stack
    np.testing.assert_allclose(together[1], Wavelet((9, 12), "db2") @ stack[1], atol=1e-5)


def test_haar_acts_on_aligned_slabs_alone():
    image, wavelet = random_array((27, 10), float), Wavelet((27, 10), levels=3)
    slabs = [wavelet.adjoint(slab) for slab in np.split(image, [8, 24])]
    np.testing.assert_allclose(np.concatenate(slabs), wavelet.H @ image)


def test_takes_integers_and_any_memory_order():
    image, wavelet = np.arange(48).reshape(8, 6).T, Wavelet((6, 8), "db2")
    np.testing.assert_allclose(wavelet @ image, wavelet @ np.ascontiguousarray(image, float))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (((8,), "bior4.4"), "orthonormal wavelet"),
        (((8,), "harr"), "did you mean 'haar'"),
        (((8, 0), "haar"), "shape"),
        (((8,), "haar", -1), "levels"),
        (((8,), "haar", 1.5), "levels"),
        (((8,), "haar", 1, (1,)), "axes"),
    ],
)
def test_refusals(arguments, cause):
    with pytest.raises(InputError, match=cause):
        Wavelet(*arguments)
