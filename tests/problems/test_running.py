"""Stored problems on real workers, through Python and the commands."""

import json
import subprocess
import sys

import numpy as np
import pytest

import l0dist
from l0dist.cli.main import app
from l0dist.errors import CancelledError, RunError
from l0dist.operators import PartialFourier, Wavelet
from l0dist.reconstruction.planner import Resources
from l0dist.reconstruction.problem_plan import plan_problem
from l0dist.store.layout import StoredArray
from l0dist.store.problems import StoredProblem
from l0dist.store.results import open_result
from tests.coupled.support import sparse_problem, until
from tests.helpers import random_array, relative_error


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    A, b, x = sparse_problem((32, 32))
    l0dist.write(store := tmp_path_factory.mktemp("problem") / "problem.zarr", (A, b))
    return store, x


def command(*arguments):
    app(list(map(str, arguments)), standalone_mode=False)


def test_the_planner_couples_only_what_fits_no_worker():
    def plan(side, limit, workers=2):
        shape = (side,) * 3
        arrays = {
            name: StoredArray("unread", shape, np.dtype(dtype), shape)
            for name, dtype in (("rhs", np.complex64), ("mask", bool))
        }
        wavelet = {"type": "wavelet", "shape": shape, "name": "haar", "levels": 3}
        A = {"type": "composition", "outer": {"type": "fourier", "mask": "mask"}, "inner": wavelet}
        return plan_problem(StoredProblem(A, arrays), Resources.of(None, workers, limit, "auto"))

    assert (plan(64, "1GB").split, plan(64, "1GB").workers) == ("blocks", 0)
    assert (plan(512, "1GB").split, plan(512, "1GB").workers) == ("coupled", 2)
    with pytest.raises(l0dist.Error, match=r"coupled problem .* needs \d+ MB .* limit is 400 MB"):
        plan(512, "400MB")
    with pytest.raises(l0dist.Error, match="in process, needs"):
        plan(512, "1GB", workers=0)


def test_a_coupled_solve_is_cancelled_and_resumed_with_no_array_read_here(
    client, stored, tmp_path, monkeypatch
):
    store, x = stored
    steps = []

    def solve(cancelled=None):
        hooks = l0dist.Hooks(lambda p: p.stage == "omp" and steps.append(p.done), cancelled)
        where = {"client": client, "split": "coupled", "work_directory": tmp_path}
        return l0dist.solve(store, "omp", hooks=hooks, checkpoint_seconds=0, **where)

    with monkeypatch.context() as patch:
        patch.setattr("l0dist.reconstruction.problems.is_on_disk", lambda array: True)
        patch.setattr(StoredArray, "__getitem__", lambda *_: pytest.fail("the driver read it"))
        with pytest.raises(CancelledError):
            solve(lambda: len(steps) == 2)
    found = solve()
    assert (steps, found.details["resumed_from"]) == ([1, 2, 3], 2)
    assert relative_error(found.x, x) < 1e-9


def test_right_hand_sides_fan_out_and_finished_ones_are_kept(client, tmp_path):
    A, truth = random_array((20, 40), float), np.eye(40)[:, :12]
    l0dist.write(store := tmp_path / "p.zarr", (A, A @ truth))
    where, steps = {"client": client, "work_directory": tmp_path / "work"}, []
    hooks = l0dist.Hooks(lambda p: p.stage == "blocks" and steps.append(p.done), lambda: any(steps))
    with pytest.raises(CancelledError):
        l0dist.solve(store, "omp", hooks=hooks, **where)
    found = l0dist.solve(store, "omp", **where)
    assert found.details["resumed_blocks"] >= steps[0]
    np.testing.assert_allclose(found.x, truth, atol=1e-12)

    next(path for path in tmp_path.glob("work/run-*/x/c*5*") if path.is_file()).write_bytes(b"")
    assert l0dist.solve(store, "omp", **where).details["resumed_blocks"] == 11
    l0dist.write(store, (A, -A @ truth), overwrite=True)
    np.testing.assert_allclose(l0dist.solve(store, "omp", **where).x, -truth, atol=1e-12)


def test_the_command_explains_solves_and_spares_its_input(client, stored, tmp_path, capsys):
    (store, x), output = stored, tmp_path / "x.zarr"
    cluster = "--scheduler", client.scheduler.address
    command("solve", store, output, "--dry-run", "--split", "coupled", *cluster)
    assert "1 coupled problem with 32 × 32 unknowns, on 2 workers" in capsys.readouterr().out
    assert not list(tmp_path.iterdir())
    command("solve", store, output, "--json", *cluster)
    assert json.loads(capsys.readouterr().out)["converged"]
    assert list(tmp_path.iterdir()) == [output]
    assert relative_error(open_result(output).image, x) < 1e-9
    with pytest.raises(l0dist.Error, match="the input"):
        command("solve", store, store, "--overwrite")
    with pytest.raises(l0dist.Error, match="not a problem store"):
        command("solve", tmp_path / "none.zarr", tmp_path / "x.npy")


def test_a_killed_command_resumes(tmp_path, capsys):
    A = PartialFourier(np.arange(64).reshape(8, 8) % 3 == 0) @ Wavelet((8, 8))
    l0dist.write(store := tmp_path / "p.zarr", (A, A @ random_array((8, 8), complex)))
    arguments = ["solve", store, tmp_path / "x.npy", "--method", "fista", "--set", "weight=1e-7"]
    arguments += ["--set", "max_iterations=40", "--set", "tolerance=0"]
    # The command itself, with a checkpoint at every iteration and a stop to be killed in.
    script = (
        "import time, l0dist.store.checkpoints as c, l0dist.cli.main as m\n"
        "c.ZarrCheckpoints.due = lambda self: time.sleep(99 * any(c.children(self.folder))) or 1\n"
        "m.main()"
    )
    with subprocess.Popen([sys.executable, "-c", script, *map(str, arguments)]) as process:
        try:
            until(lambda: list(tmp_path.glob(".*/run-*/checkpoints/0/*/*/zarr.json")))
        finally:
            process.kill()
    with pytest.raises(RunError, match="did not converge"):
        command(*arguments)
    assert "resumed: after iteration 1" in capsys.readouterr().err
    expected = l0dist.solve(store, "fista", weight=1e-7, max_iterations=40, tolerance=0)
    np.testing.assert_array_equal(np.load(tmp_path / "x.npy"), expected.x)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["p.zarr", "x.npy"]


def test_the_sweep_command_takes_a_store(stored, tmp_path):
    store, x = stored
    command("sweep", store, tmp_path / "x.npy", "--method", "omp", "--grid", "sparsity=1,3")
    assert relative_error(np.load(tmp_path / "x.npy"), x) < 1e-9


@pytest.mark.parametrize("referenced", [False, True])
def test_a_sweep_couples_what_fits_no_worker(client, stored, tmp_path, monkeypatch, referenced):
    monkeypatch.setattr("l0dist.reconstruction.problem_plan._VECTORS", 10**9)
    store, x = stored
    options = {"method": "omp", "client": client, "reference": x if referenced else None}
    done = l0dist.sweep(store, {"sparsity": [1, 3]}, store=tmp_path / "sweep", **options)
    assert done.store.identity.startswith("coupled")
    assert done.table.score[1] < 1e-9 < 0.5 < done.table.score[0] < 1
    assert relative_error(done.best.x, x) < 1e-9
    assert not (tmp_path / "sweep" / "work").exists()
    with pytest.raises(l0dist.Error, match="rate cannot be swept"):
        l0dist.sweep(store, {"rate": [0.5, 1]}, **options)
