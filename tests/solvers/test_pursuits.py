"""IHT, HTP, CoSaMP, gradient pursuit and FISTA against outside answers."""

import h5py
import numpy as np
import pytest
from sklearn.linear_model import Lasso

from benchmarks.papers.jiao_problems import dense, piecewise_constant
from l0dist.errors import InputError
from l0dist.solvers.problem import solve_in_process
from l0dist.solvers.result import Status
from tests.helpers import random_array

PURSUITS = ["iht", "htp", "cosamp", "gradient-pursuit"]


@pytest.mark.parametrize("name", PURSUITS)
def test_a_pursuit_ends_at_least_squares_on_the_true_support(name):
    problem = dense("gaussian", 200, 800, 50, span=1000, sigma=0.01)
    result = solve_in_process(problem.operator, problem.data, name, sparsity=50)
    support = problem.truth != 0
    assert result.converged
    assert problem.has_support_of(result.x)
    oracle = np.linalg.lstsq(problem.operator[:, support], problem.data)[0]
    np.testing.assert_allclose(result.x[support], oracle, atol=1e-7)
    residuals = [row["residual_norm"] for row in result.history]
    assert (np.diff(residuals) < 1e-9).all()


def test_gradient_pursuit_exchanges_the_wrong_columns_that_it_took():
    problem = piecewise_constant(8)
    given = problem.operator, problem.data
    assert not problem.has_support_of(solve_in_process(*given, "omp", sparsity=247).x)
    result = solve_in_process(*given, "gradient-pursuit", sparsity=247)
    assert result.converged
    assert problem.has_support_of(result.x)


@pytest.mark.parametrize("name", PURSUITS)
def test_a_fit_above_the_noise_level_is_stalled(name):
    problem = dense("gaussian", 60, 100, 10, span=10, sigma=0.01)
    options = {"sparsity": 5, "noise_norm": problem.noise_norm}
    result = solve_in_process(problem.operator, problem.data, name, **options)
    assert (result.status, np.count_nonzero(result.x)) == (Status.STALLED, 5)


@pytest.mark.parametrize("name", ["iht", "htp", "cosamp", "pdasc"])
def test_a_dense_start_is_cut_to_size(name):
    problem = dense("gaussian", 60, 100, 5, span=10, sigma=0)
    start = np.linalg.lstsq(problem.operator, problem.data)[0]
    result = solve_in_process(problem.operator, problem.data, name, sparsity=5, x0=start)
    assert problem.has_support_of(result.x)


@pytest.mark.parametrize(("name", "option"), [("htp", "sparsity"), ("fista", "weight")])
def test_a_missing_option_is_named(name, option):
    with pytest.raises(InputError, match=f"{name} needs {option}"):
        solve_in_process(np.eye(2), np.ones(2), name)


@pytest.mark.parametrize("size", ["tiny", "small"])
def test_fista_finds_the_known_lasso_solutions(sample_data, size):
    with h5py.File(sample_data / "lasso-known" / f"lasso_{size}.jld2", "r") as file:
        matrix, data, expected = file["A"][()].T, file["b"][()], file["xstar"][()]
    result = solve_in_process(matrix, data, "fista", weight=1)
    assert result.converged
    np.testing.assert_allclose(result.x, expected, atol=1e-7)


def test_fista_agrees_with_scikit_learn_for_columns_of_any_norm():
    matrix = random_array((30, 60), float) * np.geomspace(0.1, 10, 60)
    data = random_array(30, float, seed=1)
    expected = Lasso(3 / 30, fit_intercept=False, tol=1e-13, max_iter=10**5).fit(matrix, data).coef_
    result = solve_in_process(matrix, data, "fista", weight=3)
    np.testing.assert_allclose(result.x, expected, atol=1e-7)
    objective = result.residual_norm**2 / 2 + 3 * np.abs(expected).sum()
    assert result.history[-1]["objective"] == pytest.approx(objective)


@pytest.mark.parametrize("weight", [0, 0.8, 100])
def test_fista_on_a_unitary_matrix_shrinks_magnitudes(weight):
    matrix, x = np.linalg.qr(random_array((9, 9), complex))[0], random_array(9, complex, seed=1)
    result = solve_in_process(matrix, matrix @ x, "fista", weight=weight)
    assert result.converged
    np.testing.assert_allclose(result.x, x * np.maximum(1 - weight / np.abs(x), 0), atol=1e-8)
