"""The partial DCT, dense and sparse matrices, and other packages' operators."""

import pickle

import numpy as np
import pylops
import pytest
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from l0dist.errors import InputError
from l0dist.operators import PartialDCT, as_operator
from tests.helpers import random_array, relative_error

TYPES = [np.float32, np.float64, np.complex64, np.complex128]


def assert_acts_as(operator, matrix, dtype):
    x = random_array(matrix.shape[1], operator.input_dtype(dtype))
    y = random_array(matrix.shape[0], x.dtype, seed=1)
    for found, expected in [(operator @ x, matrix @ x), (operator.H @ y, matrix.conj().T @ y)]:
        assert found.dtype == x.dtype
        assert relative_error(found, expected) < 100 * np.finfo(dtype).eps
    np.testing.assert_allclose(operator.column_norms(), np.linalg.norm(matrix, axis=0), atol=1e-7)


@pytest.mark.parametrize("dtype", TYPES)
@pytest.mark.parametrize("n", [12, 15, 31])
def test_partial_dct_is_the_cosine_matrix(n, dtype):
    rows = np.array([n - 1, 0, 6, 3, n - 3])
    matrix = np.sqrt(2 / n) * np.cos(np.pi * np.outer(rows, np.arange(n) + 0.5) / n)
    matrix[1] /= np.sqrt(2)
    assert_acts_as(pickle.loads(pickle.dumps(PartialDCT(n, rows))), matrix, dtype)


@pytest.mark.parametrize("rows", [[], [1, 1], [8], [-1], [0.5], [[1]], [False] * 8])
def test_partial_dct_refuses_bad_rows(rows):
    with pytest.raises(InputError, match="rows"):
        PartialDCT(8, rows)


@pytest.mark.parametrize("dtype", TYPES)
@pytest.mark.parametrize("entries", [float, complex])
@pytest.mark.parametrize(
    "form",
    [
        np.asfortranarray,
        np.ndarray.tolist,
        scipy.sparse.coo_array,
        scipy.sparse.csc_matrix,
        aslinearoperator,
        lambda matrix: pylops.MatrixMult(matrix, dtype=matrix.dtype),
    ],
)
def test_every_form_of_a_matrix(form, entries, dtype):
    matrix = random_array((7, 11), entries)
    assert_acts_as(as_operator(form(matrix)), matrix, dtype)


@pytest.mark.parametrize("order", ["C", "F"])
def test_the_short_ways_of_a_large_matrix_give_the_same(order):
    matrix = np.array(random_array((200, 700), complex), order=order)
    operator, support = as_operator(matrix), np.arange(700) % 50 == 3
    x, y = random_array(700, complex), random_array(200, complex)
    part = operator.columns(support, y)
    np.testing.assert_allclose(operator @ (x * support), matrix @ (x * support))
    np.testing.assert_allclose(part @ x, matrix @ (x * support))
    np.testing.assert_allclose(part.H @ y, (matrix.conj().T @ y) * support)
    np.testing.assert_allclose(operator.pseudo_inverse(y), np.linalg.lstsq(matrix, y)[0])


def test_multiples_of_earlier_columns_are_found():
    matrix = random_array((20, 50), complex)
    matrix[:, 30], matrix[:, 41] = -3j * matrix[:, 7], matrix[:, 7]
    assert np.flatnonzero(~as_operator(matrix).distinct_columns()).tolist() == [30, 41]


@pytest.mark.parametrize(
    ("matrix", "cause"),
    [
        (np.ones(3), "rows and columns"),
        (np.ones((0, 3)), "rows and columns"),
        ([[1, np.nan]], "NaN"),
        (scipy.sparse.csr_array([[1, np.inf]]), "Inf"),
        ([[1, 2], [3]], "differ in length"),
        ([["a"]], "numbers"),
        (None, "NoneType"),
    ],
)
def test_refusals(matrix, cause):
    with pytest.raises(InputError, match=cause):
        as_operator(matrix)


def test_an_operator_without_an_adjoint_says_so():
    operator = as_operator(LinearOperator((2, 2), matvec=lambda x: x))
    with pytest.raises(InputError, match="rmatvec"):
        operator.H @ np.ones(2)
