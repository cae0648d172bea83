"""Running batches of points on Dask workers, so that a point that kills its worker fails alone.

The calling thread keeps the backlog and hands out a few batches at a time, so the scheduler holds
a constant number of tasks. Workers need no access to the sweep's store.
"""

import queue
import time
import uuid
import warnings
from collections import Counter, deque
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import cloudpickle
from distributed import Client, Event, Future, KilledWorker

from l0dist.cluster.watch import Watch
from l0dist.errors import RunError
from l0dist.solvers.driver import NO_HOOKS
from l0dist.store.sweeps import Outcome
from l0dist.sweeps.batches import Backlog, Fault, Point, failure, prepare, run_batch
from l0dist.sweeps.study import Study

_POLL_SECONDS = 0.25
_STOP_POLL_SECONDS = 0.5
_DIED = "its worker died twice: the point crashes, or needs more memory than a worker has"


@dataclass
class _Flight:
    points: list[Point]
    worker: str
    #: Nothing else of this sweep runs meanwhile, so a death is this point's own doing.
    alone: bool


class Dispatcher:
    """Iterate over `run` for outcomes as they finish; it also yields when there are none."""

    def __init__(self, client: Client, pickled_study: bytes) -> None:
        self._client = client
        self._name = uuid.uuid4().hex
        self._flights: dict[Future, _Flight] = {}
        self._finished: queue.SimpleQueue[Future] = queue.SimpleQueue()
        self._shared: tuple[str, Future] | None = None
        self._watch = Watch(client, NO_HOOKS)
        # A task and not scattered data, so that it outlives the workers that hold it.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            self._study = self._submit("data", cloudpickle.loads, pickled_study)

    def run(self, backlog: Backlog) -> Iterator[list[Outcome]]:
        suspects: deque[Point] = deque()
        if sum(self._watch.workers().values()) > 1:
            backlog.send_far_ends_first()
        while backlog or suspects or self._flights:
            self._fill(backlog, suspects)
            try:
                future = self._finished.get(timeout=_POLL_SECONDS)
            except queue.Empty:
                yield []
                continue
            yield self._land(future, backlog, suspects)

    def close(self) -> None:
        """Drop queued batches and tell running ones to stop."""
        with suppress(OSError, RuntimeError):  # The cluster may be gone.
            if self._flights and self._client.status == "running":
                Event(self._name, self._client).set()
                self._client.cancel(list(self._flights))
        self._flights.clear()
        self._shared = None
        self._study.release()

    def _fill(self, backlog: Backlog, suspects: deque[Point]) -> None:
        workers = self._watch.workers()
        if suspects and not self._flights and workers:
            self._launch([suspects.popleft()], workers, alone=True)
        if suspects or any(flight.alone for flight in self._flights.values()):
            return
        # Two batches a thread: one runs while the other's outcomes travel.
        threads = sum(workers.values())
        while backlog and len(self._flights) < 2 * threads:
            if len(self._flights) >= threads > len(backlog):
                break  # The last points go to whichever thread is free first.
            self._launch(backlog.take(threads), workers, alone=False)

    def _launch(self, points: list[Point], workers: dict[str, int], alone: bool) -> None:
        # Left to itself, Dask would queue every batch on the one worker that made the coil maps.
        load = Counter(flight.worker for flight in self._flights.values())
        worker = min(workers, key=lambda address: load[address] / workers[address])
        place = {"workers": [worker], "allow_other_workers": True}
        if self._shared is None or self._shared[0] != points[0].shared:
            shared = self._submit("prepare", prepare, self._study, points[0], **place)
            self._shared = points[0].shared, shared
        key = f"sweep-batch-{uuid.uuid4().hex}"
        task = _Task(points, key, self._name)
        future = self._client.submit(task.run, self._study, self._shared[1], key=key, **place)
        self._flights[future] = _Flight(points, worker, alone)
        future.add_done_callback(self._finished.put)

    def _land(self, future: Future, backlog: Backlog, suspects: deque[Point]) -> list[Outcome]:
        flight = self._flights.pop(future)
        if future.cancelled():
            raise RunError("the cluster dropped the sweep's tasks; run it again to resume")
        try:
            outcomes = future.result()
        except KilledWorker:
            outcomes = None
        except Exception as error:
            raise RunError(f"the workers cannot run this sweep: {error!r}") from error
        finally:
            future.release()
        Event(str(future.key), self._client).clear()
        if outcomes is not None:
            backlog.settle(flight.points, outcomes)
            return outcomes
        self._watch.workers(fresh=True)
        if flight.alone:
            return [failure(flight.points[0], Fault(_DIED))]
        if len(flight.points) == 1:
            suspects.extend(flight.points)
        else:
            backlog.retry_singly(flight.points)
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
