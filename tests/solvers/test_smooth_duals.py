"""Linearized Bregman and the entropic dual, and the ℓ₁ form of Douglas–Rachford beside them."""

import numpy as np
import pytest
from scipy.optimize import minimize

from benchmarks.papers import yin
from l0dist.errors import InputError
from l0dist.solvers.problem import solve_in_process as solve
from tests.helpers import random_array
from tests.solvers.every_method import planted
from tests.solvers.known_answers import assert_stationary_in_ball, dense_problem, least_l1


@pytest.mark.parametrize("variant", yin.VARIANTS)
@pytest.mark.parametrize("alpha", yin.EXAMPLE_SOLUTIONS)
def test_yins_example_and_its_certificates(alpha, variant):
    result = solve(*yin.EXAMPLE, "bregman", alpha=alpha, variant=variant, tolerance=1e-10)
    assert result.converged
    np.testing.assert_allclose(result.x, yin.EXAMPLE_SOLUTIONS[alpha], atol=1e-8)
    assert result.details["alpha_large_enough"] is (alpha in (8, None))


def test_running_out_of_steps_while_certifying_leaves_the_question_open():
    whole = solve(*dense_problem(), "bregman", alpha=0.1)
    steps = [row["round"] for row in whole.history].index(1) + 1
    result = solve(*dense_problem(), "bregman", alpha=0.1, max_iterations=steps)
    assert result.converged
    assert result.details["alpha_large_enough"] is None
    assert whole.details["alpha_large_enough"] is False
    np.testing.assert_array_equal(result.x, whole.x)


@pytest.mark.parametrize(
    ("variant", "most"), list(zip(yin.VARIANTS, (2410, 324, 193), strict=True))
)
def test_no_more_operator_calls_than_yins_table(variant, most):
    generator, calls = np.random.default_rng(0), []
    matrix = yin.draw(generator, "orthonormal", (300, 1000))
    for _ in range(5):
        truth = yin.signal(generator, 1000, 50, "Gaussian")
        result = solve(matrix, matrix @ truth, "bregman", variant=variant, alpha=5, tolerance=1e-5)
        assert result.details["alpha_large_enough"]
        assert np.linalg.norm(result.x - truth) < 1e-4 * np.linalg.norm(truth)
        calls.append(result.operator_calls)
    assert np.mean(calls) <= most


@pytest.mark.parametrize("method", ["bregman", "douglas-rachford", "entropic"])
@pytest.mark.parametrize(("seed", "spread"), [(0, 0), (1, 0), (2, 1.5)])
def test_defaults_reach_the_linear_programs_optimum(method, seed, spread):
    matrix, data = dense_problem(seed, 12, 30, spread)
    weights = np.linalg.norm(matrix, axis=0) if method == "entropic" else 1.0
    best = least_l1(matrix, data, weights)
    result = solve(matrix, data, method)
    assert result.converged
    assert np.linalg.norm(result.x - best) < 1e-4 * np.linalg.norm(best)


@pytest.mark.parametrize("method", ["bregman", "douglas-rachford"])
@pytest.mark.parametrize("dtype", [float, complex])
def test_the_noisy_l1_problem(method, dtype):
    matrix, data, _ = planted(dtype)
    noise = 0.05 * random_array(data.shape, dtype, 5)
    radius = np.linalg.norm(noise)
    result = solve(matrix, data + noise, method, noise_norm=radius, tolerance=1e-8)
    assert result.converged
    signs = np.where(result.x != 0, np.sign(result.x), np.nan)
    assert_stationary_in_ball(matrix, data + noise, radius, result.x, signs, atol=1e-3)


@pytest.mark.parametrize("epsilon", [0.3, 3, 300])
def test_entropic_minimises_the_papers_function(epsilon):
    matrix, data = dense_problem(0, 5, 12)
    weights = np.linalg.norm(matrix, axis=0)

    def printed(x):
        smooth = np.logaddexp2(2 * x * weights / epsilon, 0) * epsilon
        return np.sum(smooth - x * weights - epsilon)

    equations = {"type": "eq", "fun": lambda x: matrix @ x - data}
    best = minimize(printed, np.zeros(12), jac="3-point", constraints=equations, tol=1e-14)
    result = solve(matrix, data, "entropic", epsilon=epsilon)
    assert result.converged
    np.testing.assert_allclose(result.x, best.x, atol=1e-4)
    assert result.details["objective"] == pytest.approx(best.fun, rel=1e-5)


@pytest.mark.parametrize("epsilon", [1e-3, 0.1])
@pytest.mark.parametrize("dtype", [float, complex])
def test_the_noisy_entropic_problem(dtype, epsilon):
    matrix, data, _ = planted(dtype)
    result = solve(matrix, data, "entropic", epsilon=epsilon, noise_norm=0.3, tolerance=1e-8)
    weights = np.linalg.norm(matrix, axis=0)
    gradient = weights * np.tanh(np.abs(result.x) * weights * np.log(2) / epsilon)
    assert result.converged
    assert_stationary_in_ball(matrix, data, 0.3, result.x, gradient * np.sign(result.x), atol=1e-4)


def test_a_tiny_epsilon_does_not_overflow():
    matrix, data, truth = planted()
    result = solve(matrix, data, "entropic", epsilon=1e-200)
    expected = np.linalg.norm(matrix, axis=0) @ np.abs(truth)
    assert result.converged
    assert result.details["objective"] == pytest.approx(expected)


@pytest.mark.parametrize("method", ["bregman", "entropic"])
@pytest.mark.parametrize("noise_norm", [None, 0.5])
def test_an_inconsistent_system_gives_the_least_squares_fit(method, noise_norm):
    matrix, data = dense_problem(0, 30, 10)
    result = solve(matrix, data, method, noise_norm=noise_norm)
    assert result.status == "infeasible"
    np.testing.assert_allclose(result.x, np.linalg.lstsq(matrix, data)[0], atol=1e-6)


@pytest.mark.parametrize(
    ("method", "option"),
    [("bregman", "alpha"), ("entropic", "epsilon"), ("douglas-rachford", "alpha")],
)
def test_zero_is_refused(method, option):
    with pytest.raises(InputError, match=f"{option} must be above 0"):
        solve(*dense_problem(), method, **{option: 0})
