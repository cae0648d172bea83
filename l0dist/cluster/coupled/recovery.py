"""Carrying on when a worker dies: form a new executor, load the problem again, and resume."""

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
    worker_threads,
)
from l0dist.cluster.coupled.shelf import SlabsLostError
from l0dist.errors import RunError
from l0dist.solvers.driver import Hooks, Progress

Outcome = TypeVar("Outcome")

_MOST_LOSSES_WITHOUT_PROGRESS = 6
# How long to wait for a dead worker's replacement, and for any worker at all.
_REPLACEMENT_SECONDS = 15
_EMPTY_CLUSTER_SECONDS = 600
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

    while True:
        workers = _wait_for_workers(client, workers, hooks)
        try:
            with closing(ClusterExecutor(client, hooks.raise_if_cancelled)) as executor:
                return attempt(executor, replace(hooks, on_progress=note))
        except SlabsLostError as error:
            losses += 1
            if losses >= _MOST_LOSSES_WITHOUT_PROGRESS:
                raise RunError(
                    f"workers were lost {losses} times with no progress between ({error}); "
                    "they may need more memory"
                ) from error
            _log.warning("Resuming from the last checkpoint, since %s", error)


def _wait_for_workers(client: Client, before: int, hooks: Hooks) -> int:
    began = time.monotonic()
    while True:
        workers, waited = len(worker_threads(client)), time.monotonic() - began
        if workers >= max(1, before) or (workers and waited > _REPLACEMENT_SECONDS):
            return workers
        if waited > _EMPTY_CLUSTER_SECONDS:
            raise RunError(f"the cluster has had no workers for {_EMPTY_CLUSTER_SECONDS} s")
        hooks.raise_if_cancelled()
        time.sleep(0.1)
