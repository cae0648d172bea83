"""The driver, the checks on options and data, and the NumPy vector space."""

import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator

from l0dist.errors import CancelledError, InputError
from l0dist.operators import PartialFourier
from l0dist.solvers import reductions, vectors
from l0dist.solvers.driver import Hooks
from l0dist.solvers.problem import solve_in_process
from tests.solvers.every_method import NAMES, planted, solve_with


def test_progress_is_reported_until_the_run_is_cancelled():
    matrix, data, _ = planted()
    seen = []
    hooks = Hooks(on_progress=seen.append, cancelled=lambda: len(seen) == 2)
    with pytest.raises(CancelledError):
        solve_in_process(matrix, data, hooks=hooks)
    assert [(each.stage, each.done) for each in seen] == [("pdasc", 1), ("pdasc", 2)]


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("sound_steps", [0, 1])
def test_an_operator_that_turns_to_nan_never_gives_convergence(name, sound_steps):
    matrix, data, _ = planted()
    steps = []

    def spoilt(values):
        return values if len(steps) < sound_steps else values * np.nan

    operator = LinearOperator(
        matrix.shape, lambda x: spoilt(matrix @ x), lambda y: spoilt(matrix.T @ y), dtype=float
    )
    noisy = data + np.cos(np.arange(40))
    result = solve_with(name, operator, noisy, hooks=Hooks(on_progress=steps.append))
    assert not result.converged
    assert np.isfinite(result.x).all() or not sound_steps


@pytest.mark.parametrize(
    ("method", "options", "cause"),
    [
        ("pdsac", {}, "did you mean 'pdasc'"),
        ("pdasc", {"noise_nrom": 1}, "did you mean 'noise_norm'"),
        ("pdasc", {"noise_norm": -1}, "noise_norm must be"),
        ("pdasc", {"noise_norm": np.nan}, "noise_norm must be"),
        ("pdasc", {"noise_norm": "1"}, "noise_norm must be"),
        ("htp", {"sparsity": 2.5}, "whole number"),
        ("htp", {"sparsity": True}, "whole number"),
        ("bregman", {"variant": "lbgfs"}, "did you mean 'lbfgs'"),
        ("gradient-pursuit", {"x0": [0, 0]}, "cannot start from x0"),
        ("pdasc", {"x0": [0, 0, 0]}, "x0 has shape"),
        ("pdasc", {"x0": [0, 1j]}, "x0 is complex"),
    ],
)
def test_bad_options(method, options, cause):
    with pytest.raises(InputError, match=cause):
        solve_in_process(np.eye(2), np.ones(2), method, **options)


@pytest.mark.parametrize(
    ("data", "cause"),
    [([1, np.inf], "NaN or Inf"), (["a", "b"], "numbers"), (None, "numbers"), (np.eye(2), "shape")],
)
def test_bad_data(data, cause):
    with pytest.raises(InputError, match=cause):
        solve_in_process(np.eye(2), data)


def test_data_may_be_a_column_or_flat_but_not_transposed():
    assert solve_in_process(np.eye(3), [[0], [2], [0]]).x.tolist() == [0, 2, 0]
    operator = PartialFourier(np.ones((4, 6), bool))
    assert solve_in_process(operator, np.ones(24)).x.shape == (4, 6)
    with pytest.raises(InputError, match="shape"):
        solve_in_process(operator, np.ones((6, 4)))


def test_the_largest_are_those_of_a_stable_sort():
    values = np.random.default_rng(0).integers(0, 4, (5, 6)).astype(float)
    order = np.argsort(-values, axis=None, kind="stable")
    for k in range(33):
        assert set(np.flatnonzero(vectors.largest(values, k))) == set(order[:k])


def test_single_precision_is_summed_without_overflow():
    assert vectors.norm(np.full(4, 3e30 + 4e30j, np.complex64)) == pytest.approx(1e31)


def test_several_reductions_at_once():
    vector = vectors.put(np.ones((2, 3)), [4, 1], [-2, 5])
    requests = (reductions.argmin, reductions.count, reductions.total, reductions.maximum)
    assert vectors.together(*(each(vector) for each in requests)) == [(4, -2), 2, 3, 5]
    assert vectors.take(vector, [1, 0]).tolist() == [5, 0]
