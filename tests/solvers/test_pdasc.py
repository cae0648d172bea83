from dataclasses import replace

import numpy as np
import pytest

from benchmarks.papers.jiao_problems import dense, partial_dct, phantom, piecewise_constant
from l0dist.errors import InputError
from l0dist.solvers.problem import solve_in_process
from l0dist.solvers.result import Status
from tests.helpers import relative_error


def solve(problem, **options):
    return solve_in_process(problem.operator, problem.data, "pdasc", **options)


@pytest.fixture(scope="module")
def problem():
    return dense("gaussian", 150, 500, 30, span=100, sigma=0.01)


def on_true_support(problem):
    x, support = np.zeros_like(problem.truth), problem.truth != 0
    x[support] = np.linalg.lstsq(problem.operator[:, support], problem.data)[0]
    return x


@pytest.mark.parametrize("told", ["noise_norm", "sparsity", "weight", None])
@pytest.mark.parametrize(("kind", "span"), [("gaussian", 1000), ("bernoulli", 10)])
def test_ends_at_least_squares_on_the_true_support(kind, span, told):
    problem = dense(kind, 250, 1000, 60, span, sigma=0.01)
    known = {"noise_norm": problem.noise_norm, "sparsity": 60, "weight": 0.01}
    result = solve(problem, **{told: known[told]} if told else {})
    assert result.converged
    assert problem.has_support_of(result.x)
    oracle = on_true_support(problem)
    assert relative_error(result.x, oracle) < 0.01 * problem.error(oracle)


def test_table_4_3():
    problem = partial_dct(2**17)
    result = solve(problem, noise_norm=problem.noise_norm)
    assert problem.has_support_of(result.x)
    assert problem.error(result.x) < 7.47e-4
    assert result.operator_calls <= 150


@pytest.mark.parametrize("seed", range(6))
def test_table_4_4(seed):
    problem = piecewise_constant(seed)
    assert problem.psnr(solve(problem, noise_norm=problem.noise_norm).x) >= 53


def test_table_4_5():
    problem = phantom()
    result = solve(problem, noise_norm=problem.noise_norm)
    assert result.converged
    assert problem.psnr(result.x) >= 62


def test_example_3_1_cycles_until_the_cap_and_says_so():
    matrix = np.array([[1, -0.5], [-0.5, 1]]) / 1.25**0.5
    data = matrix @ np.ones(2)
    result = solve_in_process(matrix, data, weight=0.28**2 / 2, x0=[0.2, 0], inner_iterations=7)
    assert result.status is Status.STALLED
    assert [row["support_size"] for row in result.history[:7]] == [1] * 7
    assert solve_in_process(matrix, data, noise_norm=1e-9).x == pytest.approx([1, 1])


def test_the_whole_path_is_offered(problem):
    path = solve(problem, noise_norm=problem.noise_norm, keep_path=True).details["path"]
    assert (np.diff([point["weight"] for point in path]) < 0).all()
    for point in path:
        residual_norm = np.linalg.norm(problem.operator @ point["x"] - problem.data)
        assert point["residual_norm"] == pytest.approx(residual_norm)
        assert point["support_size"] == np.count_nonzero(point["x"])
        assert (residual_norm <= problem.noise_norm) == (point is path[-1])


def test_a_given_weight_ends_at_a_coordinatewise_minimum(problem):
    result = solve(problem, weight=50)
    dual = problem.operator.T @ (problem.data - problem.operator @ result.x)
    assert result.converged
    assert np.abs(result.x[result.x != 0]).min() > 10 >= np.abs(dual).max()


def test_noise_as_strong_as_the_data_gives_zero(problem):
    result = solve(problem, noise_norm=1.01 * np.linalg.norm(problem.data))
    assert result.converged
    assert not result.x.any()


def test_an_impossible_noise_level_is_reported_with_the_best_point():
    problem = dense("gaussian", 200, 80, 10, span=10, sigma=0.01)
    result = solve(problem, noise_norm=problem.noise_norm / 10)
    assert result.status is Status.INFEASIBLE
    assert problem.has_support_of(result.x)


def test_too_few_columns_for_the_noise_level_is_not_convergence(problem):
    result = solve(problem, noise_norm=problem.noise_norm, sparsity=10)
    assert (result.status, np.count_nonzero(result.x)) == (Status.STALLED, 10)


def test_small_entries_are_not_taken_for_noise_beside_huge_ones(problem):
    truth = np.sign(problem.truth)
    truth[np.flatnonzero(truth)[:3]] *= 1e7
    result = solve(replace(problem, data=problem.operator @ truth))
    np.testing.assert_allclose(result.x, truth, rtol=1e-5, atol=0)


def test_a_good_start_saves_the_path(problem):
    result = solve(problem, noise_norm=problem.noise_norm, x0=on_true_support(problem))
    assert problem.has_support_of(result.x)
    assert result.iterations <= 3


def test_restarts_recover_what_one_path_misses():
    problems = [
        dense("gaussian", 125, 250, 38, span=1, sigma=1e-3, seed=seed) for seed in range(12)
    ]
    once, again = (
        sum(p.has_support_of(solve(p, noise_norm=p.noise_norm, restarts=n).x) for p in problems)
        for n in (0, 3)
    )
    assert once < again


@pytest.mark.parametrize("name", ["path_steps", "inner_iterations", "cg_iterations"])
def test_no_effort_is_refused(problem, name):
    with pytest.raises(InputError, match=name):
        solve(problem, **{name: 0})
