"""Progress on standard error: a bar with the time left, or a line now and then for a log."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from l0dist.solvers.driver import Progress

_SECONDS_BETWEEN_LINES = 2.0
# A pace is believed once it has held for a few seconds and this share of a stage, or for a minute.
_TELLING_SHARE, _FEW_SECONDS, _LONG_SECONDS = 0.1, 3.0, 60.0


def say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


@contextmanager
def progress_bar() -> Iterator[Callable[["Progress"], None]]:
    """Yield a function to use as `Hooks.on_progress`."""
    if not sys.stderr.isatty():
        yield _Lines().show
        return
    from rich import progress
    from rich.console import Console

    columns: list[Any] = [
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TextColumn("{task.fields[left]}  {task.fields[metrics]}", markup=False),
    ]
    console, pace = Console(stderr=True), _Pace()
    with progress.Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:

        def show(step: "Progress") -> None:
            fields: dict[str, Any] = {"total": step.total, "completed": step.done}
            fields["metrics"] = _describe(step.metrics)
            fields["left"] = pace.left(step, time.monotonic())
            task = next(iter(bar.tasks), None)
            if task and task.description == step.stage and task.completed <= step.done:
                bar.update(task.id, **fields)
                return
            if task:
                bar.remove_task(task.id)
            bar.add_task(step.stage, **fields)

        yield show


class _Pace:
    """The time that a stage has left, once there is ground to say."""

    def __init__(self) -> None:
        self._first: Progress | None = None
        self._began = 0.0

    def left(self, step: "Progress", now: float) -> str:
        if step.metrics and step.stage != "sweep":  # Iterations, which may end at any one.
            return f"at most {step.total - step.done} left"
        first = self._first
        # The first step also pays for starting and compiling, so the clock starts after it.
        if not (first and first.stage == step.stage and 0 < first.done <= step.done):
            self._first, self._began = step, now
            return ""
        elapsed, made = now - self._began, step.done - first.done
        is_telling = made >= _TELLING_SHARE * step.total or elapsed >= _LONG_SECONDS
        if made < 2 or elapsed < _FEW_SECONDS or not is_telling:
            return ""
        return f"{timedelta(seconds=round(elapsed / made * (step.total - step.done)))} left"


class _Lines:
    """Lines grow rarer as a stage goes on, so that a long run makes a short log."""

    def __init__(self) -> None:
        self._first: Progress | None = None
        self._began = self._said = time.monotonic()
        self._pace = _Pace()

    def show(self, step: "Progress") -> None:
        now = time.monotonic()
        if not self._first or self._first.stage != step.stage or self._first.done > step.done:
            self._first, self._began = step, now
        elapsed, made = now - self._began, step.done - self._first.done
        left = self._pace.left(step, now)
        if made and now - self._said >= max(_SECONDS_BETWEEN_LINES, elapsed / 10):
            self._said = now
            count = f"{step.stage}: {step.done}/{step.total}"
            say(f"{count}{left and ', '}{left}  {_describe(step.metrics)}".rstrip())


def _describe(metrics: dict[str, float]) -> str:
    return "  ".join(f"{name} {value:.3g}" for name, value in list(metrics.items())[:2])
