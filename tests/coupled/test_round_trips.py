"""Round trips are counts, and the same with or without workers, so they are pinned in process."""

import dask.array as da
import numpy as np
import pytest

import l0dist
from benchmarks.papers.point_sources import point_sources
from l0dist.errors import CancelledError
from l0dist.operators import PartialFourier, Wavelet
from l0dist.solvers.least_squares import active_columns
from tests.coupled.support import random_mask
from tests.helpers import random_array, relative_error


@pytest.fixture(autouse=True)
def no_default_client(monkeypatch):
    monkeypatch.setattr("l0dist.cluster.coupled.problem.default_client", lambda: None)


def over_wavelets(noise=0.0):
    mask = random_mask((32, 32), 0.35)
    A, x = PartialFourier(mask) @ Wavelet(mask.shape, "haar", levels=2), np.zeros(mask.size)
    x[::43] = random_array(24, float)
    errors = noise * random_array(mask.shape, complex) * mask
    return A, A @ x + errors, {"noise_norm": np.linalg.norm(errors)} if noise else {}


def round_trips(A, b, method, iterations, **options):
    """Those of so many iterations after the first, in a run that must agree with NumPy's."""
    first, found = (
        l0dist.solve(A, da.from_array(b), method, max_iterations=most, **options)
        for most in (1, 1 + iterations)
    )
    expected = l0dist.solve(A, b, method, max_iterations=1 + iterations, **options)
    assert found.iterations == expected.iterations == 1 + iterations
    assert relative_error(found.x, expected.x) < 1e-6
    return found.details["traffic"]["round_trips"] - first.details["traffic"]["round_trips"]


@pytest.mark.parametrize("rescaling", ["greedy", "dynamic", "recourse"])
def test_dual_descent_takes_three_an_iteration(rescaling):
    A, b, _ = over_wavelets()
    assert round_trips(A, b, "dual-descent", 12, rescaling=rescaling) <= 3 * 12


@pytest.mark.parametrize("noise", [0, 1e-3])
@pytest.mark.parametrize(
    ("method", "options"),
    [("entropic", {}), *(("bregman", {"variant": name}) for name in ("lbfgs", "bb", "kicking"))],
    ids=str,
)
def test_the_smooth_duals_take_at_most_three_on_average(method, options, noise):
    A, b, known = over_wavelets(noise)
    assert round_trips(A, b, method, 15, **options, **known) <= 3 * 15


def test_raar_takes_none_of_its_own():
    """The release took 1,568."""
    A, b, _ = point_sources(128, 70, seed=1)
    options = {"least_squares": "raar", "max_iterations": 20}
    found = l0dist.solve(A, da.from_array(b), "dual-descent", **options)
    assert found.details["traffic"]["round_trips"] <= 70
    assert relative_error(found.x, l0dist.solve(A, b, "dual-descent", **options).x) < 1e-7


def test_raar_goes_on_without_its_gram_matrix_and_makes_it_again(tmp_path, monkeypatch):
    A, b, _ = over_wavelets()
    options = {"least_squares": "raar", "sparsity": 5, "checkpoints": tmp_path}
    steps = []
    hooks = l0dist.Hooks(steps.append, lambda: len(steps) == 3)
    with monkeypatch.context() as patch:
        patch.setattr(active_columns, "_MOST_GRAM_COLUMNS", 2)
        with pytest.raises(CancelledError):
            l0dist.solve(A, da.from_array(b), "omp", hooks=hooks, checkpoint_seconds=0, **options)
    found = l0dist.solve(A, da.from_array(b), "omp", hooks=l0dist.Hooks(steps.append), **options)
    assert [step.done for step in steps] == [1, 2, 3, 4, 5]
    assert relative_error(found.x, l0dist.solve(A, b, "omp", sparsity=5).x) < 1e-7
