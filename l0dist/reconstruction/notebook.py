"""A reconstruction's progress, as a line in a notebook that is gone once it ends."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from html import escape
from typing import Any

from l0dist.solvers.driver import Hooks, Progress

_SECONDS_BETWEEN_UPDATES = 0.5


def _in_notebook() -> bool:
    shell = "ipykernel" in sys.modules and sys.modules["IPython"].get_ipython()
    return hasattr(shell, "kernel")


@contextmanager
def shown_in_notebook(hooks: Hooks) -> Iterator[Hooks]:
    """The same hooks, which also show progress if this is a notebook and nobody else follows it."""
    if hooks.on_progress or not _in_notebook():
        yield hooks
        return
    from IPython.display import display

    line: Any = None
    shown = time.monotonic()

    def show(step: Progress) -> None:
        nonlocal line, shown
        if time.monotonic() - shown < _SECONDS_BETWEEN_UPDATES:
            return
        shown, text = time.monotonic(), f"{step.stage}: {step.done}/{step.total}"
        bar = f"<progress value='{step.done}' max='{step.total}'></progress> {escape(text)}"
        content = {"text/html": bar, "text/plain": text}
        if line:
            line.update(content, raw=True)
        else:
            line = display(content, raw=True, display_id=True)

    try:
        yield replace(hooks, on_progress=show)
    finally:
        if line:
            line.update({"text/plain": ""}, raw=True)
