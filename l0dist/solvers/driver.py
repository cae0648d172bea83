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
    """A report of how far a run has come, as `Hooks.on_progress` receives it.

    Attributes:
        stage: What is being done.
        done: How many units of the stage (iterations, blocks or points) are finished.
        total: How many there are at most. A solver may stop sooner.
        metrics: The latest figures, such as the residual, by name.

    Example:
        >>> A, b, _, _ = l0dist.random_problem(nonzeros=3)
        >>> reports = []
        >>> result = l0dist.solve(A, b, "omp", hooks=l0dist.Hooks(reports.append))
        >>> [progress.done for progress in reports]
        [1, 2, 3]
    """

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
    """Callbacks that follow or cancel a run of `reconstruct`, `solve` or `sweep`.

    Args:
        on_progress: Called with a `Progress` as iterations, blocks or points finish.
        cancelled: Asked once an iteration. When it returns true the run raises `CancelledError`.
        checkpoints: Where the solver saves its state. l0dist sets this itself, from the
            `checkpoints` of `solve` and the `work_directory` of `reconstruct`.

    Example:
        >>> A, b, _, _ = l0dist.random_problem()
        >>> l0dist.solve(A, b, hooks=l0dist.Hooks(cancelled=lambda: True))
        Traceback (most recent call last):
        l0dist.errors.CancelledError: the run was cancelled
    """

    on_progress: Callable[[Progress], None] | None = None
    cancelled: Callable[[], bool] | None = None
    checkpoints: Checkpoints | None = None

    def report(self, progress: Progress) -> None:
        """Pass a report to `on_progress`, if there is one.

        :meta private:
        """
        if self.on_progress:
            self.on_progress(progress)

    def raise_if_cancelled(self) -> None:
        """Raise `CancelledError` if the caller has asked to stop.

        :meta private:
        """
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
