"""Checkpoints of NumPy states."""

import numpy as np
import pytest

import l0dist
from l0dist.errors import CancelledError
from l0dist.solvers.driver import Hooks, Snapshot
from l0dist.solvers.registry import METHODS
from l0dist.solvers.result import Status
from l0dist.store.checkpoints import ZarrCheckpoints
from tests.coupled.support import options_for, sparse_problem


def saved(tmp_path, iteration=1):
    store = ZarrCheckpoints(tmp_path, "run")
    store.save(Snapshot((np.arange(100.0), Status.STALLED, np.float32(2), 1j), iteration, 0, ()))
    return store


def edit_marker(tmp_path, old, new):
    (marker,) = tmp_path.glob("*/*/zarr.json")
    assert old in marker.read_text()
    marker.write_text(marker.read_text().replace(old, new))


@pytest.mark.parametrize("method", sorted(set(METHODS) - {"zero-filled"}))
def test_an_interrupted_solve_resumes_exactly(method, tmp_path):
    A, b, _ = sparse_problem(sparsity=30)
    options, steps = options_for(method, max_iterations=4), []
    hooks = Hooks(lambda progress: steps.append(progress.done), lambda: len(steps) == 1)
    with pytest.raises(CancelledError):
        l0dist.solve(
            A, b, method, checkpoints=tmp_path, checkpoint_seconds=0, hooks=hooks, **options
        )
    resumed = l0dist.solve(
        A, b, method, checkpoints=tmp_path, hooks=Hooks(hooks.on_progress), **options
    )
    expected = l0dist.solve(A, b, method, **options)
    assert steps == list(range(1, expected.iterations + 1))
    assert np.array_equal(resumed.x, expected.x)
    assert (resumed.history, resumed.operator_calls) == (expected.history, expected.operator_calls)
    assert not list(tmp_path.iterdir())


def test_types_survive_and_old_checkpoints_go(tmp_path):
    saved(tmp_path, 1)
    array, *rest = saved(tmp_path, 2).latest().state
    assert np.array_equal(array, np.arange(100))
    assert [type(each) for each in rest] == [Status, np.float32, complex]
    assert len(list(tmp_path.glob("*/*"))) == 1


def test_a_late_writer_does_not_undo_a_later_checkpoint(tmp_path):
    saved(tmp_path, 5)
    assert saved(tmp_path, 2).latest().iteration == 5


def test_is_due_by_time_and_belongs_to_one_run(tmp_path):
    assert not saved(tmp_path).due()
    assert ZarrCheckpoints(tmp_path, "run", 0).due()
    assert ZarrCheckpoints(tmp_path, "another").latest() is None


@pytest.mark.parametrize("missing", ["*/*/zarr.json", "*/*/0/c*"])
def test_an_incomplete_checkpoint_is_not_resumed(tmp_path, missing):
    store = saved(tmp_path)
    (path,) = tmp_path.glob(missing)
    path.unlink()
    assert store.latest() is None


def test_a_newer_version_is_refused(tmp_path):
    store = saved(tmp_path)
    edit_marker(tmp_path, '"version": 2', '"version": 3')
    with pytest.raises(l0dist.Error, match="upgrade l0dist"):
        store.latest()


def test_only_a_solver_s_records_are_rebuilt(tmp_path, caplog):
    store = saved(tmp_path)
    edit_marker(tmp_path, '"result.Status"', '"builtins.dict"')
    assert store.latest() is None
    assert "builtins.dict" in caplog.text
