"""Starting jobs from the queue, stopping them, and recording how each attempt ends."""

import logging
import threading
import time
from contextlib import suppress
from typing import Any

from l0dist.cluster.machine import format_memory
from l0dist.service.jobs import admission, labels
from l0dist.service.jobs.admission import Placement
from l0dist.service.jobs.attempts import AttemptFolder
from l0dist.service.jobs.execution import AttemptSpec
from l0dist.service.jobs.link import ClusterState, Link
from l0dist.service.jobs.queue import JobRow, Queue
from l0dist.service.jobs.roots import check_unchanged
from l0dist.service.jobs.running import GRACE_SECONDS, Attempt, Verdict
from l0dist.service.jobs.workspace import Workspace
from l0dist.service.models import State
from l0dist.service.refusals import ConflictError, UnknownJobError

log = logging.getLogger(__name__)

#: Bounds what retries do not: a job that takes the service or the scheduler down with it.
MAX_ATTEMPTS = 200
#: How far past a job that cannot start the dispatcher looks for one that can.
_LOOK_AHEAD = 16
#: For time limits and changes in the cluster. A new or finished job wakes the dispatcher at once.
_TICK_SECONDS = 0.25
#: How long a job waits for a worker large enough, before it fails.
_GROWTH_SECONDS = 60


