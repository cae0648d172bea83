"""A study of many scans: batches, names, short ids, retries, stopped sweeps and metrics."""

import json
import sqlite3
from contextlib import closing
from types import SimpleNamespace

import httpx
import nibabel
import numpy as np
import pandas as pd
import pytest
from prometheus_client.parser import text_string_to_metric_families
from typer.testing import CliRunner

import l0dist
from benchmarks.service_rig import ENDLESS, until
from l0dist import plots
from l0dist.cli.main import app
from l0dist.errors import CancelledError, InputError, ResultWarning, RunError
from l0dist.service.jobs import schema
from l0dist.service.jobs.link import ClusterState
from l0dist.service.jobs.queue import JobRow, Queue
from l0dist.service.metrics import Metrics
from l0dist.service.models import Estimate, Files, JobRequest, State
from tests.helpers import relative_error
from tests.service.cases import SPREAD, many_slices, progress_of, small_scan

QUICK = ("--method", "zero-filled")


@pytest.fixture
def run(server, service):
    """A command in this process. Its error, if it has one, is `exception`."""

    def invoke(*arguments):
        return CliRunner().invoke(app, [*map(str, arguments), "--workspace", str(server.workspace)])

    return invoke


def study_in(folder, names="abc"):
    folder.mkdir()
    for seed, name in enumerate(names):
        np.save(folder / f"{name}.npy", small_scan(seed).kspace)
    return folder


def without_calibration():
    kspace = small_scan().kspace.copy()
    kspace[:, 8:24, 8:24] = 0
    return kspace


def column(text, heading):
    """A table's column, by the names in its first."""
    lines = text.splitlines()
    top = next(number for number, line in enumerate(lines) if heading in line.split())
    start = lines[top].index(heading)
    rows = (line for line in lines[top + 1 :] if not line.startswith("batch "))
    return {line.split()[0]: line[start:].split()[0] for line in rows}


def zero_filled(path):
    return l0dist.reconstruct(path, "zero-filled").image


@pytest.mark.parametrize("where", ["uploaded", "under a root"])
def test_a_folder_from_submit_to_delete(run, service, tmp_path, data_root, where):
    folder = study_in((tmp_path if where == "uploaded" else data_root) / "knees")
    (folder / "bad.npy").write_text("not an array")
    first = run("submit", folder, *QUICK)
    assert isinstance(first.exception, InputError)
    outcomes = {"a": "submitted", "b": "submitted", "bad": "refused", "c": "submitted"}
    assert column(first.stderr, "OUTCOME") == outcomes
    ids = first.stdout.split()
    batch = service.job(ids[0]).status().batch
    assert batch.startswith("knees-")
    assert f"batch {batch}: 3 submitted, 1 refused" in first.stderr
    assert column(run("wait", *ids).stdout, "STATE") == dict.fromkeys("abc", "succeeded")

    pattern, records = tmp_path / "out" / "{name}.npy", tmp_path / "out" / "{name}.json"
    assert run("fetch", "--batch", batch, pattern, "--record", records).exit_code == 0
    for name, job_id in zip("abc", ids, strict=True):
        image = np.load(tmp_path / "out" / f"{name}.npy")
        assert relative_error(image, zero_filled(folder / f"{name}.npy")) < 1e-5
        record = json.loads((tmp_path / "out" / f"{name}.json").read_text())
        assert record == service.job(job_id).status().record

    np.save(folder / "b.npy", small_scan(7).kspace)
    np.save(folder / "bad.npy", small_scan(8).kspace)
    second = run("submit", folder, *QUICK)
    outcomes = {"a": "skipped", "b": "submitted", "bad": "submitted", "c": "skipped"}
    assert (second.exit_code, column(second.stderr, "OUTCOME")) == (0, outcomes)
    again = run("fetch", "--batch", batch, pattern, "--wait")
    outcomes = {"a": "skipped", "b": "not", "bad": "written", "c": "skipped"}
    assert column(again.stdout, "OUTCOME") == outcomes
    assert isinstance(again.exception, RunError), "the old b must not pass for the new"
    assert run("fetch", "--batch", batch, pattern, "--wait", "--overwrite").exit_code == 0
    assert relative_error(np.load(tmp_path / "out" / "b.npy"), zero_filled(folder / "b.npy")) < 1e-5

    assert len(run("delete", "--batch", batch).stdout.split()) == 5
    assert "there is no batch" in str(run("wait", "--batch", batch).exception)


