"""The task window: many jobs on a client's workers, a bounded number at a time, or in process."""

import itertools
import queue
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, suppress
from typing import Any, Generic, TypeVar

from l0dist.cluster.watch import Watch
from l0dist.errors import RunError
from l0dist.solvers.driver import Hooks, Progress

Job = TypeVar("Job")
Outcome = TypeVar("Outcome")

_POLL_SECONDS = 0.2


class WorkerLostError(RunError):
    """One task was on a worker each time that several died."""


class TaskWindow(Generic[Job]):
    """The tasks of one run that the scheduler holds. Bounding them keeps its load constant."""

    def __init__(self, client: Any, watch: Watch) -> None:
        self._client, self._watch = client, watch
        self.running: dict[Any, Job] = {}
        self._finished: queue.SimpleQueue[Any] = queue.SimpleQueue()

    @property
    def room(self) -> int:
        """Two tasks a thread: one runs while the other's outcome travels."""
        return max(0, 2 * sum(self._watch.wait_for_workers().values()) - len(self.running))

    def submit(self, job: Job, name: str, *call: Any, **placement: Any) -> None:
        future = self._client.submit(*call, key=f"{name}-{uuid.uuid4().hex}", **placement)
        self.running[future] = job
        future.add_done_callback(self._finished.put)

    def next_finished(self) -> tuple[Job, Callable[[], Any]] | None:
        """A job that has ended and what gives its outcome or raises; None after a short wait."""
        try:
            future = self._finished.get(timeout=_POLL_SECONDS)
        except queue.Empty:
            return None
        return self.running.pop(future), lambda: _outcome(future)

    def close(self) -> None:
        with suppress(OSError, RuntimeError):  # The cluster may be gone.
            while self.running:
                self.running.popitem()[0].release()


class Tasks:
    """A function mapped over jobs: through a task window or, with no client, in this process."""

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
        with closing(TaskWindow[Job](self.client, self._watch)) as window:
            while True:
                self.hooks.raise_if_cancelled()
                for job in itertools.islice(waiting, window.room):
                    window.submit(job, name, function, job)
                if not window.running:
                    return
                if finished := window.next_finished():
                    yield finished[0], finished[1]()
                elif while_waiting:
                    while_waiting()

    def stage(
        self, name: str, function: Callable[[Job], Outcome], jobs: Sequence[Job]
    ) -> Iterator[tuple[Job, Outcome]]:
        """The same, reporting each job as a step of progress."""
        self.hooks.report(Progress(name, 0, len(jobs), {}))
        for done, pair in enumerate(self.each(name, function, jobs), start=1):
            self.hooks.report(Progress(name, done, len(jobs), {}))
            yield pair

    def in_batches(self, jobs: Sequence[Job]) -> list[list[Job]]:
        """A few even batches for each thread."""
        size = -(-len(jobs) // (4 * self.threads)) or 1
        return [list(jobs[at : at + size]) for at in range(0, len(jobs), size)]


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
