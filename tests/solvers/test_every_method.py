"""What holds for every method: precision, scale, operators, edge cases and resuming."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from l0dist.errors import InputError
from l0dist.operators import PartialDCT, PartialFourier, Wavelet
from l0dist.solvers.driver import Hooks
from l0dist.solvers.options import option_types
from l0dist.solvers.registry import method_class
from l0dist.solvers.result import Status
from tests.helpers import random_array, relative_error
from tests.solvers.every_method import BEST_FIT, NAMES, SPARSITY, accuracy, planted, solve_with

pytestmark = pytest.mark.parametrize("name", NAMES)


def assert_truthful(result, matrix, data):
    assert np.isfinite(result.x).all()
    assert result.status not in (Status.NON_FINITE, Status.DIVERGED)
    residual = np.linalg.norm(matrix @ result.x.astype(np.result_type(result.x, float)) - data)
    slack = 100 * np.finfo(data.dtype).eps * np.linalg.norm(data.astype(complex))
    assert result.residual_norm == pytest.approx(residual, rel=1e-4, abs=slack)
    assert result.iterations == len(result.history)


def assert_recovers(name, operator, data, truth, **options):
    result = solve_with(name, operator, data, **options)
    assert result.converged
    assert (result.x.shape, result.x.dtype) == (truth.shape, truth.dtype)
    assert relative_error(result.x, truth.astype(complex)) < accuracy(name, truth.dtype)
    return result


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex64, np.complex128])
@pytest.mark.parametrize(("entries", "unknown"), [(1, 1), (1, 1e-12), (1, 1e12), (1e-6, 1e6)])
def test_any_type_and_scale(name, dtype, entries, unknown):
    matrix, data, truth = planted(dtype)
    matrix, data = matrix * entries, data * (entries * unknown)
    matrix.flags.writeable = data.flags.writeable = False
    result = assert_recovers(name, matrix, data, truth * unknown, scale=entries**2 * unknown)
    assert_truthful(result, matrix, data)


def test_columns_of_any_norm(name):
    matrix, data, truth = planted()
    sizes = np.random.default_rng(0).permutation(np.geomspace(1e-2, 1e2, truth.size))
    # The ℓ₁ norm and distances in x depend on the columns' units, so only a fit is promised.
    if name in ("alternating-projections", "bregman", "douglas-rachford", "fista", "raar"):
        result = solve_with(name, matrix * sizes, data, max_iterations=500)
        assert not result.converged or result.residual_norm < 0.01 * np.linalg.norm(data)
    else:
        result = assert_recovers(name, matrix * sizes, data, truth / sizes)
    assert_truthful(result, matrix * sizes, data)


def test_a_real_matrix_with_complex_data(name):
    matrix, truth = planted()[0], planted(complex)[2]
    assert_recovers(name, scipy.sparse.csr_array(matrix), matrix @ truth, truth)


def test_every_call_of_a_linear_operator_is_counted(name):
    matrix, data, truth = planted()
    calls = []
    operator = LinearOperator(
        matrix.shape,
        lambda x: calls.append(1) or matrix @ x,
        lambda y: calls.append(1) or matrix.T @ y,
        dtype=float,
    )
    assert assert_recovers(name, operator, data, truth).operator_calls == len(calls)


def test_the_partial_dct(name):
    truth = planted()[2]
    operator = PartialDCT(80, np.random.default_rng(0).permutation(80)[:40])
    assert_recovers(name, operator, operator @ truth, truth)


@pytest.mark.parametrize("real", [False, True])
def test_a_masked_grid_over_wavelets(name, real):
    mask = np.random.default_rng(0).random((10, 8)) < 0.5
    mask[4:7, 3:6] = True
    truth = planted(float if real else complex)[2].reshape(10, 8)
    operator = PartialFourier(mask, real=real) @ Wavelet(mask.shape, levels=1)
    assert_recovers(name, operator, operator @ truth, truth)


def test_zero_data(name):
    result = solve_with(name, planted()[0], np.zeros(40))
    assert result.converged
    assert not result.x.any()


def test_a_zero_matrix(name):
    matrix, data = np.zeros((5, 9)), np.ones(5)
    result = solve_with(name, matrix, data)
    assert_truthful(result, matrix, data)
    assert not result.x.any()
    assert result.converged == (name in BEST_FIT)


def test_zero_and_duplicate_columns_and_rows(name):
    matrix, _, truth = planted()
    matrix[:, [0, 5]], matrix[:, 7], matrix[3], matrix[4] = 0, matrix[:, 1], matrix[2], 0
    data = matrix @ truth
    result = solve_with(name, matrix, data)
    assert_truthful(result, matrix, data)
    if name in ("alternating-projections", "raar") and not result.converged:
        return  # Both copies tie for a place among `sparsity`, and the status says so.
    assert result.converged
    merged = result.x.copy()
    merged[1], merged[7] = merged[1] + merged[7], 0
    assert relative_error(merged, truth) < accuracy(name)


@pytest.mark.parametrize("rank", [3, 12])
def test_an_inconsistent_system(name, rank):
    matrix = random_array((30, rank), float) @ random_array((rank, 12), float, seed=1)
    data = random_array(30, float, seed=2)
    result = solve_with(name, matrix, data)
    assert_truthful(result, matrix, data)
    assert not result.converged or name in BEST_FIT
    assert np.abs(result.x).max() < 1e3


def test_the_smallest_system(name):
    result = solve_with(name, [[2]], [3])
    assert result.converged
    assert result.x == pytest.approx([1.5], rel=accuracy(name))


def test_sparsity_of_zero_or_above_n(name):
    if "sparsity" not in option_types(method_class(name)):
        pytest.skip("it has no such option")
    matrix, data, _ = planted()
    result = solve_with(name, matrix, data, sparsity=0)
    assert_truthful(result, matrix, data)
    assert not (result.converged and result.x.any())
    result = solve_with(name, matrix, data, sparsity=1000)
    assert result.converged
    assert result.residual_norm < 1e-6 * np.linalg.norm(data)


def test_a_known_noise_level(name):
    if "noise_norm" not in option_types(method_class(name)):
        pytest.skip("it has no such option")
    matrix, data, truth = planted()
    noise = random_array(40, float, seed=5) * 1e-3
    result = solve_with(name, matrix, data + noise, noise_norm=np.linalg.norm(noise))
    assert result.converged
    assert result.residual_norm <= 1.01 * np.linalg.norm(noise)
    assert relative_error(result.x, truth) < 0.02
    assert np.count_nonzero(np.abs(result.x) > 0.1) == SPARSITY


@pytest.mark.parametrize("limit", [0, 1])
def test_too_few_iterations_are_reported(name, limit):
    matrix, data, _ = planted()
    data = data + random_array(40, float, seed=5)
    result = solve_with(name, matrix, data, max_iterations=limit)
    assert (result.status, result.iterations) == (Status.MAX_ITERATIONS, limit)
    assert_truthful(result, matrix, data)


def test_mismatched_shapes(name):
    with pytest.raises(InputError, match=r"\(39,\).*\(40,\)"):
        solve_with(name, planted()[0], np.ones(39))


class EveryState:
    """Checkpoints that keep each state as it was when saved."""

    def __init__(self, resume_from=None):
        self.resume_from, self.saved = resume_from, []

    def latest(self):
        return self.resume_from and pickle.loads(self.resume_from)

    def due(self):
        return self.resume_from is None

    def save(self, snapshot):
        self.saved.append(pickle.dumps(snapshot))
        return snapshot


@pytest.mark.parametrize("dtype", [np.float64, np.complex64])
def test_a_resumed_run_equals_the_uninterrupted_one(name, dtype):
    matrix, data, _ = planted(dtype)
    data, states = data + random_array(40, dtype, seed=5) / 100, EveryState()

    def run(checkpoints):
        hooks = Hooks(checkpoints=checkpoints)
        return solve_with(name, matrix, data, max_iterations=30, hooks=hooks)

    whole = run(states)
    assert len(states.saved) == whole.iterations > 1
    for saved in states.saved:
        resumed = run(EveryState(saved))
        np.testing.assert_equal(vars(replace(resumed, seconds=whole.seconds)), vars(whole))