def test_a_batch_in_python(service, tmp_path):
    folder = study_in(tmp_path / "study", "ab")
    (folder / "c.npy").write_text("not an array")
    for name, step in zip("abc", (1, 2, 1), strict=True):
        np.save(folder / f"{name}_mask.npy", np.tile(np.arange(32) % step == 0, (32, 1)))
    options = {"mask": folder / "{name}_mask.npy", "batch": "masked"}
    with pytest.warns(ResultWarning, match="c.npy was not submitted"):
        batch = service.submit_batch(folder, "zero-filled", **options)
    assert [each.outcome for each in batch.submissions] == ["submitted", "submitted", "refused"]
    assert [(job.name, job.state) for job in batch.wait()] == [(n, "succeeded") for n in "ab"]
    for job, name in zip(service.batch("masked"), "ab", strict=True):
        scan = l0dist.read(folder / f"{name}.npy", mask=folder / f"{name}_mask.npy")
        assert relative_error(job.result().image, zero_filled(scan)) < 1e-5
    listed = service.batches()[0]
    assert (listed["name"], listed["counts"]["succeeded"]) == ("masked", 2)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (("--set", "wieght=1"), "did you mean 'weight'"),
        (("--grid", "wieght=1,2"), "did you mean 'weight'"),
        (("--split", "blokcs"), "did you mean 'blocks'"),
        (("--retries", "-1"), "retries"),
        (("--name", "one"), "name the batch"),
    ],
)
def test_a_bad_option_stops_a_batch_at_once(run, tmp_path, flags, cause):
    done = run("submit", study_in(tmp_path / "study", "ab"), *flags)
    assert cause in str(done.exception)
    assert "OUTCOME" not in done.output


def test_a_batch_is_cancelled_and_retried_with_no_other_job(run, service, tmp_path):
    other = service.submit(small_scan(), priority=-1, **ENDLESS)
    folder = study_in(tmp_path / "study")
    batch = service.submit_batch(folder, **ENDLESS)
    waited = run("wait", "--batch", batch.name, "--timeout", 0)
    assert isinstance(waited.exception, RunError)
    assert set(column(waited.stdout, "STATE").values()) <= {"queued", "running"}
    assert "give it as --batch" in str(run("cancel", batch.name).exception)
    assert "no job 'z'" in str(run("cancel", other.id, "z").exception)
    assert run("cancel", "--batch", batch.name).exit_code == 0
    assert {job.state for job in batch.status()} == {"cancelled"}
    assert other.status().finished is None

    assert run("retry", "--batch", batch.name).stdout.split() == [job.id for job in batch]
    assert len(batch.cancel()) == len(batch.retry()) == len(batch.cancel()) == 3
    repeated = service.submit_batch(folder, **ENDLESS)
    assert [each.outcome for each in repeated.submissions] == ["retried"] * 3


def test_a_failed_job_shows_its_name_input_options_and_warnings(run, service, tmp_path):
    scan = l0dist.Scan(without_calibration(), "coil,y,x", notes=["warning: odd \ud800"])
    assert service.submit(scan).wait().warnings == ["odd ?"]
    np.save(tmp_path / "Knée.v2.npy", scan.kspace)
    job = service.submit(tmp_path / "Knée.v2.npy", fov=200, weight=0.02, batch="mixed")
    good = service.submit(small_scan(), "zero-filled", batch="mixed")
    ended = job.wait()
    assert (ended.state, ended.name, ended.options) == ("failed", "Knée.v2", {"weight": 0.02})
    assert ended.input == {"path": str(tmp_path / "Knée.v2.npy"), "fov": 200}
    assert ended.notes == list(l0dist.read(tmp_path / "Knée.v2.npy", fov=200).notes) != []
    shown = run("status", job.id[:8]).stdout
    for text in (f"input: {tmp_path}", "fov=200", "options: weight=0.02", ended.notes[0]):
        assert text in shown
    assert service.jobs(search="KNÉE calibration") == [ended]
    assert list(column(run("jobs", "--batch", "mixed").stdout, "STATE")) == [good.id, job.id]

    fetched = run("fetch", "--batch", "mixed", tmp_path / "out-{name}.npy", "--wait")
    assert isinstance(fetched.exception, RunError)
    assert [path.name for path in tmp_path.glob("out-*")] == [f"out-{good.id}.npy"]
    assert "calibration" in fetched.stdout


