"""What release 0.1.0 stored still opens, resumes and can be fetched."""

import json

import dask.array as da
import numpy as np
import pytest

import l0dist
from benchmarks.service_rig import Server
from tests.helpers import relative_error, run_cli
from tests.released import inputs

#: A later algorithm may give another image of these 16 × 16 slices, but not a different object.
ALIKE = 0.1


def magnitude_error(image, stored):
    return relative_error(np.abs(image), np.abs(np.load(stored / "image.npy")))


def test_a_scan_store_opens(stored):
    scan = l0dist.read(stored / "scan.zarr")
    assert scan.axes == ("slice", "coil", "y", "x")
    np.testing.assert_array_equal(np.asarray(scan.kspace), np.load(stored / "kspace.npy"))


def test_a_result_store_opens(stored):
    from l0dist.store.results import open_result

    result = open_result(stored / "result.zarr")
    np.testing.assert_array_equal(np.asarray(result.image), np.load(stored / "image.npy"))
    assert (result.axes, result.record["versions"]["l0dist"]) == (("slice", "y", "x"), "0.1.0")
    assert run_cli("info", stored / "result.zarr").returncode == 0


def test_a_work_directory_from_an_earlier_algorithm_is_done_again_with_a_note(stored):
    options = {"workers": 0, "work_directory": stored / "work", "max_iterations": 10**6}
    result = l0dist.reconstruct(stored / "scan.zarr", **options)
    assert result.record["resumed_blocks"] == 0
    assert any("another revision" in note for note in result.notes)
    assert magnitude_error(result.image, stored) < ALIKE


@pytest.mark.parametrize("name", [*inputs.METHOD_OPTIONS, "coupled"])
def test_a_checkpoint_resumes(stored, name):
    A, b, _ = inputs.system(stored)
    method, data = ("pdasc", da.from_array(b)) if name == "coupled" else (name, b)
    options, steps = inputs.METHOD_OPTIONS[method], []
    hooks = l0dist.Hooks(on_progress=lambda step: steps.append(step.done))
    place = stored / "checkpoints" / name
    resumed = l0dist.solve(A, data, method, checkpoints=place, hooks=hooks, **options)
    assert steps[0] == 2
    assert relative_error(resumed.x, l0dist.solve(A, b, method, **options).x) < 1e-4


@pytest.mark.parametrize("name", ["scan", "problem", "generated"])
def test_a_sweep_opens(stored, name):
    sweep = l0dist.open_sweep(stored / f"{name}.sweep")
    assert list(sweep.table.status != "failed") == [True, True]
    assert sweep.best.score in list(sweep.table.score)
    assert sweep.images[1].shape == sweep.best.image.shape
    assert len(sweep.history(1)) == sweep.table.iterations[1] > 0


def test_a_sweep_of_a_problem_is_extended(stored):
    A, b, x = inputs.system(stored)
    rows, options = [], {"store": stored / "problem.sweep", "reference": x, "method": "omp"}
    sweep = l0dist.sweep((A, b), {"sparsity": [3, 6, 9]}, on_row=rows.append, **options)
    assert ([row["sparsity"] for row in rows], len(sweep)) == ([6], 3)


def test_a_sweep_of_a_scan_is_extended(stored):
    rows, grid = [], {"weight": [0.01, 0.02, 0.04]}
    options = {"store": stored / "scan.sweep", "workers": 0, "on_row": rows.append}
    sweep = l0dist.sweep(stored / "scan.zarr", grid, **options)
    assert (sorted(row["weight"] for row in rows), len(sweep)) == (grid["weight"], 3)
    assert any("another revision" in note for note in sweep.notes)


def test_rows_of_two_revisions_are_marked(stored):
    l0dist.sweep(stored / "scan.zarr", {"weight": [0.02]}, store=stored / "scan.sweep", workers=0)
    table = l0dist.open_sweep(stored / "scan.sweep").table.sort_values("weight")
    assert list(table.revision == 1) == [True, False, True]


def test_a_sweep_of_generated_problems_is_extended(stored):
    grid = inputs.GENERATED_GRID | {"seed": [0, 1, 2]}
    sweep = l0dist.sweep(l0dist.random_problem, grid, store=stored / "generated.sweep", workers=0)
    assert list(sweep.table.seed) == [0, 1, 2]


def test_a_workspace_gives_its_results_and_runs_its_waiting_jobs(stored):
    _, _, x = inputs.system(stored)
    with Server(stored / "workspace", "--workers", 1) as server, server.connect() as service:
        jobs = {status.name: service.job(status.id) for status in service.jobs()}
        assert len(jobs) == 7
        assert jobs["endless"].cancel().state == "cancelled"
        for state in ("finished", "waiting"):
            image, solved, sweep = (
                jobs[f"{state} {kind}"].result(200) for kind in ("reconstruct", "solve", "sweep")
            )
            assert magnitude_error(image.image, stored) < (ALIKE if state == "waiting" else 1e-6)
            assert image.summary()["plan"].startswith("3 blocks of 16 × 16 with 2 coils")
            assert image.plan.geometry.block_shape == (16, 16)
            assert relative_error(solved.x, x) < 1e-6
            assert (len(sweep), sweep.best.image.shape) == (2, (3, 16, 16))
        job, where = jobs["finished reconstruct"].id, ["--workspace", server.workspace]
        assert run_cli("fetch", job, stored / "fetched.nii", *where).returncode == 0
        status = json.loads(run_cli("status", job, "--json", *where).stdout)
        assert status["record"]["versions"]["l0dist"] == "0.1.0"
