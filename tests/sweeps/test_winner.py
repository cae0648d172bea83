import warnings

import numpy as np
import pytest

import l0dist
from l0dist.errors import ResultWarning
from l0dist.mri.simulation import simulate
from tests.helpers import relative_error


def test_a_winner_is_doubted_written_and_marked(tmp_path):
    scan, truth = simulate((48, 40), 4, rate=2, centre=12)
    with pytest.warns(ResultWarning) as caught:
        l0dist.sweep(scan, {"weight": [0.1, 0.3, 1]}, reference=truth, max_iterations=2)
    said = " ".join(str(each.message) for each in caught)
    assert "did not converge" in said
    assert "try smaller" in said
    with warnings.catch_warnings(action="error", category=ResultWarning):
        grid = {"weight": [1e-3, 0.01, 1], "coils": [3, 4]}
        done = l0dist.sweep(scan, grid, reference=truth)
    l0dist.write(tmp_path / "best.zarr", done.best)
    loaded = l0dist.open_result(tmp_path / "best.zarr")
    assert np.array_equal(loaded, done.best)
    assert loaded.scan_axes == scan.axes
    assert relative_error(l0dist.reconstruct(scan, like=done.best).image, done.best.image) < 1e-3
    [star] = l0dist.plots.heat_map(done, "weight", "coils").axes[0].lines
    assert star.get_xydata().tolist() == [[1, done.best.parameters["coils"] - 3]]
    assert np.array_equal(done, done.best.image)
    assert l0dist.plots.comparison(done.best, loaded).axes


def test_the_least_degraded_data_are_no_edge(tmp_path):
    A, b, x, _ = l0dist.random_problem(rows=30, columns=50, nonzeros=3)
    done = l0dist.sweep(
        (A, b), {"noise": [0.001, 0.01, 0.1]}, reference=x, method="omp", sparsity=3
    )
    assert not any("edge" in note for note in done.notes)
    l0dist.write(tmp_path / "x.npy", done)
    assert np.array_equal(np.load(tmp_path / "x.npy"), done.best.x)
