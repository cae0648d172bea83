import signal
import time
from contextlib import suppress

import numpy as np
import psutil
import pytest

import l0dist
from benchmarks.service_faults import JOBS, KINDS, run_trial
from benchmarks.service_rig import ENDLESS, Server, is_alive, until
from l0dist.service.jobs import inputs
from l0dist.service.jobs.attempts import AttemptFolder, WorkerDiedError
from l0dist.service.jobs.execution import AttemptSpec, execute
from l0dist.service.jobs.queue import JobRow
from l0dist.service.models import Estimate, JobRequest
from l0dist.sweeps import batches, dispatch
from tests.helpers import relative_error
from tests.service.cases import SPREAD, many_slices, progress_of, small_scan


def checkpointed_iteration(server, job):
    markers = (server.workspace / "jobs" / job.id).glob(
        "attempt-*/work/**/checkpoints-*/*/zarr.json"
    )
    with suppress(OSError):  # Old checkpoints are removed as we look.
        return max((int(path.parent.name.split("-")[0]) for path in markers), default=0)


def test_a_job_that_kills_its_worker_fails_alone(service, server, http):
    killer = service.submit(small_scan(), retries=2, **ENDLESS)
    neighbours = [
        service.submit(small_scan(seed), max_iterations=200, tolerance=0) for seed in range(4)
    ]

    def keep_killing():
        with suppress(psutil.NoSuchProcess):
            if worker := server.runner_of(killer.id):
                worker.kill()
        return killer.status().finished

    until(keep_killing, "the job to be given up")
    ended = killer.status()
    assert (ended.state, ended.failures) == ("failed", 3)
    assert "worker died" in ended.error
    assert [(job.wait().state, job.status().failures) for job in neighbours] == [
        ("succeeded", 0)
    ] * 4


def test_a_task_that_ignores_a_cancel_loses_its_worker(service, server, http):
    # One product with these 2,048 transforms takes far longer than a cancelled task's grace.
    operator = l0dist.operators.Wavelet(2**20, "db20")
    for _ in range(11):
        operator = operator @ operator
    job = service.submit((operator, np.ones(2**20)), "fista", weight=1e-3)
    worker = until(lambda: server.runner_of(job.id), "the job to start")
    began = worker.cpu_times().user
    until(lambda: worker.cpu_times().user > began + 1.5, "it to get going")
    job.cancel()
    until(lambda: not is_alive(worker), "the worker to be ended", 60)
    assert service.submit(small_scan()).result().converged


def test_jobs_resume_after_sigkill_and_after_sigterm(tmp_path):
    with Server(tmp_path / "workspace", "--workers", 2, "--drain-seconds", 0.2) as server:
        service, connection, scan = server.connect(), server.connection, many_slices(120)
        long = service.submit(small_scan(), **ENDLESS)
        saved = until(lambda: checkpointed_iteration(server, long), "a checkpoint")
        spread = service.submit(scan, **SPREAD)
        assert spread.status().estimate["spread"]
        until(lambda: (spread.status().progress or {}).get("stage") == "blocks", "its blocks")
        progress_of(spread, at_least=2)

        family = server.family()
        server.kill()
        until(lambda: not any(map(is_alive, family)), "the workers to end with the service", 30)
        for report in server.workspace.glob("jobs/*/attempt-*/progress.json"):
            report.unlink()
        server.start()
        assert server.connection == connection
        assert progress_of(long) > saved, "its first report is from after the checkpoint"

        family = server.family()
        server.process.send_signal(signal.SIGTERM)
        assert server.process.wait(60) == 0
        assert not any(map(is_alive, family))
        assert not (server.workspace / "connection.json").exists()
        server.start()
        assert long.cancel().failures == 0
        result = spread.result()
        assert result.record["resumed_blocks"] >= 2
        direct = l0dist.reconstruct(many_slices(3), **SPREAD).image
        assert relative_error(result.image[-3:], direct) < 1e-2
        assert "Traceback" not in server.log.read_text()


def test_no_job_is_lost_duplicated_or_wrong_under_kills_of_every_kind(tmp_path):
    totals = run_trial(tmp_path, 12, list(KINDS), seed=1)
    assert [totals[kind] for kind in KINDS] == [1, 1, 1, 1]
    assert totals["checked"] == totals["jobs"] >= 12
    assert sum(totals["interrupted", job] for job in JOBS) >= 1
    assert [totals[name] for name in ("lost", "duplicated", "wrong", "orphans")] == [0, 0, 0, 0]


def test_a_small_job_of_many_blocks_resumes_from_those_it_had_finished(service, server, http):
    job = service.submit(many_slices(60))
    assert not job.status().estimate["spread"]
    folder = server.workspace / "jobs" / job.id
    until(lambda: (job.status().progress or {}).get("stage") == "blocks", "its blocks")
    worker = server.runner_of(job.id)
    worker.suspend()  # Only a run that has taken a few seconds saves its blocks.
    time.sleep(2)
    worker.resume()
    until(lambda: list(folder.glob("attempt-1/work/*/finished/0")), "a block to be saved")
    worker.kill()
    result = job.result()
    assert (job.status().attempts, result.record["resumed_blocks"] > 0) == (2, True)
    assert relative_error(result.image, l0dist.reconstruct(many_slices(60)).image) < 1e-4


@pytest.mark.parametrize("retries", [0, 1])
def test_a_sweep_uses_its_retries_on_points_lost_with_their_workers(tmp_path, monkeypatch, retries):
    def run_batch(study, shared, points, *arguments):
        return [
            batches.failure(point, batches.Fault(dispatch._DIED))
            if point.options["weight"] == 0.1
            else outcome
            for point, outcome in zip(points, real(study, shared, points, *arguments), strict=False)
        ]

    def attempt(number):
        folder = AttemptFolder(tmp_path, number)
        folder.take_over()
        row = JobRow("a", request, "", None, estimate, attempts=number, failures=number - 1)
        execute(AttemptSpec(row, tmp_path / "input", folder, None))
        return sorted(l0dist.open_sweep(folder.result).table["reason"])

    bundle, real = inputs.pack(small_scan()), batches.run_batch
    (tmp_path / "input").write_bytes(bundle.header() + b"".join(bundle.pieces()))
    request = JobRequest(kind="sweep", grid={"weight": [0.01, 0.1]}, retries=retries)
    estimate = Estimate(worker_bytes=1, spread=True)
    monkeypatch.setattr(batches, "run_batch", run_batch)
    if not retries:
        assert attempt(1) == ["", dispatch._DIED]
        return
    with pytest.raises(WorkerDiedError):
        attempt(1)
    monkeypatch.undo()
    assert attempt(2) == ["", ""]