class Dispatcher:
    def __init__(self, workspace: Workspace, queue: Queue, link: Link) -> None:
        self._workspace, self._queue, self._link = workspace, queue, link
        self.draining = False
        self._attempts: set[Attempt] = set()
        #: A view of the cluster that an interruption has put in doubt. Nothing starts until the
        #: next, or a lost scheduler would use up all of a job's attempts before it was missed.
        self._doubted: ClusterState | None = None
        self._lock = threading.RLock()
        self._wake, self._closed = threading.Event(), threading.Event()
        self._began = time.monotonic()
        self._thread = threading.Thread(target=self._loop, name="dispatcher", daemon=True)
        queue.listeners.append(lambda _: self._wake.set())

    def start(self) -> None:
        self._workspace.remove_strays(self._queue.ids())
        self._thread.start()

    def folder(self, job: JobRow) -> AttemptFolder:
        return AttemptFolder(self._workspace.job_folder(job.id), job.attempts)

    def running_seconds(self, job: JobRow) -> float:
        return job.seconds + sum(a.seconds for a in self._active() if a.spec.job == job)

    def cancel(self, job_id: str) -> JobRow:
        """A job that has already ended is left as it is."""
        with self._lock:
            job = self._queue.get(job_id)
            if not job.state.is_final:
                self._move(job, State.CANCELLED, error=None)
            return self._queue.get(job_id)

    def retry(self, job_id: str) -> JobRow:
        """Queue a stopped job again. One that is already waiting or running is left as it is."""
        job = self._queue.get(job_id)
        if job.state.is_stopped and job.request.input and job.stamps is not None:
            check_unchanged(job.request.input, job.stamps)
        with self._lock:
            job = self._queue.get(job_id)
            if job.state is State.SUCCEEDED:
                raise ConflictError(f"job {job_id} has succeeded, so there is nothing to retry")
            if job.state.is_stopped:
                job = self._queue.retry(job)
                log.info("job %s is retried", job_id)
            return job

    def settle(self, job_id: str) -> None:
        """Give a stopped job's last attempt the time to write what it had finished."""
        while any(
            attempt.spec.job.id == job_id and attempt.stopped and not attempt.overdue
            for attempt in list(self._attempts)
        ):
            time.sleep(0.02)

    def delete(self, job_id: str) -> None:
        self._queue.delete(job_id)
        self._workspace.remove_job(job_id)

    def drain(self, seconds: float, hurry: threading.Event) -> None:
        """Start nothing more, let running jobs finish for a while, and put the rest back."""
        self.draining = True
        deadline = time.monotonic() + seconds
        while self._active() and time.monotonic() < deadline and not hurry.wait(0.05):
            continue
        self._closed.set()
        self._wake.set()
        self._thread.join()
        with self._lock:
            for attempt in self._active():
                self._move(attempt.spec.job, State.QUEUED, error="the service was stopped")
        deadline = time.monotonic() + GRACE_SECONDS
        while self._attempts and time.monotonic() < deadline:
            time.sleep(0.02)

    def _loop(self) -> None:
        while not self._closed.is_set():
            self._wake.clear()
            try:
                with self._lock:
                    view = self._link.view
                    self._supervise(view)
                    if view.workers and view is not self._doubted and not self.draining:
                        self._admit(view, spread=False)
                        self._admit(view, spread=True)
                        self._preempt_blocking()
            except Exception:  # Such as a full disk, which may pass.
                log.exception("the dispatcher could not do its work, and will try again")
                self._closed.wait(2)
            self._wake.wait(_TICK_SECONDS)

    def _active(self) -> list[Attempt]:
        return [attempt for attempt in list(self._attempts) if not attempt.stopped]

    def _supervise(self, view: ClusterState) -> None:
        active = {attempt.spec.job.id for attempt in self._active()}
        if self._queue.count(State.RUNNING) > len(active):
            for job in self._queue.newest(State.RUNNING, limit=-1):
                if job.id not in active:
                    self._interrupted(job, "the service was interrupted")
        for attempt in self._active():
            job, limit = attempt.spec.job, attempt.spec.job.request.time_limit
            if limit and job.seconds - job.earlier_seconds + attempt.seconds > limit:
                self._move(job, State.FAILED, error=f"it reached its time limit of {limit:g} s")
            elif (attempt.view.client, attempt.view.scheduler_id) != (
                view.client,
                view.scheduler_id,
            ):
                self._interrupted(job, "the scheduler was lost")

    def _admit(self, view: ClusterState, spread: bool) -> None:
        while line := self._queue.next_in_line(spread, _LOOK_AHEAD):
            # An attempt that is stopping still holds its thread and its memory.
            running = [attempt.placement for attempt in self._attempts if not attempt.overdue]
            if placement := admission.choose(line, running, view.workers, time.time()):
                self._begin(placement, view)
                continue
            self._fail_oversized(line)
            self._preempt_for(line[0], running, view)
            return

    def _fail_oversized(self, line: list[JobRow]) -> None:
        """Fail jobs that were accepted for larger workers than the cluster now has."""
        largest = self._link.largest_worker
        if self._link.is_own or time.monotonic() - self._began > _GROWTH_SECONDS:
            for job in line:
                if job.estimate.worker_bytes > largest:
                    needed = format_memory(job.estimate.worker_bytes)
                    cause = (
                        f"it needs {needed} of memory, but workers have {format_memory(largest)}"
                    )
                    self._move(job, State.FAILED, error=cause)

    def _preempt_for(self, waiting: JobRow, running: list[Placement], view: ClusterState) -> None:
        if any(attempt.stopped and not attempt.overdue for attempt in self._attempts):
            return
        for attempt in self._active():
            others = [other for other in running if other is not attempt.placement]
            if admission.should_yield(attempt.spec.job, attempt.seconds, waiting) and (
                admission.place(waiting, others, view.workers)
            ):
                self._move(attempt.spec.job, State.QUEUED, turn=time.time())
                return

    def _preempt_blocking(self) -> None:
        """Dask cannot put a task ahead of one that is already running, however long that takes."""
        for large in (attempt for attempt in self._active() if not attempt.placement.worker):
            if any(
                admission.blocks_too_long(large.spec.job, small.spec.job, small.seconds)
                and large.began < small.began
                and not small.spec.folder.claimed
                for small in self._active()
            ):
                self._move(large.spec.job, State.QUEUED)

    def _begin(self, placement: Placement, view: ClusterState) -> None:
        job = self._queue.start(placement.job)
        folder = self.folder(job)
        limit = next((w.memory_limit for w in view.workers if w.address == placement.worker), 0)
        try:
            folder.take_over()
        except OSError as error:
            self._move(job, State.FAILED, error=f"its folder cannot be written: {error}")
            return
        spec = AttemptSpec(job, self._workspace.input_file(job.id), folder, limit or None)
        attempt = Attempt(placement, spec, self._link, view)
        self._attempts.add(attempt)
        threading.Thread(
            target=self._run_attempt, args=(attempt,), name=job.id, daemon=True
        ).start()

    def _run_attempt(self, attempt: Attempt) -> None:
        job = attempt.spec.job
        try:
            verdict, cause = attempt.run()
            with self._lock:
                if not attempt.stopped:
                    self._record_verdict(attempt, verdict, cause)
        finally:
            with self._lock:
                self._attempts.discard(attempt)
            self._wake.set()
        if not self._closed.is_set():
            self._tidy(job.id)

    def _tidy(self, job_id: str) -> None:
        try:
            job = self._queue.get(job_id)
        except UnknownJobError:  # It was deleted while its attempt was still stopping.
            self._workspace.remove_job(job_id)
            return
        if job.state.is_final:
            self.folder(job).tidy(keep_work=job.state.is_stopped)  # A retry resumes from it.

    def _record_verdict(self, attempt: Attempt, verdict: Verdict, cause: str | None) -> None:
        job = attempt.spec.job
        if verdict is Verdict.SUCCEEDED and (outcome := attempt.spec.folder.outcome()):
            notes = labels.listable(outcome["record"].get("notes", job.notes))
            self._move(
                job, State.SUCCEEDED, error=None, converged=outcome["converged"], notes=notes
            )
        elif verdict is Verdict.FAILED:
            self._move(job, State.FAILED, error=cause)
        elif verdict is Verdict.INTERRUPTED or self.draining:
            self._doubted = self._link.view
            self._interrupted(job, cause)
        else:
            cause, failures = cause or "its worker left no result", job.failures + 1
            if failures > job.request.retries:
                cause = f"{cause} (on {failures} attempts)" if failures > 1 else cause
                self._move(job, State.FAILED, error=cause, failures=failures)
            else:
                self._move(job, State.QUEUED, error=cause, failures=failures)

    def _interrupted(self, job: JobRow, cause: str | None) -> None:
        if job.attempts - job.earlier_attempts < MAX_ATTEMPTS:
            self._move(job, State.QUEUED, error=cause)
        else:
            self._move(job, State.FAILED, error=f"{cause}, and it was started {job.attempts} times")

    def _move(self, job: JobRow, state: State, **changes: Any) -> None:
        """Record a job's new state, and then stop any attempt at it."""
        self._queue.move(job, state, seconds=self.running_seconds(job), **changes)
        for attempt in self._active():
            if attempt.spec.job.id == job.id:
                attempt.stop()
        with suppress(OSError):
            self.folder(job).revoke()  # Its worker may have outlived an earlier service.
        cause = changes.get("error")
        log.info("job %s %s%s", job.id, state, f": {cause}" if cause else "")
