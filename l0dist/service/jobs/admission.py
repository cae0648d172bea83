"""Which waiting job starts next, and where. Nothing here has a side effect.

There are two lines. A small job is one task, placed on a worker with a free thread and room for
it, and goes ahead of large jobs' blocks there. A large job spreads over all the workers.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from l0dist.service.jobs.queue import JobRow
from l0dist.service.models import Worker

#: After this many crashes a job is kept apart from others like it, so that a job which kills
#: workers cannot use up a neighbour's retries.
SUSPECT_FAILURES = 2
#: How long a job may hold its place against one that has not run yet; it doubles each time.
TURN_SECONDS = 90.0
#: The same for a large job whose long blocks keep a small job from the worker that it was given.
BLOCKING_SECONDS = 15.0
#: How long others may pass a job that waits for memory.
PASSING_SECONDS = 60.0


@dataclass(frozen=True)
class Placement:
    job: JobRow
    #: None for a job that spreads.
    worker: str | None


def choose(
    line: Sequence[JobRow], running: Sequence[Placement], workers: Sequence[Worker], now: float
) -> Placement | None:
    """The first job of one line that can start."""
    for job in line:
        if _is_suspect(job) and any(_is_suspect(other.job) for other in running):
            continue
        if placement := place(job, running, workers):
            return placement
        # Jobs that keep passing it would keep it out for ever.
        if now - job.submitted > PASSING_SECONDS and place(job, (), workers):
            return None
    return None


def place(job: JobRow, running: Sequence[Placement], workers: Sequence[Worker]) -> Placement | None:
    needed = job.estimate.worker_bytes
    spread = [other.job.estimate.worker_bytes for other in running if other.worker is None]
    if job.estimate.spread:
        # Two at once let a modest one pass a huge one even on the smallest cluster.
        most = max(2, sum(worker.threads for worker in workers) // 2)
        room = [_limit(worker) for worker in workers if _limit(worker) >= needed]
        fits = room and len(spread) < most and needed + sum(spread) <= min(room)
        return Placement(job, None) if fits else None

    choices = []
    for worker in workers:
        here = [o.job.estimate.worker_bytes for o in running if o.worker == worker.address]
        # While every thread runs a small job, no block of a large one is in memory.
        blocks = spread if len(here) + 1 < worker.threads else []
        if len(here) < worker.threads and needed + sum(here) + sum(blocks) <= _limit(worker):
            choices.append((len(here), worker.tasks, _limit(worker), worker.address))
    return Placement(job, min(choices)[-1]) if choices else None


def should_yield(running: JobRow, seconds: float, waiting: JobRow) -> bool:
    """Whether a job that has run for long goes back to its checkpoint, to let another in.

    The turn doubles with each attempt, so at most half the time goes on repeated work.
    """
    return (
        waiting.attempts == 0
        and waiting.estimate.spread == running.estimate.spread
        and waiting.request.priority >= running.request.priority
        and waiting.estimate.worker_bytes <= running.estimate.worker_bytes
        and seconds > TURN_SECONDS * 2 ** (running.attempts - 1)
    )


def blocks_too_long(large: JobRow, small: JobRow, waited: float) -> bool:
    """Whether a large job's blocks are stopped, to resume behind a small job that waits for one."""
    return (
        large.estimate.spread
        and small.request.priority >= large.request.priority
        and waited > BLOCKING_SECONDS * 2 ** (large.attempts - 1)
    )


def _is_suspect(job: JobRow) -> bool:
    return job.failures >= SUSPECT_FAILURES


def _limit(worker: Worker) -> float:
    return worker.memory_limit or math.inf
