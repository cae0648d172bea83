"""Running many jobs, on a client's workers or in this process, a bounded number at a time."""

import itertools
import queue
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Any, TypeVar

from l0dist.errors import RunError
from l0dist.solvers.driver import Hooks, Progress

Job = TypeVar("Job")
Outcome = TypeVar("Outcome")

_POLL_SECONDS = 0.2
#: How long a run waits when the cluster has no worker.
_DESERTED_SECONDS = 300


class WorkerLostError(RunError):
    """One task was on a worker each time that several died."""


class Watch:
    """Keeps an eye on a cluster, at the cost of one question a second."""

    def __init__(self, client: Any) -> None:
        self._client = client
        self._workers: dict[str, int] = {}
        self._looked = self._staffed = time.monotonic()

    def workers(self, fresh: bool = False) -> dict[str, int]:
        """Threads by address; a RunError if the scheduler is lost, or long without workers."""
        now = time.monotonic()
        if fresh or not self._workers or now - self._looked > 1:
            lost = RunError("the connection to the Dask scheduler was lost")
            if self._client.status != "running":
                raise lost
            try:
                self._workers, self._looked = self._client.nthreads(), now
            except (OSError, AttributeError) as error:  # It was lost while we asked.
                raise lost from error
        if self._workers:
            self._staffed = now
        elif now - self._staffed > _DESERTED_SECONDS:
            raise RunError(f"the cluster has had no worker for {_DESERTED_SECONDS} s")
        return self._workers


class Tasks:
    def __init__(self, client: Any, hooks: Hooks) -> None:
        self.client, self.hooks = client, hooks
        self._watch = Watch(client)

    @property
    def threads(self) -> int:
        return 1 if self.client is None else max(1, sum(self._watch.workers().values()))

    def each(
        self,
        name: str,
        function: Callable[[Job], Outcome],
        jobs: Sequence[Job],
        while_waiting: Callable[[], None] | None = None,
    ) -> Iterator[tuple[Job, Outcome]]:
        """Jobs with their outcomes, as they finish. A job may be run more than once."""
        if self.client is None:
            for job in jobs:
                self.hooks.raise_if_cancelled()
                yield job, function(job)
            return
        waiting = iter(jobs)
        running: dict[Any, Job] = {}
        finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
        try:
            while True:
                self.hooks.raise_if_cancelled()
                # Two a thread: one runs while the other's outcome travels.
                for job in itertools.islice(waiting, max(0, 2 * self.threads - len(running))):
                    future = self.client.submit(function, job, key=f"{name}-{uuid.uuid4().hex}")
                    running[future] = job
                    future.add_done_callback(finished.put)
                if not running:
                    return
                try:
                    future = finished.get(timeout=_POLL_SECONDS)
                except queue.Empty:
                    if while_waiting:
                        while_waiting()
                    continue
                yield running.pop(future), _outcome(future)
        finally:
            with suppress(OSError, RuntimeError):  # The cluster may be gone.
                for future in running:
                    future.release()

    def stage(
        self, name: str, function: Callable[[Job], Outcome], jobs: Sequence[Job]
    ) -> Iterator[tuple[Job, Outcome]]:
        """The same, reporting each job as a step of progress."""
        self.hooks.report(Progress(name, 0, len(jobs), {}))
        for done, pair in enumerate(self.each(name, function, jobs), start=1):
            self.hooks.report(Progress(name, done, len(jobs), {}))
            yield pair


def _outcome(future: Any) -> Any:
    from distributed import KilledWorker
    from distributed.client import FutureCancelledError
    from distributed.comm import CommClosedError

    try:
        return future.result()
    except KilledWorker as error:
        raise WorkerLostError(
            "the same task killed several workers in turn; most likely it needs more memory than "
            "they have (see --memory-limit)"
        ) from error
    except (FutureCancelledError, CommClosedError) as error:
        raise RunError("the Dask scheduler was lost, or dropped the run's tasks") from error
    finally:
        future.release()
