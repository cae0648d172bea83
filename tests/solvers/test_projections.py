import numpy as np
import pytest
from scipy.sparse.linalg import aslinearoperator

from benchmarks.papers.hesse import COUNTEREXAMPLE, METHODS
from benchmarks.papers.point_sources import point_sources
from l0dist.errors import InputError
from l0dist.solvers.problem import solve_in_process as solve
from tests.helpers import random_array
from tests.solvers.every_method import SPARSITY, planted
from tests.solvers.known_answers import dense_problem


@pytest.mark.parametrize(
    ("method", "beta"), [("alternating-projections", None), ("douglas-rachford", 1), ("raar", 0.7)]
)
def test_the_iterations_are_the_papers(method, beta):
    matrix, data = dense_problem(0, 30, 50)
    inverse, start = np.linalg.pinv(matrix), random_array(50, float, 3)

    def onto_solutions(z):
        return z - inverse @ (matrix @ z - data)

    z = start
    for _ in range(6):
        shadow = onto_solutions(z)
        point = 2 * shadow - z if beta else shadow
        sparse = point * (np.abs(point) >= np.sort(np.abs(point))[-5])
        z = beta / 2 * (2 * sparse - point + z) + (1 - beta) * shadow if beta else sparse
    options = {"beta": beta} if method == "raar" else {}
    result = solve(matrix, data, method, sparsity=5, x0=start, max_iterations=6, **options)
    assert not result.converged
    np.testing.assert_allclose(result.x, onto_solutions(z) if beta == 1 else sparse, atol=1e-12)


def test_the_counterexample_is_a_fixed_point_whose_shadow_is_returned():
    result = solve(*COUNTEREXAMPLE, "douglas-rachford", sparsity=1, x0=[1, 0, 0.01])
    assert result.history[0]["change"] < 1e-14
    assert result.details["iterate_gap"] == pytest.approx(0.01)
    np.testing.assert_allclose(result.x, [1, 0, 0], atol=1e-14)


@pytest.mark.parametrize("method", METHODS)
def test_sets_that_do_not_meet_are_never_reported_as_converged(method):
    result = solve(*dense_problem(), method, sparsity=2, max_iterations=300)
    assert result.status in ("stalled", "max_iterations")
    assert result.details["gap"] > 0.1


def test_wandering_on_a_large_problem_ends_early():
    operator, data, _ = point_sources(128, 70, real=False)
    result = solve(operator, data, "douglas-rachford", sparsity=20)
    assert result.status == "stalled"
    assert result.iterations < 300


def test_the_328_sources_are_recovered_at_a_linear_rate():
    operator, data, truth = point_sources(256, 328, real=False)
    result = solve(operator, data, "alternating-projections", sparsity=328)
    assert result.converged
    np.testing.assert_array_equal(result.x != 0, truth != 0)
    np.testing.assert_allclose(result.x, truth, atol=1e-8)
    rates = np.diff(np.log([row["gap"] for row in result.history[-100:]]))
    assert np.ptp(rates) < 0.2 * -rates.mean()


@pytest.mark.parametrize("method", METHODS)
def test_columns_of_any_norm(method):
    matrix, data, truth = planted()
    norms = np.logspace(-3, 3, truth.size)
    result = solve(matrix * norms, data, method, sparsity=SPARSITY)
    assert result.converged
    np.testing.assert_allclose(result.x * norms, truth, atol=1e-8)


@pytest.mark.parametrize("method", METHODS)
def test_noise_norm_is_reached_on_the_true_support(method):
    matrix, data, truth = planted()
    noise = 0.01 * random_array(data.shape, float, 4)
    level = np.linalg.norm(noise)
    result = solve(matrix, data + noise, method, sparsity=SPARSITY, noise_norm=level)
    assert result.converged
    assert result.residual_norm <= level
    np.testing.assert_array_equal(result.x != 0, truth != 0)


def test_an_ill_conditioned_operator_is_not_inverted():
    matrix, _, truth = planted(rows=200, columns=240)
    matrix[100:] *= np.logspace(-1, -5, 100)[:, np.newaxis]
    data = matrix @ truth + 1e-3 * random_array(200, float, 2)
    result = solve(aslinearoperator(matrix), data, "alternating-projections", sparsity=SPARSITY)
    np.testing.assert_allclose(result.x, truth, atol=0.01)


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("alternating-projections", {}, "needs sparsity"),
        ("raar", {"sparsity": 2, "beta": 1.5}, "beta must be"),
        ("douglas-rachford", {"sparsity": 2, "alpha": 1}, "not both"),
    ],
)
def test_refusals(method, options, message):
    with pytest.raises(InputError, match=message):
        solve(*dense_problem(), method, **options)


def test_douglas_rachford_finds_an_entry_that_its_offset_hides():
    operator, _, truth = point_sources(64, 20, real=False)
    truth.flat[np.flatnonzero(truth)[0]] = 1e-3
    result = solve(operator, operator @ truth, "douglas-rachford", sparsity=20)
    assert result.converged
    assert result.history[-1]["gap"] > 1e-5
    np.testing.assert_allclose(result.x, truth, atol=1e-9)
