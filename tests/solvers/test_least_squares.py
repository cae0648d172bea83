import numpy as np
import pytest

from l0dist.operators import as_operator
from l0dist.solvers import vectors
from l0dist.solvers.least_squares.conjugate_gradients import (
    column_scales,
    least_squares,
    refit,
    spectral_norm,
)
from tests.helpers import random_array, relative_error


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex64, np.complex128])
@pytest.mark.parametrize("shape", [(30, 60), (200, 700)])
def test_agrees_with_lapack_on_a_support(shape, dtype):
    sizes = np.geomspace(1e-3, 1e3, shape[1])
    matrix, data = (random_array(shape, dtype) * sizes).astype(dtype), random_array(shape[0], dtype)
    operator, support = as_operator(matrix), np.arange(shape[1]) % 5 == 0
    fit = least_squares(operator, data, support, scales=column_scales(operator, data))
    expected = np.linalg.lstsq((matrix / sizes)[:, support], data)[0]
    assert fit.x.dtype == dtype
    assert not fit.x[~support].any()
    assert relative_error((fit.x * sizes)[support], expected) < 300 * np.finfo(dtype).eps
    assert fit.residual_norm == pytest.approx(np.linalg.norm(matrix @ fit.x - data), rel=1e-4)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_dependent_columns_give_the_solution_of_least_norm(dtype):
    matrix = random_array((20, 4), float) @ random_array((4, 12), float, seed=1)
    data = random_array(20, dtype, seed=2)
    found = least_squares(as_operator(matrix), data).x
    assert relative_error(found, np.linalg.pinv(matrix, 1e-10) @ data) < 300 * np.finfo(dtype).eps


def test_a_step_costs_one_round_trip(monkeypatch):
    matrix, data, trips = random_array((30, 20), float), random_array(30, float), []
    together = vectors.together
    monkeypatch.setattr(vectors, "together", lambda *asked: trips.append(1) or together(*asked))
    fit = refit(as_operator(matrix), data, np.ones(20), iterations=5)
    assert len(trips) == 5
    np.testing.assert_allclose(fit.dual, matrix.T @ (data - matrix @ fit.x))
    assert fit.residual_norm == pytest.approx(np.linalg.norm(data - matrix @ fit.x))


@pytest.mark.parametrize("shape", [(1, 1), (1, 2), (5, 3), (100, 300)])
def test_the_spectral_norm_is_found_from_just_above(shape):
    for seed in range(5):
        matrix = random_array(shape, complex, seed)
        found = spectral_norm(as_operator(matrix), np.zeros(shape[1], complex))
        assert 1 <= found / np.linalg.norm(matrix, 2) < 1.02
