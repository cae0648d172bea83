"""The one loop: limits, the non-finite check, progress, cancellation and checkpoints."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from l0dist.errors import CancelledError, InputError
from l0dist.operators.algebra import Counted
from l0dist.solvers import vectors
from l0dist.solvers.method import Method, Problem
from l0dist.solvers.result import Result, Status


@dataclass(frozen=True)
class Snapshot:
    """All that is needed to carry on after `iteration` steps."""

    state: Any
    iteration: int
    operator_calls: int
    history: tuple[dict[str, float], ...]


@dataclass(frozen=True)
class Progress:
    """`done` of at most `total` units (iterations, blocks, points) of a stage are finished."""

    stage: str
    done: int
    total: int
    metrics: dict[str, float]


class Checkpoints(Protocol):
    def latest(self) -> Snapshot | None: ...

    def due(self) -> bool: ...

    def save(self, snapshot: Snapshot) -> Snapshot:
        """Store it, and return the equal snapshot from which to go on."""


@dataclass(frozen=True)
class Hooks:
    """How the outside follows, stops and preserves a run. Each is consulted once an iteration."""

    on_progress: Callable[[Progress], None] | None = None
    cancelled: Callable[[], bool] | None = None
    checkpoints: Checkpoints | None = None

    def report(self, progress: Progress) -> None:
        if self.on_progress:
            self.on_progress(progress)

    def raise_if_cancelled(self) -> None:
        if self.cancelled and self.cancelled():
            raise CancelledError("the run was cancelled")


NO_HOOKS = Hooks()


def run(method: Method[Any], problem: Problem, hooks: Hooks = NO_HOOKS) -> Result:
    """Run a method to its end, from the latest checkpoint if there is one."""
    began = time.perf_counter()
    if problem.x0 is not None and not method.takes_x0:
        raise InputError(f"{method.name} cannot start from x0")
    method.check(problem)
    limit = method.iteration_limit(problem)
    operator = Counted(problem.operator)
    problem = replace(problem, operator=operator)
    checkpoints = hooks.checkpoints

    # Overflow is reported as a status, not as a warning.
    with np.errstate(over="ignore", invalid="ignore"):
        saved = checkpoints.latest() if checkpoints else None
        if saved:
            state, history, operator.calls = saved.state, list(saved.history), saved.operator_calls
        else:
            state, history = method.start(problem), []
        del saved
        while (status := method.finished(problem, state)) is None:
            if len(history) >= limit:
                status = Status.MAX_ITERATIONS
                break
            hooks.raise_if_cancelled()
            following = method.step(problem, state)
            metrics = method.metrics(following)
            if not all(map(math.isfinite, metrics.values())):
                status = Status.NON_FINITE
                break
            state = following
            del following  # It would pin a state that a checkpoint has replaced.
            history.append(metrics)
            hooks.report(Progress(method.name, len(history), limit, metrics))
            if checkpoints and checkpoints.due():
                snapshot = Snapshot(state, len(history), operator.calls, tuple(history))
                state = checkpoints.save(snapshot).state
                del snapshot

        x = method.solution(problem, state)
        residual_norm = method.residual_norm(state)
        if residual_norm is None:
            residual_norm = vectors.norm(operator.forward(x) - problem.data)
        details = method.details(problem, state)
    return Result(
        x=x,
        method=method.name,
        status=status if math.isfinite(residual_norm) else Status.NON_FINITE,
        iterations=len(history),
        residual_norm=residual_norm,
        operator_calls=operator.calls,
        history=history,
        seconds=time.perf_counter() - began,
        details=details,
    )
