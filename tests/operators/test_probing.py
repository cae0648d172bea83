"""Column norms of operators that can only be applied."""

import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

from l0dist.mri.masks import make_mask
from l0dist.operators import PartialFourier, Sense, Wavelet, as_operator
from l0dist.operators.algebra import Counted
from l0dist.operators.probing import band_middle, separable_band_norms, signs
from tests.helpers import random_array


def true_norms(operator):
    units = np.eye(operator.shape[1], dtype=operator.input_dtype(float))
    return np.reshape([np.linalg.norm(operator @ unit) for unit in units], operator.input_shape)


@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize("name", ["haar", "db2"])
def test_one_value_a_band_is_exact_under_a_fourier_mask(name, real):
    mask = make_mask((32, 32), "variable-density", 3, centre=4)
    operator = PartialFourier(mask, real=real) @ Wavelet(mask.shape, name, levels=2)
    counted = Counted(operator)
    np.testing.assert_allclose(counted.column_norms(), true_norms(operator), rtol=1e-9)
    assert counted.calls == 0


@pytest.mark.parametrize(
    ("shape", "axes"), [((37, 22), None), ((9, 2, 35), None), ((3, 20, 11), (1, 2)), ((601,), None)]
)
def test_the_separable_norms_are_those_of_the_middle_columns(shape, axes):
    mask = np.random.default_rng(0).random(shape) < 0.4
    operator = PartialFourier(mask) @ Wavelet(shape, "db3", levels=3, axes=axes)
    middles = [band_middle(band, shape) for band in operator.bands]
    np.testing.assert_allclose(separable_band_norms(operator), true_norms(operator).flat[middles])


def test_a_band_is_not_judged_by_a_column_where_the_maps_vanish():
    maps = np.zeros((2, 2, 24, 24), complex)
    maps[0, 0], maps[1, 1, :4] = 1, 1
    operator = Sense(maps, np.ones((24, 24), bool)) @ Wavelet((2, 24, 24), levels=1, axes=(1, 2))
    norms = operator.column_norms()
    np.testing.assert_allclose(norms[0], 1)
    np.testing.assert_allclose(norms[1], np.sqrt(4 / 24))


def test_a_small_operator_with_a_real_unknown_is_exact():
    inner = as_operator(random_array((16, 40), float))
    operator = PartialFourier(np.arange(16) % 3 == 0, real=True) @ inner
    np.testing.assert_allclose(operator.column_norms(), true_norms(operator))


def test_large_operators_are_estimated():
    matrix = random_array((600, 900), float) / np.sqrt(600)
    alike = Counted(as_operator(aslinearoperator(matrix)))
    assert alike.column_norms() == pytest.approx(1, abs=0.05)
    assert alike.calls == 8
    for sizes in (np.geomspace(0.5, 2, 900), np.where(np.arange(900) == 5, 1e-3, 1)):
        scaled = aslinearoperator(matrix) @ aslinearoperator(scipy.sparse.diags_array(sizes))
        np.testing.assert_allclose(as_operator(scaled).column_norms(), sizes, rtol=0.4)


def test_signs_do_not_depend_on_the_split():
    whole = signs(0, (4000,), seed=3)
    assert np.array_equal(whole[1500:], signs(1500, (2500,), seed=3))
    assert abs(whole.mean()) < 0.06
    assert abs(np.mean(whole * signs(0, (4000,), seed=4))) < 0.06
