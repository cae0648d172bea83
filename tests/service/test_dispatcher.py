"""Rules that take minutes in a real service, with the dispatcher here and its waits cut short."""

import threading
import time
from contextlib import closing
from dataclasses import replace

import pytest
from distributed import Client

from benchmarks.service_rig import ENDLESS, until
from l0dist.service.jobs import admission, dispatcher, inputs
from l0dist.service.jobs.link import Link
from l0dist.service.jobs.queue import JobRow, Queue
from l0dist.service.jobs.workspace import Workspace, new_job_id
from l0dist.service.models import Estimate, JobRequest, State
from tests.service.cases import many_slices, small_scan


class Harness:
    def __init__(self, workspace, queue, link):
        self.workspace, self.queue, self.link = workspace, queue, link
        self.dispatcher = dispatcher.Dispatcher(workspace, queue, link)
        self.dispatcher.start()

    def add(self, scan, size=1, spread=False, **options):
        job_id, bundle = new_job_id(), inputs.pack(scan)
        self.workspace.job_folder(job_id).mkdir()
        self.workspace.input_file(job_id).write_bytes(bundle.header() + b"".join(bundle.pieces()))
        estimate = Estimate(worker_bytes=size, spread=spread)
        return self.queue.add(JobRow(job_id, JobRequest(options=options), "", None, estimate)).id

    def ended(self, job_id):
        until(lambda: self.queue.get(job_id).state.is_final, "the job to end")
        return self.queue.get(job_id)


@pytest.fixture
def harness(client, tmp_path):
    workspace = Workspace(tmp_path)
    with (
        workspace.owned(),
        closing(Queue(workspace.queue_file, 10)) as queue,
        closing(Link(client, None)) as link,
    ):
        made = Harness(workspace, queue, link)
        yield made
        made.dispatcher.drain(0, threading.Event())


def test_long_jobs_make_way_for_a_new_one(harness, monkeypatch):
    monkeypatch.setattr(admission, "TURN_SECONDS", 0.3)
    long = [harness.add(small_scan(), **ENDLESS) for _ in range(2)]
    assert harness.ended(harness.add(small_scan())).state is State.SUCCEEDED
    until(lambda: harness.queue.count(State.RUNNING) == 2, "both to run again")
    assert sum(harness.queue.get(job_id).attempts for job_id in long) >= 3
    assert sum(harness.queue.get(job_id).failures for job_id in long) == 0


def test_endless_blocks_do_not_starve_a_small_job(harness, monkeypatch):
    monkeypatch.setattr(admission, "BLOCKING_SECONDS", 0.3)
    large = harness.add(many_slices(), spread=True, **ENDLESS)
    checkpoints = "*/attempt-1/work/**/checkpoints-*"
    until(lambda: len(list(harness.workspace.jobs.glob(checkpoints))) == 2, "two busy workers")
    assert harness.ended(harness.add(small_scan())).state is State.SUCCEEDED
    assert not harness.queue.get(large).state.is_final


@pytest.mark.parametrize("spread", [False, True])
def test_a_job_waits_while_a_lost_scheduler_is_not_yet_missed(harness, client, spread):
    link = harness.link
    link.close()  # It looks at the cluster no more, as while it waits for an answer.
    with Client(client.scheduler.address, set_as_default=False) as lost:
        link.view = replace(link.view, client=lost)
    job_id = harness.add(small_scan(), spread=spread)
    until(lambda: harness.queue.get(job_id).error, "its first attempt to end")
    time.sleep(0.6)
    job = harness.queue.get(job_id)
    assert (job.state, job.attempts, job.error) == (State.QUEUED, 1, "the scheduler was lost")
    link.view = replace(link.view, client=client)
    assert harness.ended(job_id).state is State.SUCCEEDED


def test_a_job_that_no_worker_can_hold_any_more_fails(harness):
    assert "needs 1000 GB" in harness.ended(harness.add(small_scan(), size=10**12)).error