def test_fetch_keeps_names_in_their_folder_and_inputs_whole(run, service, tmp_path):
    folder = study_in(tmp_path / "study", "ab")
    names = ("b", "../{id}", "../{id}")
    jobs = [service.submit(folder / "a.npy", "zero-filled", name=name) for name in names]
    jobs.append(service.submit(folder / "b.npy", "zero-filled", name="other"))
    b, climber, twin, other = (job.wait().id for job in jobs)
    before = (folder / "b.npy").read_bytes()
    for ids, output, cause in [
        ((b, other), folder / "{name}.npy", "the input"),
        ((b, other), folder / "one.npy", "an output of its own"),
        ((climber, twin), folder / "{name}.npy", "would both make"),
    ]:
        assert cause in str(run("fetch", *ids, output, "--overwrite").exception)
    assert run("fetch", climber, folder / "{name}.npy").exit_code == 0
    assert {path.name for path in folder.iterdir()} == {"a.npy", "b.npy", "_._{id}.npy"}
    assert (folder / "b.npy").read_bytes() == before


@pytest.mark.filterwarnings("ignore:the winner did not converge")
def test_a_result_is_written_plotted_and_repeated(run, service, tmp_path):
    scan = l0dist.Scan(small_scan().kspace, "coil,y,x", voxel_size={"x": 2, "y": 3})
    jobs = [service.submit(scan, max_iterations=2, grid=grid) for grid in (None, {"weight": [0.1]})]
    for number, result in enumerate(job.result() for job in jobs):
        l0dist.write(tmp_path / f"{number}.nii", result)
        written = nibabel.load(tmp_path / f"{number}.nii")
        assert written.header.get_zooms()[:2] == (2, 3)
        assert np.linalg.norm(written.get_fdata()) == pytest.approx(
            np.linalg.norm(np.asarray(result)), rel=1e-5
        )
    assert any(axes.images for axes in plots.comparison({"job": jobs[0].result()}).axes)
    run("fetch", jobs[0].id, tmp_path / "image.npy", "--record", tmp_path / "record.json")
    np.save(tmp_path / "scan.npy", scan.kspace)
    repeated = run("submit", tmp_path / "scan.npy", "--like", tmp_path / "record.json").stdout
    image = service.job(repeated.strip()).result().image
    assert relative_error(image, np.load(tmp_path / "image.npy")) < 1e-5


def test_a_retried_job_resumes(run, service):
    job = service.submit(many_slices(24), **SPREAD)
    progress_of(job)
    assert job.cancel().state == "cancelled"
    assert run("retry", job.id[:8]).stdout.strip() == job.id
    result = job.result()
    assert result.record["resumed_blocks"] > 0
    assert relative_error(result.image[:3], result.image[-3:]) < 1e-4, "the slices repeat"
    with pytest.raises(InputError, match="nothing to retry"):
        job.retry()


def test_a_cancelled_sweep_gives_its_points_and_keeps_them(run, service, server, tmp_path):
    job = service.submit(small_scan(), grid={"max_iterations": [3, 2, 10**8]}, tolerance=0)
    store = server.workspace / "jobs" / job.id / "attempt-1" / "result.zarr"
    until(lambda: (store / "rows").exists(), "a point")
    job.cancel()
    with pytest.raises(CancelledError):
        job.result()
    points = job.result(partial=True)
    assert list(points.table.max_iterations) in ([3], [2], [3, 2])
    assert list(points.table.iterations) == list(points.table.max_iterations)
    assert points.images[0].shape == (32, 32)
    fetched = run("fetch", job.id, tmp_path / "all")
    assert "warning: the sweep was cancelled" in fetched.stderr
    assert len(pd.read_csv(tmp_path / "all" / "table.csv")) == len(points)
    assert "no winner" in str(run("fetch", job.id, tmp_path / "best.npy").exception)

    job.retry()
    until(lambda: (store.parents[1] / "attempt-2" / "claim").exists(), "the second attempt")
    job.cancel()
    assert set(points.table.seconds) <= set(job.result(partial=True).table.seconds)


def scrape(http):
    answer = http.get(str(http.base_url.join("/metrics"))).raise_for_status()
    families = text_string_to_metric_families(answer.text)
    return {
        (sample.name, *(value for _, value in sorted(sample.labels.items()))): sample.value
        for family in families
        for sample in family.samples
    }


