import json
import os

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import scipy.sparse.linalg

import l0dist
from benchmarks.service_rig import ENDLESS, is_alive, until
from l0dist.errors import CancelledError, InputError, RunError
from l0dist.formats.reading import read_array
from l0dist.operators import PartialFourier, Wavelet
from l0dist.store.results import open_result
from tests.helpers import random_array, relative_error, run_cli
from tests.service.cases import many_slices, progress_of, small_scan, sparse_system


def save_scan(path, scan):
    np.save(path, scan.kspace)
    return {"axes": ",".join(scan.axes)}


def test_a_scan_in_memory_gives_what_reconstruct_gives(service, server):
    scan = small_scan()
    job = service.submit(scan, name="first", weight=np.float32(0.01))
    found = l0dist.connect(server.connection["url"], token=server.connection["token"]).job(job.id)
    result, direct = found.result(), l0dist.reconstruct(scan, weight=np.float32(0.01))
    assert relative_error(result.image, direct.image) < 1e-3
    assert (result.axes, result.status) == (direct.axes, direct.status)
    assert len(result.history) == len(direct.history)
    assert result.plan.brief() == direct.plan.brief()
    status = job.status()
    assert (status.state, status["name"], status.attempts) == ("succeeded", "first", 1)
    assert status.record == result.record
    assert status.record["fingerprint"] == direct.record["fingerprint"]
    assert status.record["versions"]["l0dist"] == l0dist.__version__
    assert status.record["seconds"]["total"] > 0


def test_a_large_job_spreads_and_gives_the_same_image(service):
    scan = many_slices()
    job = service.submit(scan, split="coupled", max_iterations=3)
    direct = l0dist.reconstruct(scan, max_iterations=3)
    assert job.status().estimate["spread"]
    assert relative_error(job.result().image, direct.image) < 1e-2


@pytest.mark.parametrize("form", ["dct", "dense", "sparse", "composed"])
def test_solves_recover_the_signal(service, form):
    operator, _, x = sparse_system()
    if form == "dense":
        operator = np.asfortranarray(random_array((96, 256), float))
    elif form == "sparse":
        dense = random_array((96, 256), float)
        operator = scipy.sparse.csr_array(dense * (abs(dense) > 1))
    elif form == "composed":
        mask = np.random.default_rng(0).random((16, 16)) < 0.6
        operator = PartialFourier(mask) @ Wavelet(mask.shape, "haar", levels=1).H
        x = x.reshape(16, 16)
    result = service.submit((operator, operator @ x), "omp", sparsity=6).result()
    assert isinstance(result, l0dist.Result)
    assert result.status is l0dist.Status.CONVERGED
    assert relative_error(result.x, x) < 1e-8


def test_a_sweep_keeps_its_table_and_winner(service, server, tmp_path):
    scan, grid = small_scan(), {"weight": [0.3, 0.003, -1]}
    job = service.submit(scan, grid=grid, max_iterations=5)
    done, direct = job.result(), l0dist.sweep(scan, grid, max_iterations=5, workers=0)
    assert list(done.table["weight"]) == grid["weight"]
    np.testing.assert_allclose(done.table["score"], direct.table["score"], rtol=1e-2)
    assert done.table["status"][2] == "failed"
    assert relative_error(done.best.image, direct.best.image) < 1e-3
    assert (
        run_cli("fetch", job.id, tmp_path / "all", "--workspace", server.workspace).returncode == 0
    )
    assert len(pd.read_csv(tmp_path / "all" / "table.csv")) == 3
    np.testing.assert_array_equal(
        open_result(tmp_path / "all" / "best.zarr").image, done.best.image
    )


def test_the_commands_from_submit_to_delete(server, tmp_path):
    scan = small_scan()
    axes = save_scan(tmp_path / "scan.npy", scan)["axes"]
    variables = {"L0DIST_URL": server.connection["url"], "L0DIST_TOKEN": server.connection["token"]}

    def run(*arguments):
        return run_cli(*arguments, env=os.environ | variables, cwd=tmp_path)

    submitted = run("submit", "scan.npy", "--axes", axes, "--name", "red\x1b[31m", "--priority", 3)
    (job_id,) = submitted.stdout.splitlines()
    (tmp_path / "scan.npy").unlink()
    assert run("wait", job_id).returncode == 0
    assert json.loads(run("status", job_id, "--json").stdout)["state"] == "succeeded"
    listing = run("jobs").stdout
    assert job_id in listing
    assert r"red\x1b[31m" in listing
    assert run("fetch", job_id, "image.cfl").returncode == 0
    image = read_array(tmp_path / "image.cfl")
    assert np.linalg.norm(image) == pytest.approx(
        np.linalg.norm(l0dist.reconstruct(scan).image), 1e-3
    )
    assert run("fetch", job_id, "image.cfl").returncode == 2
    assert run("delete", job_id).returncode == 0
    assert not (server.workspace / "jobs" / job_id).exists()
    gone = run("status", job_id)
    assert (gone.returncode, gone.stderr) == (2, f"l0dist: error: there is no job '{job_id}'\n")


