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
        progress.TimeRemainingColumn(),
        progress.TextColumn("left  {task.fields[metrics]}", markup=False),
    ]
    console = Console(stderr=True)
    with progress.Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:

        def show(step: "Progress") -> None:
            fields: dict[str, Any] = {"total": step.total, "completed": step.done}
            fields["metrics"] = _describe(step.metrics)
            task = next(iter(bar.tasks), None)
            if task and task.description == step.stage and task.completed <= step.done:
                bar.update(task.id, **fields)
                return
            if task:
                bar.remove_task(task.id)
            bar.add_task(step.stage, **fields)

        yield show


class _Lines:
    """Lines grow rarer as a stage goes on, so that a long run makes a short log."""

    def __init__(self) -> None:
        self._first: Progress | None = None
        self._began = self._said = time.monotonic()

    def show(self, step: "Progress") -> None:
        now = time.monotonic()
        if not self._first or self._first.stage != step.stage or self._first.done > step.done:
            self._first, self._began = step, now
        elapsed, made = now - self._began, step.done - self._first.done
        if made and now - self._said >= max(_SECONDS_BETWEEN_LINES, elapsed / 10):
            self._said = now
            left = timedelta(seconds=round(elapsed / made * (step.total - step.done)))
            line = f"{step.stage}: {step.done}/{step.total}, {left} left  {_describe(step.metrics)}"
            say(line.rstrip())


def _describe(metrics: dict[str, float]) -> str:
    return "  ".join(f"{name} {value:.3g}" for name, value in list(metrics.items())[:2])
