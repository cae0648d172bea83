"""One attempt at a job, from the service's side: run it, and find out how it ended."""

import concurrent.futures
import os
import threading
import time
from contextlib import suppress
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any

from distributed import KilledWorker

from l0dist.cluster.tasks import WorkerLostError
from l0dist.errors import Error, InputError
from l0dist.service.jobs.admission import Placement
from l0dist.service.jobs.attempts import NoResultError, WorkerDiedError
from l0dist.service.jobs.execution import AttemptSpec, execute
from l0dist.service.jobs.link import ClusterState, Link

#: How long a task may take to notice that it has been stopped, before its worker is ended.
GRACE_SECONDS = 3.0
_POLL_SECONDS = 0.25
# Dask's priority for a small job, above the blocks of large ones.
_AHEAD_OF_BLOCKS = 100


class Verdict(Enum):
    SUCCEEDED = auto()
    #: The job itself is at fault, and would fail in the same way again.
    FAILED = auto()
    #: The job may be at fault, so this counts against its retries.
    CRASHED = auto()
    #: The job is not at fault.
    INTERRUPTED = auto()


@dataclass(eq=False)
class Attempt:
    placement: Placement
    spec: AttemptSpec
    link: Link
    view: ClusterState
    began: float = field(default_factory=time.monotonic)
    #: When the service stopped wanting it.
    stopped: float | None = None

    @property
    def seconds(self) -> float:
        return time.monotonic() - self.began

    @property
    def overdue(self) -> bool:
        return self.stopped is not None and time.monotonic() - self.stopped > GRACE_SECONDS

    def stop(self) -> None:
        self.stopped = time.monotonic()
        self.spec.folder.revoke()

    def run(self) -> tuple[Verdict, str | None]:
        folder = self.spec.folder
        try:
            # An earlier attempt may have finished just too late to be heard.
            if not folder.outcome():
                if self.placement.worker:
                    self._run_on(self.placement.worker)
                else:
                    execute(self.spec, self.view.client)
        except (Exception, concurrent.futures.CancelledError) as error:
            if not (folder.leased and folder.is_committed):
                return self._classify(error)
        return Verdict.SUCCEEDED, None

    def _run_on(self, worker: str) -> None:
        # Held to one worker, a task is never run again behind the service's back, and a death is
        # charged only to the job that was running there.
        key = f"job-{self.spec.job.id}-{self.spec.job.attempts}"
        future = self.view.client.submit(
            execute, self.spec, key=key, workers=[worker], priority=_AHEAD_OF_BLOCKS
        )
        done = threading.Event()
        future.add_done_callback(lambda _: done.set())
        try:
            while not done.wait(_POLL_SECONDS):
                if self.stopped and not self.spec.folder.claimed:
                    raise concurrent.futures.CancelledError
                if self.overdue:
                    self._end_worker(worker, key)
                    raise concurrent.futures.CancelledError
                if worker not in (known.address for known in self.link.view.workers):
                    raise WorkerDiedError(f"its worker, {worker}, died or was cut off")
            future.result(timeout=60)
        finally:
            future.release()

    def _end_worker(self, worker: str, key: str) -> None:
        client = self.view.client
        with suppress(OSError):  # A worker that ends cannot answer.
            client.run(_exit_if_running, key, self.link.is_own, workers=[worker], on_error="ignore")

    def _classify(self, error: BaseException) -> tuple[Verdict, str]:
        cause = " ".join(str(error).split())[:2000]
        if self.stopped:
            return Verdict.INTERRUPTED, "it was stopped"
        if not self.link.is_same_scheduler(self.view):
            return Verdict.INTERRUPTED, "the scheduler was lost"
        if _is_cancellation(error) or _is_cancellation(error.__cause__):
            return Verdict.INTERRUPTED, "the scheduler dropped its tasks"
        if isinstance(error, KilledWorker | WorkerDiedError | WorkerLostError | TimeoutError):
            verdict = Verdict.CRASHED if self.spec.folder.claimed else Verdict.INTERRUPTED
            return verdict, "its worker died or was lost; it may have run out of memory"
        if isinstance(error, InputError | NoResultError):
            return Verdict.FAILED, cause
        if not self.link.view.workers:
            return Verdict.INTERRUPTED, "the cluster had no worker"
        prefix = "" if isinstance(error, Error) else f"{type(error).__name__}: "
        return Verdict.CRASHED, prefix + cause


def _is_cancellation(error: BaseException | None) -> bool:
    return isinstance(error, concurrent.futures.CancelledError)


def _exit_if_running(key: str, supervised: bool, dask_worker: Any) -> None:
    """The only way to stop a thread. It is done only to a worker that something will replace."""
    running = [task.key for task in dask_worker.state.executing]
    if running == [key] and (supervised or dask_worker.nanny):
        os._exit(1)