def test_a_failed_job_says_why(service, server):
    kspace = small_scan().kspace.copy()
    kspace[:, 8:24, 8:24] = 0
    job = service.submit(l0dist.Scan(kspace, small_scan().axes))
    with pytest.raises(RunError, match="calibration"):
        job.result()
    assert job.status().attempts == 1
    waited = run_cli("wait", job.id, "--workspace", server.workspace)
    assert waited.returncode == 1
    assert "calibration" in waited.stderr.splitlines()[-1]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"method": "frme"}, "did you mean 'frame'"),
        ({"wieght": 1}, "did you mean 'weight'"),
        ({"weight": float("nan")}, "JSON"),
        ({"work_directory": "elsewhere"}, "unknown frame option"),
        ({"grid": {"weight": [1]}, "store": "elsewhere"}, "unknown option 'store'"),
        ({"grid": {"weight": []}}, "no values"),
        ({"weight": 10**400}, "finite"),
        ({"grid": {"variant": ["\ud800"]}}, "printable"),
        ({"grid": {"weight": [1]}, "score": "pnsr"}, "did you mean 'psnr'"),
        ({"priority": "high"}, "priority"),
        ({"name": "n" * 201}, "name"),
        ({"time_limit": 0}, "time_limit"),
    ],
)
def test_bad_requests_are_refused_and_leave_nothing(service, server, options, cause):
    before = set((server.workspace / "jobs").iterdir())
    with pytest.raises(InputError, match=cause):
        service.submit(small_scan(), **options)
    assert set((server.workspace / "jobs").iterdir()) == before


def test_bad_data_is_refused(service):
    kspace = small_scan().kspace.copy()
    kspace[0, 16, 16] = np.nan
    with pytest.raises(InputError, match="NaN"):
        service.submit(l0dist.Scan(kspace, small_scan().axes))
    with pytest.raises(InputError, match="runs no code"):
        service.submit((scipy.sparse.linalg.aslinearoperator(np.eye(3)), np.ones(3)))
    with pytest.raises(InputError, match=r"needs .* GB of memory"):
        service.submit((l0dist.operators.PartialDCT(10**12, [0, 1]), np.ones(2)))


def test_an_idempotency_key_gives_one_job(service, data_root, tmp_path):
    for path in (data_root / "repeated.npy", tmp_path / "uploaded.npy"):
        options = save_scan(path, small_scan()) | {"idempotency_key": path.name}
        assert service.submit(path, **options).id == service.submit(path, **options).id
    first = service.submit(small_scan(), idempotency_key="once")
    assert service.submit(small_scan(), idempotency_key="once").id == first.id
    with pytest.raises(InputError, match="differs"):
        service.submit(small_scan(seed=1), idempotency_key="once")


def test_priorities_cancelling_and_changed_input(service, server, data_root, http):
    blockers = [service.submit(small_scan(), **ENDLESS) for _ in range(2)]
    for blocker in blockers:
        progress_of(blocker)
    scan, small, large = small_scan(), data_root / "small.npy", data_root / "large.npy"
    low = service.submit(small, **save_scan(small, scan))
    high = service.submit(small, priority=5, axes=scan.axes)
    dropped = service.submit(scan)
    np.save(small, small_scan(seed=1).kspace)
    # Too large to be copied, so the job depends on the file.
    np.lib.format.open_memmap(large, "w+", np.complex64, (8, 1100, 1000)).flush()
    spoilt = service.submit(large, axes="coil,y,x")
    with large.open("r+b") as file:
        file.seek(-1, os.SEEK_END)
        file.write(b"\1")

    assert dropped.cancel().state == "cancelled"
    with pytest.raises(InputError, match="cancel it before"):
        blockers[0].delete()
    with pytest.raises(TimeoutError):
        low.result(timeout=0.05)
    worker = server.runner_of(blockers[0].id)
    blockers[0].cancel()
    with pytest.raises(CancelledError):
        blockers[0].result()
    assert relative_error(low.result().image, l0dist.reconstruct(scan).image) < 1e-3
    assert high.status().finished <= low.status().started
    assert "large.npy was changed" in spoilt.wait().error
    assert dropped.status().attempts == 0
    assert is_alive(worker), "a job that looks at its lease is stopped without harm to its worker"


def test_a_large_scan_is_read_in_place_or_uploaded_in_pieces(service, server, data_root, tmp_path):
    kspace = np.zeros((512, 512, 33), np.complex64)
    kspace[256, 256] = 512 * np.arange(1, 34)
    copied = {}
    for path in (data_root / "big.npy", tmp_path / "big.npy"):
        np.save(path, np.asfortranarray(kspace))
        job = service.submit(path, "zero-filled", axes="x,y,slice")
        np.testing.assert_allclose(abs(job.result().image[5, 9]), np.arange(1, 34), rtol=1e-4)
        copied[path.parent] = (server.workspace / "jobs" / job.id / "input").exists()
        job.delete()
    assert copied == {data_root: False, tmp_path: True}


def test_small_jobs_pass_a_large_one(service, http):
    large = service.submit(many_slices(400), max_iterations=400, tolerance=0)
    progress_of(large)
    assert service.submit(small_scan()).result().converged
    assert large.status().state == "running"
    large.cancel()
    until(lambda: not any(w["tasks"] for w in http.get("overview").json()["workers"]), "rest")


def test_the_time_limit_fails_a_job(service):
    ended = service.submit(small_scan(), time_limit=0.3, **ENDLESS).wait()
    assert (ended.state, ended.error) == ("failed", "it reached its time limit of 0.3 s")


def test_old_jobs_are_deleted_with_their_data(service, server):
    job = service.submit(small_scan(), "zero-filled")
    job.wait()
    assert service.delete_jobs(older_than=3600) == []
    assert job.id in service.delete_jobs(older_than=0)
    assert not (server.workspace / "jobs" / job.id).exists()
