"""The queue, the upload format, the fence between attempts, and admission, with no processes."""

import sqlite3
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from benchmarks.service_rig import until
from l0dist.errors import CancelledError, InputError, RunError
from l0dist.service.jobs import admission
from l0dist.service.jobs.admission import Placement
from l0dist.service.jobs.attempts import AttemptFolder, ProgressWriter, WorkerDiedError
from l0dist.service.jobs.bundle import Bundle, open_bundle
from l0dist.service.jobs.queue import JobRow, Queue
from l0dist.service.models import Estimate, JobRequest, State, Worker
from l0dist.solvers.driver import Progress
from l0dist.store.locations import read_json, write_json


def job(name, size=1, spread=False, priority=0, **facts):
    estimate = Estimate(worker_bytes=size, spread=spread)
    return JobRow(name, JobRequest(priority=priority), "digest", None, estimate, **facts)


def worker(address, threads=1, limit=10):
    idle = {"memory_used": 0, "cpu_percent": 0, "tasks": 0}
    return Worker(address=address, threads=threads, memory_limit=limit, **idle)


def test_the_queue_keeps_its_order_and_ignores_old_attempts(tmp_path):
    with closing(Queue(tmp_path / "queue", 10)) as queue:
        for name, priority in zip("abcd", (0, 5, 0, 5), strict=True):
            queue.add(job(name, priority=priority))
    with closing(Queue(tmp_path / "queue", 10)) as queue:
        assert [found.id for found in queue.next_in_line(False, 10)] == list("bdac")
        first = queue.start(queue.get("b"))
        second = queue.start(queue.move(first, State.QUEUED))
        with pytest.raises(InputError, match="moved on"):
            queue.move(first, State.SUCCEEDED)
        assert queue.get("b") == second


def test_a_newer_or_damaged_queue_is_refused(tmp_path):
    with closing(sqlite3.connect(tmp_path / "newer")) as database:
        database.execute("PRAGMA user_version = 99")
    with pytest.raises(InputError, match="version 99, from a newer"):
        Queue(tmp_path / "newer", 10)
    (tmp_path / "damaged").write_text("not a database" * 100)
    with pytest.raises(InputError, match="cannot be opened"):
        Queue(tmp_path / "damaged", 10)


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(st.data())
def test_a_bundle_keeps_any_array_in_any_layout(tmp_path_factory, data):
    kinds = st.sampled_from(["bool", ">i4", "u1", "f2", ">f8", "c8", "c16"])
    array = data.draw(arrays.arrays(kinds, arrays.array_shapes(max_dims=4, min_side=0)))
    array = array.transpose(data.draw(st.permutations(range(array.ndim))))[::-1]
    bundle = Bundle({"note": 1}, {"first": array, "second": np.arange(3)})
    path = tmp_path_factory.getbasetemp() / "bundle"
    path.write_bytes(bundle.header() + b"".join(bundle.pieces()))
    assert path.stat().st_size == len(bundle.header()) + bundle.array_bytes
    found = open_bundle(path)
    np.testing.assert_array_equal(found.arrays["first"], array)
    np.testing.assert_array_equal(found.arrays["second"], np.arange(3))


def test_a_late_writer_cannot_reach_the_next_attempt(tmp_path):
    old, new, newest = (AttemptFolder(tmp_path, number) for number in (1, 2, 4))
    old.take_over()
    old.claim()
    with pytest.raises(WorkerDiedError):
        old.claim()
    hooks = ProgressWriter(old).hooks
    write_json(old.work / "checkpoint", "good")

    new.take_over()
    write_json(old.work / "checkpoint", "late")
    write_json(old.details, {})
    old.result.mkdir()
    old.commit(True, {}, [])
    until(hooks.cancelled, "the old attempt to notice")
    with pytest.raises(CancelledError):
        hooks.raise_if_cancelled()

    newest.take_over()
    assert read_json(newest.work / "checkpoint") == "good"
    assert newest.outcome() is None
    newest.tidy()
    assert list(tmp_path.iterdir()) == [newest.path]


def test_a_newer_outcome_is_refused(tmp_path):
    write_json(AttemptFolder(tmp_path, 1).path / "outcome.json", {"version": 99})
    with pytest.raises(RunError, match="newer"):
        AttemptFolder(tmp_path, 1).outcome()


def test_a_long_history_stays_short_and_even(tmp_path):
    reporter = ProgressWriter(AttemptFolder(tmp_path, 1))
    for step in range(1, 50_001):
        reporter.hooks.report(Progress("frame", step, 10**6, {"change": 1 / step}))
    steps = [row["step"] for row in reporter.history]
    assert len(steps) <= 1600
    assert steps[-1] == 50_000
    assert max(np.diff([0, *steps])) < 500


def chosen(line, running, workers, now=0):
    placement = admission.choose(line, running, workers, now)
    return placement and (placement.job.id, placement.worker)


def test_admission_goes_by_threads_and_memory():
    workers = [worker("little", limit=4), worker("big", threads=2)]
    assert chosen([job("a", 3)], [], workers) == ("a", "little")
    assert chosen([job("a", 6)], [], workers) == ("a", "big")
    running = [Placement(job("a", 6), "big"), Placement(job("b"), "little")]
    line = [job("heavy", 6), job("light", 4)]
    assert chosen(line, running, workers) == ("light", "big")
    assert chosen(line, running, workers, now=1000) is None, "the heavy one has waited long enough"


def test_large_jobs_leave_room_for_small_ones():
    workers, running = [worker("only")], [Placement(job("large", 9, spread=True), None)]
    assert chosen([job("small", 5)], running, workers) == ("small", "only")
    assert chosen([job("second", 5, spread=True)], running, workers) is None
    assert chosen([job("modest", 1, spread=True)], running, workers) == ("modest", None)


def test_jobs_that_crashed_are_kept_apart():
    workers, running = [worker("shared", threads=4)], [Placement(job("a", failures=2), "shared")]
    assert chosen([job("b", failures=2), job("c")], running, workers) == ("c", "shared")


def test_a_long_job_yields_ever_more_rarely():
    long, small = job("long", 5, attempts=1), job("small")
    assert not admission.should_yield(long, 10, small)
    assert admission.should_yield(long, 100, small)
    assert not admission.should_yield(replace(long, attempts=2), 100, small)
    assert not admission.should_yield(long, 100, job("humble", priority=-1))
