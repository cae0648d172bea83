"""Running many jobs, on a client's workers or in this process, a bounded number at a time."""

import itertools
import queue
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Any, TypeVar

from l0dist.cluster.watch import Watch
from l0dist.errors import RunError
from l0dist.solvers.driver import Hooks, Progress

Job = TypeVar("Job")
Outcome = TypeVar("Outcome")

_POLL_SECONDS = 0.2


class WorkerLostError(RunError):
    """One task was on a worker each time that several died."""


class Tasks:
    def __init__(self, client: Any, hooks: Hooks) -> None:
        self.client, self.hooks = client, hooks
        self._watch = Watch(client, hooks)

    @property
    def threads(self) -> int:
        return 1 if self.client is None else sum(self._watch.wait_for_workers().values())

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
