import numpy as np
import pytest
from scipy.optimize import nnls
from scipy.sparse.linalg import LinearOperator
from sklearn.linear_model import orthogonal_mp

from benchmarks.papers.point_sources import point_sources
from l0dist.errors import InputError
from l0dist.operators import PartialDCT
from l0dist.solvers.least_squares import active_columns, cholesky
from l0dist.solvers.problem import solve_in_process as solve
from tests.helpers import random_array
from tests.solvers.every_method import planted
from tests.solvers.known_answers import dense_problem, least_l1

INNER = ["direct", "cg", "raar"]
RESCALINGS = ["greedy", "dynamic", "recourse"]


@pytest.mark.parametrize("shape", [(30, 80), (200, 700)], ids=["small", "screened"])
def test_greedy_descent_and_omp_choose_as_scikit_learn_does(shape):
    matrix, data = dense_problem(0, *shape, spread=2)
    norms, count = np.linalg.norm(matrix, axis=0), shape[0] // 2
    path = orthogonal_mp(matrix / norms, data, n_nonzero_coefs=count, return_path=True)
    order = np.argsort(-np.count_nonzero(path, axis=1), kind="stable")[:count].tolist()
    runs = [("omp", {}), ("dual-descent", {"rescaling": "greedy"}), ("dual-descent", {})]
    for method, options in runs:
        result = solve(matrix, data, method, sparsity=count, **options)
        assert result.converged
        assert result.details["columns"] == order
        np.testing.assert_allclose(result.x * norms, path[:, -1], atol=1e-10)


@pytest.mark.parametrize("shape", [(30, 80), (200, 700)], ids=["small", "screened"])
def test_complex_omp_matches_the_textbook(shape):
    matrix, data = random_array(shape, complex, 1), random_array(shape[0], complex, 2)
    chosen, residual = [], data
    for _ in range(12):
        scores = np.abs(matrix.conj().T @ residual) / np.linalg.norm(matrix, axis=0)
        chosen.append(int(scores.argmax()))
        values = np.linalg.lstsq(matrix[:, chosen], data)[0]
        residual = data - matrix[:, chosen] @ values
    for method, options in [("omp", {}), ("dual-descent", {"rescaling": "greedy"})]:
        result = solve(matrix, data, method, sparsity=12, **options)
        assert result.details["columns"] == chosen
        np.testing.assert_allclose(result.x[chosen], values, atol=1e-12)


def test_screening_tells_apart_columns_that_single_precision_cannot():
    matrix, _ = dense_problem(0, 200, 700)
    matrix[:, 600] = matrix[:, 5] + 1e-4 * matrix[:, 6]
    result = solve(matrix, 10 * matrix[:, 300] + matrix[:, 600], "omp", sparsity=2)
    twin = solve(matrix, 10 * matrix[:, 300] + matrix[:, 600], "dual-descent", sparsity=2)
    assert result.details["columns"] == twin.details["columns"]


@pytest.mark.parametrize("inner", INNER)
@pytest.mark.parametrize("seed", range(3))
def test_recourse_ends_at_the_weighted_linear_program(seed, inner):
    matrix, data = dense_problem(seed, 12, 40, spread=2)
    norms = np.linalg.norm(matrix, axis=0)
    best = least_l1(matrix / norms, data)
    result = solve(matrix, data, "dual-descent", rescaling="recourse", least_squares=inner)
    assert result.converged
    np.testing.assert_allclose(result.x * norms, best, atol=1e-8)
    assert result.details["dual_value"] == pytest.approx(np.abs(best).sum())


def test_recourse_drops_columns_and_each_fit_is_the_best_in_its_cone():
    matrix, data = dense_problem(0, 40, 100)
    whole = solve(matrix, data, "dual-descent", rescaling="recourse")
    assert whole.iterations > len(whole.details["columns"]) == 40
    for steps in range(5, whole.iterations, 7):
        result = solve(matrix, data, "dual-descent", rescaling="recourse", max_iterations=steps)
        used = result.details["columns"]
        best = nnls(matrix[:, used] * np.sign(result.x[used]), data)[1]
        assert result.residual_norm == pytest.approx(best)


