"""What Prometheus is told: the queue as it is, and what has happened since the service began."""

import time
from collections.abc import Iterator
from typing import get_args

from prometheus_client import CollectorRegistry, Counter, Histogram
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.exposition import choose_encoder
from prometheus_client.registry import Collector

from l0dist.service.jobs.link import Link
from l0dist.service.jobs.queue import JobRow, Queue
from l0dist.service.models import Kind, State

#: From one slice to a day's sweep.
_SECONDS = (0.1, 0.3, 1, 3, 10, 30, 100, 300, 1000, 3600, 4 * 3600, 24 * 3600)


class Metrics(Collector):
    """No label holds a user's text, so the number of series is fixed."""

    def __init__(self, queue: Queue, link: Link) -> None:
        self._queue, self._link = queue, link
        # Dask fills the process's own registry.
        self._registry = registry = CollectorRegistry()
        self._waiting = Histogram(
            "l0dist_job_waiting_seconds",
            "Time from joining the queue to starting, for each attempt.",
            ["kind"],
            registry=registry,
            buckets=_SECONDS,
        )
        self._running = Histogram(
            "l0dist_job_running_seconds",
            "Time spent running, over all its attempts, for each job that succeeded.",
            ["kind"],
            registry=registry,
            buckets=_SECONDS,
        )
        self._ended = Counter(
            "l0dist_jobs_ended", "Jobs that ended, by how.", ["kind", "state"], registry=registry
        )
        self._crashes = Counter(
            "l0dist_job_crashes",
            "Attempts that lost their worker or met an unexpected error.",
            ["kind"],
            registry=registry,
        )
        for kind in get_args(Kind):  # A series that begins at its first event hides that event.
            for metric in (self._waiting, self._running, self._crashes):
                metric.labels(kind)
            for state in (state for state in State if state.is_final):
                self._ended.labels(kind, state)
        registry.register(self)
        queue.observers.append(self._observe)

    def _observe(self, before: JobRow, after: JobRow) -> None:
        kind = after.request.kind
        if after.state is State.RUNNING:
            self._waiting.labels(kind).observe(max(0.0, time.time() - before.queued))
        if after.state is State.SUCCEEDED:
            self._running.labels(kind).observe(after.seconds)
        if after.state.is_final:
            self._ended.labels(kind, after.state).inc()
        if after.failures > before.failures:
            self._crashes.labels(kind).inc()

    def collect(self) -> Iterator[GaugeMetricFamily]:
        jobs = GaugeMetricFamily("l0dist_jobs", "Jobs in each state.", labels=["state"])
        for state in State:
            jobs.add_metric([state], self._queue.count(state))
        yield jobs
        since, view = self._queue.waiting_since(), self._link.view
        yield GaugeMetricFamily(
            "l0dist_longest_wait_seconds",
            "How long the job that has waited longest has been in the queue; 0 if it is empty.",
            max(0.0, time.time() - since) if since else 0,
        )
        yield GaugeMetricFamily("l0dist_workers", "Workers in the cluster.", len(view.workers))
        yield GaugeMetricFamily(
            "l0dist_scheduler_connected", "1 if the scheduler answers.", view.client is not None
        )

    def exposition(self, accept: str) -> tuple[bytes, str]:
        """The text and its media type, in the format that a scraper's Accept header asks for."""
        encode, media_type = choose_encoder(accept)
        return encode(self._registry), media_type
