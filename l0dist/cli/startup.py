"""What shortens the start of a command that reconstructs."""

import gc
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import typer

from l0dist.cluster.start import LARGE_SCAN_BYTES, launching_ahead


def launch_ahead(context: typer.Context, workers: int | None, source: str | None = None) -> None:
    """If workers were asked for, or this scan's file is large, let them import while we do."""
    size = 0
    with suppress(OSError, ValueError):  # Its reader will say what is wrong.
        size = os.stat(source).st_size if source else 0  # noqa: PTH116
    if workers or size > LARGE_SCAN_BYTES:
        context.with_resource(launching_ahead())


@contextmanager
def lasting_imports() -> Iterator[None]:
    """Search neither now nor later for garbage among what is imported in this block."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
