"""Which workers a cluster has, and waiting for some when it has none."""

import logging
import math
import time
import uuid
from contextlib import suppress
from typing import Any

from l0dist.errors import RunError
from l0dist.solvers.driver import Hooks, Progress

#: The stage of progress that is reported while a cluster has no worker.
WAITING = "waiting for workers"
_LOOK_SECONDS = 1.0
_POLL_SECONDS = 0.1
# A worker that has just died is usually replaced within this time, which is not worth a message.
_QUIET_SECONDS = 3.0
_log = logging.getLogger(__name__)


class Watch:
    """A view of a client's workers, which asks the scheduler at most once a second."""

    def __init__(self, client: Any, hooks: Hooks) -> None:
        self._client, self._hooks = client, hooks
        self._workers: dict[str, int] = {}
        self._looked = -math.inf

    def workers(self, fresh: bool = False) -> dict[str, int]:
        """Threads by address, perhaps none. A RunError if the scheduler is lost."""
        if fresh or time.monotonic() - self._looked > _LOOK_SECONDS:
            lost = RunError("the connection to the Dask scheduler was lost")
            if self._client.status != "running":
                raise lost
            try:
                self._workers, self._looked = self._client.nthreads(), time.monotonic()
            except (OSError, AttributeError) as error:  # It was lost while we asked.
                raise lost from error
        return self._workers

    def wait_for_workers(self) -> dict[str, int]:
        """The same, once there is a worker. A batch queue may take hours, so there is no limit."""
        if self.workers() or self.workers(fresh=True):
            return self._workers
        # An adaptive cluster starts workers only while a task is waiting.
        wake = self._client.submit(int, key=f"wake-{uuid.uuid4().hex}")
        say_at = time.monotonic() + _QUIET_SECONDS
        try:
            while not self.workers(fresh=True):
                self._hooks.raise_if_cancelled()
                if time.monotonic() > say_at:
                    say_at = math.inf
                    _log.warning("The cluster has no worker: waiting for one.")
                    self._hooks.report(Progress(WAITING, 0, 1, {}))
                time.sleep(_POLL_SECONDS)
        finally:
            with suppress(OSError, RuntimeError):  # The cluster may be gone.
                wake.release()
        return self._workers
