"""Carrying on when a worker dies: load the problem again on those that are left, and resume."""

import logging
import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from typing import TypeVar

from distributed import Client

from l0dist.cluster.coupled.executors import (
    ClusterExecutor,
    Executor,
    LocalExecutor,
    SlabsLostError,
)
from l0dist.cluster.watch import Watch
from l0dist.errors import RunError
from l0dist.solvers.driver import Hooks, Progress

Outcome = TypeVar("Outcome")

_MOST_LOSSES_WITHOUT_PROGRESS = 6
# How long to wait for a dead worker's replacement.
_REPLACEMENT_SECONDS = 15
_log = logging.getLogger(__name__)


def until_done(
    client: Client | None, hooks: Hooks, attempt: Callable[[Executor, Hooks], Outcome]
) -> Outcome:
    """Call `attempt` with a fresh executor until no worker is lost. It must resume by itself."""
    if client is None:
        with closing(LocalExecutor()) as local:
            return attempt(local, hooks)
    furthest: dict[str, int] = {}
    losses = workers = 0

    def note(progress: Progress) -> None:
        nonlocal losses
        if progress.done > furthest.get(progress.stage, -1):
            furthest[progress.stage], losses = progress.done, 0
        hooks.report(progress)

    watch = Watch(client, hooks)
    while True:
        workers = _wait_for_workers(watch, workers, hooks)
        try:
            with closing(ClusterExecutor(client, hooks)) as executor:
                return attempt(executor, replace(hooks, on_progress=note))
        except SlabsLostError as error:
            losses += 1
            if losses >= _MOST_LOSSES_WITHOUT_PROGRESS:
                raise RunError(
                    f"workers were lost {losses} times with no progress between ({error}); "
                    "they may need more memory"
                ) from error
            _log.warning("Resuming from the last checkpoint, since %s", error)


def _wait_for_workers(watch: Watch, before: int, hooks: Hooks) -> int:
    """For one worker without limit, and a short while for as many as there were before."""
    deadline = time.monotonic() + _REPLACEMENT_SECONDS
    while len(watch.workers(fresh=True)) in range(1, before) and time.monotonic() < deadline:
        hooks.raise_if_cancelled()
        time.sleep(0.1)
    return len(watch.wait_for_workers())
