"""The service's connection to Dask: which workers there are, and getting a lost scheduler back."""

import logging
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from l0dist.errors import Error
from l0dist.service.models import Worker

log = logging.getLogger(__name__)

_POLL_SECONDS = 0.5
_ANSWER_SECONDS = 30


@dataclass(frozen=True)
class ClusterState:
    """The cluster as last seen. `client` is None while the scheduler is away."""

    client: Any = None
    scheduler_id: str | None = None
    workers: tuple[Worker, ...] = ()


class Link:
    def __init__(self, client: Any, reconnect: Callable[[], Any] | None) -> None:
        """`reconnect` makes a new client; it is None for the service's own cluster."""
        self.is_own = reconnect is None
        #: The largest memory limit of any worker so far: 0 before the first, Inf for no limit.
        self.largest_worker = 0.0
        self._reconnect = reconnect
        self._closed = threading.Event()
        self.view = self._poll(client)
        self._thread = threading.Thread(target=self._watch, name="link", daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._closed.set()
        self._thread.join(2)
        if not self.is_own:
            _close(self.view.client)

    def is_same_scheduler(self, view: ClusterState) -> bool:
        """Whether the scheduler that was seen then answers now."""
        with suppress(Exception):
            return self._poll(view.client).scheduler_id == view.scheduler_id
        return False

    def _poll(self, client: Any) -> ClusterState:
        if client.status != "running":
            raise ConnectionError("the connection was closed")
        identity = client.sync(client.scheduler.identity, callback_timeout=_ANSWER_SECONDS)
        workers = tuple(_worker(*item) for item in sorted(identity["workers"].items()))
        limits = (worker.memory_limit or float("inf") for worker in workers)
        self.largest_worker = max([self.largest_worker, *limits])
        return ClusterState(client, identity["id"], workers)

    def _watch(self) -> None:
        while not self._closed.wait(_POLL_SECONDS):
            client = self.view.client
            try:
                if client is None and self._reconnect:
                    client = self._reconnect()
                    log.info("the scheduler is back")
                self.view = self._poll(client)
            except Error:
                continue  # It is still away.
            except Exception as error:
                if not self.is_own:
                    log.warning("lost the scheduler (%s); jobs wait for it", error)
                    self.view = ClusterState()
                    threading.Thread(target=_close, args=(client,), daemon=True).start()


def _close(client: Any) -> None:
    with suppress(Exception):  # Its scheduler may be gone in any of many ways.
        client.close(timeout=5)


def _worker(address: str, facts: dict[str, Any]) -> Worker:
    metrics = facts["metrics"]
    return Worker(
        address=address,
        threads=facts["nthreads"],
        memory_limit=facts["memory_limit"] or 0,
        memory_used=metrics.get("memory", 0),
        cpu_percent=metrics.get("cpu", 0),
        tasks=metrics.get("task_counts", {}).get("executing", 0),
    )