def test_recourse_on_complex_data_is_the_program_in_real_and_imaginary_parts():
    matrix, data = random_array((8, 20), complex, 3), random_array(8, complex, 4)
    real = np.block([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]])
    best = least_l1(real, np.r_[data.real, data.imag], np.linalg.norm(real, axis=0))
    result = solve(matrix, data, "dual-descent", rescaling="recourse")
    np.testing.assert_allclose(np.r_[result.x.real, result.x.imag], best, atol=1e-8)


def test_dynamic_rescaling_shrinks_only_when_it_must():
    result = solve(*dense_problem(), "dual-descent")
    gammas = np.array([row["gamma"] for row in result.history])
    assert (gammas == 1).any()
    assert ((gammas > 0) & (gammas < 1)).any()
    norms = np.linalg.norm(dense_problem()[0], axis=0)[result.details["columns"]]
    later = np.append(np.cumprod(gammas[:0:-1])[::-1], 1)
    np.testing.assert_allclose(result.details["weights"], norms * later)


@pytest.mark.parametrize("rescaling", RESCALINGS)
@pytest.mark.parametrize("dtype", [float, complex])
def test_the_inner_solvers_agree_on_noisy_data(dtype, rescaling):
    matrix, data, _ = planted(dtype)
    data = data + 0.05 * random_array(data.shape, dtype, 7)
    direct, *others = (
        solve(matrix, data, "dual-descent", rescaling=rescaling, least_squares=inner, sparsity=6)
        for inner in INNER
    )
    used = np.flatnonzero(direct.x)
    assert direct.converged
    assert used.size == 6
    np.testing.assert_allclose(direct.x[used], np.linalg.lstsq(matrix[:, used], data)[0])
    for other in others:
        np.testing.assert_allclose(other.x, direct.x, atol=1e-7)


@pytest.mark.parametrize(
    ("rescaling", "inner", "most"),
    [*((name, "direct", 211) for name in RESCALINGS), ("dynamic", "raar", 20_000)],
)
def test_the_toy_problem(rescaling, inner, most):
    operator, data, truth = point_sources(128, 70, seed=1)
    result = solve(operator, data, "dual-descent", rescaling=rescaling, least_squares=inner)
    assert result.converged
    assert result.iterations == 70
    assert result.operator_calls <= most
    assert np.linalg.norm(result.x - truth) <= 1e-12


def test_operator_calls_are_the_calls_made():
    matrix, data, _ = planted()
    calls = []
    operator = LinearOperator(
        matrix.shape,
        lambda x: calls.append(1) or matrix @ x,
        lambda y: calls.append(1) or matrix.T @ y,
        dtype=float,
    )
    assert solve(operator, data, "dual-descent").operator_calls == len(calls)


def test_letting_go_of_kept_columns_changes_only_the_cost(monkeypatch):
    operator, data = PartialDCT(64, np.arange(0, 60, 3)), random_array(20, float, 0)
    kept = solve(operator, data, "dual-descent", rescaling="recourse")
    monkeypatch.setattr(active_columns, "_KEPT_ENTRIES", 100)
    dropped = solve(operator, data, "dual-descent", rescaling="recourse")
    np.testing.assert_allclose(dropped.x, kept.x, atol=1e-10)
    assert dropped.operator_calls > kept.operator_calls


@pytest.mark.parametrize("position", [0, 31, 32, 50, 69])
def test_the_factor_follows_columns_in_and_out(position):
    columns = random_array((100, 70), float, 0)
    gram, factor = columns.T @ columns, ()
    for size in range(1, 71):
        factor = cholesky.extended(factor, gram[:size, size - 1], 1e-16)
    assert cholesky.extended(factor, np.append(gram[3], gram[3, 3]), 1e-15) is None
    less = np.delete(np.delete(gram, position, 0), position, 1)
    solved = cholesky.solve(cholesky.without(factor, position), np.ones(69))
    np.testing.assert_allclose(solved, np.linalg.solve(less, np.ones(69)))


def test_reaching_sparsity_short_of_the_noise_level_is_not_convergence():
    result = solve(*dense_problem(), "omp", sparsity=3, noise_norm=0.01)
    assert (result.status, result.iterations) == ("stalled", 3)


def test_a_factor_too_large_for_memory_is_refused():
    operator = PartialDCT(2**17, np.arange(2**16))
    with pytest.raises(InputError, match="least_squares='cg'"):
        solve(operator, np.ones(2**16), "omp", sparsity=60_000)