def test_metrics_count_what_happens_and_a_retry_renews_the_time_limit(service, http):
    assert httpx.get(str(http.base_url.join("/metrics")), trust_env=False).status_code == 401
    before = scrape(http)
    good = service.submit(small_scan(), "zero-filled").wait()
    slow = service.submit(small_scan(), time_limit=0.3, **ENDLESS)
    used = slow.wait().seconds
    slow.retry()
    assert slow.wait().seconds > used + 0.3
    after = scrape(http)
    change = {key: after[key] - before[key] for key in after}
    assert change["l0dist_jobs_ended_total", "reconstruct", "failed"] == 2
    assert change["l0dist_jobs", "failed"] == change["l0dist_jobs", "succeeded"] == 1
    assert change["l0dist_job_waiting_seconds_count", "reconstruct"] == 3
    assert change["l0dist_job_running_seconds_sum", "reconstruct"] == pytest.approx(good.seconds)
    assert after["l0dist_workers",] == 2


def row(job_id, **request):
    return JobRow(job_id, JobRequest(**request), "", None, Estimate(worker_bytes=1, spread=False))


def test_metrics_tell_of_a_crash_and_of_the_wait_after_it(tmp_path, monkeypatch):
    def told():
        lines = metrics.exposition("")[0].decode().splitlines()
        return dict(line.rsplit(" ", 1) for line in lines if not line.startswith("#"))

    clock = SimpleNamespace(time=lambda: now)
    for module in ("l0dist.service.metrics", "l0dist.service.jobs.queue"):
        monkeypatch.setattr(f"{module}.time", clock)
    with closing(Queue(tmp_path / "queue", 10)) as queue:
        metrics, now = Metrics(queue, SimpleNamespace(view=ClusterState())), 100
        job, now = queue.add(row("a")), 103
        job, now = queue.start(job), 110
        job, now = queue.move(job, State.QUEUED, failures=1), 114
        assert told()["l0dist_longest_wait_seconds"] == "4.0"
        queue.start(job)
        assert told()['l0dist_job_waiting_seconds_sum{kind="reconstruct"}'] == "7.0"
        assert told()['l0dist_job_crashes_total{kind="reconstruct"}'] == "1.0"
        assert told()["l0dist_longest_wait_seconds"] == told()["l0dist_workers"] == "0.0"


def test_the_start_of_an_id_and_a_search(tmp_path):
    with closing(Queue(tmp_path / "queue", 10)) as queue:
        queue.add(row("abc123", name="100% knee"))
        queue.add(row("abd456", input=Files(path="/data/Straße.cfl"), batch="May"))
        assert [queue.whole_id(start) for start in ("abc", "abd456")] == ["abc123", "abd456"]
        for start, cause in [
            ("ab", "ambiguous.*abc123, abd456"),
            ("a%", "no job"),
            ("c", "no job"),
        ]:
            with pytest.raises(InputError, match=cause):
                queue.whole_id(start)
        searches = {"%": "abc", "may STRASSE": "abd", "abc1": "abc", "knee may": "", "' OR 1": ""}
        for words, found in searches.items():
            assert "".join(job.id[:3] for job in queue.newest(None, 9, search=words)) == found


def first_queue(path, request):
    """A queue as release 0.1.0 left it, with one job that has failed."""
    with closing(sqlite3.connect(path)) as database, database:
        for statement in (*schema.STEPS[0], "PRAGMA user_version = 1"):
            database.execute(statement)
        database.execute(
            "INSERT INTO jobs (id, digest, request, stamps, priority, worker_bytes, spread, state, "
            "turn, submitted) VALUES ('old', '', ?, 'null', 0, 1, 0, 'failed', 5, 5)",
            [request],
        )


def test_a_first_queue_is_upgraded_wholly_or_not_at_all(tmp_path):
    first_queue(tmp_path / "queue", '{"name": "Knee", "input": {"path": "/data/a.cfl"}}')
    for state in (State.FAILED, State.QUEUED):
        with closing(Queue(tmp_path / "queue", 10)) as queue:
            (job,) = queue.newest(state, 9, search="knee a.cfl")
            queue.retry(job)
    first_queue(tmp_path / "damaged", "{")
    with pytest.raises(InputError, match="cannot be upgraded"):
        Queue(tmp_path / "damaged", 10)
    with closing(sqlite3.connect(tmp_path / "damaged")) as database:
        assert database.execute("PRAGMA user_version").fetchone() == (1,)
        assert len(database.execute("SELECT * FROM jobs").fetchone()) == 19


def test_a_request_with_no_batch_keeps_the_digest_of_release_0_1_0():
    fields = {"input": {"path": "scan.cfl"}, "name": "knee"}
    assert (
        JobRequest(**fields).digest()
        == "c52b3b70c36edfd150e5a5fa4f42f8f5d2727a2a4d657af6f2b9454036ed82bc"
    )
    assert JobRequest(**fields, batch="May").digest() != JobRequest(**fields).digest()
