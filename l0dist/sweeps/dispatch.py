"""Running batches of points on Dask workers, so that a point that kills its worker fails alone.

The calling thread keeps the backlog and hands out a few batches at a time, so the scheduler holds
a constant number of tasks. Workers need no access to the sweep's store.
"""

import time
import uuid
import warnings
from collections import Counter, deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import cloudpickle
from distributed import Client, Event, Future

from l0dist.cluster.tasks import TaskWindow, WorkerLostError
from l0dist.cluster.watch import Watch
from l0dist.errors import RunError
from l0dist.solvers.driver import Hooks
from l0dist.store.sweeps import Outcome
from l0dist.sweeps.batches import Backlog, Fault, Point, failure, prepare, run_batch
from l0dist.sweeps.study import Study

_STOP_POLL_SECONDS = 0.5
_DIED = "its worker died twice: the point crashes, or needs more memory than a worker has"


@dataclass
class _Batch:
    points: list[Point]
    worker: str
    #: Nothing else of this sweep runs meanwhile, so a death is this point's own doing.
    alone: bool
    #: That of the event which its task sets on starting.
    name: str


class Dispatcher:
    """Iterate over `run` for outcomes as they finish; it also yields when there are none."""

    def __init__(self, client: Client, pickled_study: bytes, hooks: Hooks) -> None:
        self._client = client
        self._name = uuid.uuid4().hex
        self._shared: tuple[str, Future] | None = None
        self._watch = Watch(client, hooks)
        self._window = TaskWindow[_Batch](client, self._watch)
        self._pickled = pickled_study
        self._study = self._send_study()

    def _send_study(self) -> Future:
        # A task and not scattered data, so that it outlives the workers that hold it.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return self._submit("data", cloudpickle.loads, self._pickled)

    def run(self, backlog: Backlog) -> Iterator[list[Outcome]]:
        suspects: deque[Point] = deque()
        if sum(self._watch.wait_for_workers().values()) > 1:
            backlog.send_far_ends_first()
        while backlog or suspects or self._window.running:
            self._fill(backlog, suspects)
            finished = self._window.next_finished()
            yield self._settle(*finished, backlog, suspects) if finished else []

    def close(self) -> None:
        """Drop queued batches and tell running ones to stop."""
        with suppress(OSError, RuntimeError):  # The cluster may be gone.
            if self._window.running and self._client.status == "running":
                Event(self._name, self._client).set()
        self._window.close()
        self._shared = None
        self._study.release()

    def _fill(self, backlog: Backlog, suspects: deque[Point]) -> None:
        workers, running = self._watch.wait_for_workers(), self._window.running.values()
        if suspects and not running:
            self._launch([suspects.popleft()], workers, alone=True)
        if suspects or any(batch.alone for batch in running):
            return
        threads = sum(workers.values())
        while backlog and self._window.room:
            if len(running) >= threads > len(backlog):
                break  # The last points go to whichever thread is free first.
            self._launch(backlog.take(threads), workers, alone=False)

    def _launch(self, points: list[Point], workers: dict[str, int], alone: bool) -> None:
        # Left to itself, Dask would queue every batch on the one worker that made the coil maps.
        load = Counter(batch.worker for batch in self._window.running.values())
        worker = min(workers, key=lambda address: load[address] / workers[address])
        place = {"workers": [worker], "allow_other_workers": True}
        if self._shared is None or self._shared[0] != points[0].shared:
            shared = self._submit("prepare", prepare, self._study, points[0], **place)
            self._shared = points[0].shared, shared
        batch = _Batch(points, worker, alone, uuid.uuid4().hex)
        task = _Task(points, batch.name, self._name)
        self._window.submit(batch, "sweep-batch", task.run, self._study, self._shared[1], **place)

    def _settle(
        self, batch: _Batch, outcome: Callable[[], Any], backlog: Backlog, suspects: deque[Point]
    ) -> list[Outcome]:
        try:
            outcomes = outcome()
        except WorkerLostError:
            outcomes = None
        except RunError:
            raise
        except Exception as error:
            raise RunError(f"the workers cannot run this sweep: {error!r}") from error
        Event(batch.name, self._client).clear()
        if outcomes is not None:
            backlog.settle(batch.points, outcomes)
            return outcomes
        self._watch.workers(fresh=True)
        # Dask gives up on a task that was on several dying workers, and on all that depend on it.
        if self._study.status == "error":
            self._study = self._send_study()
        if self._shared and self._shared[1].status == "error":
            self._shared = None
        if batch.alone:
            return [failure(batch.points[0], Fault(_DIED))]
        if len(batch.points) == 1:
            suspects.extend(batch.points)
        else:
            backlog.retry_singly(batch.points)
        return []

    def _submit(self, kind: str, function: Any, *arguments: Any, **place: Any) -> Future:
        key = f"sweep-{kind}-{uuid.uuid4().hex}"
        return self._client.submit(function, *arguments, key=key, **place)


class _Task:
    """One batch, as a worker runs it."""

    def __init__(self, points: list[Point], key: str, sweep: str) -> None:
        self._points, self._key, self._sweep = points, key, sweep
        self._asked = 0.0

    def run(self, study: Study, shared: Any) -> list[Outcome] | None:
        """The outcomes, or None if this batch has already been started once."""
        # Dask would repeat a fatal task until four workers had died, blaming its neighbours too.
        started = Event(self._key)
        if started.is_set():
            return None
        started.set()
        self._asked = time.monotonic()
        return run_batch(study, shared, self._points, self._stopped)

    def _stopped(self) -> bool:
        if time.monotonic() - self._asked < _STOP_POLL_SECONDS:
            return False
        self._asked = time.monotonic()
        return bool(Event(self._sweep).is_set())
