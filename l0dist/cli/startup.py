"""Starting a command's workers before its own imports."""

from contextlib import suppress
from pathlib import Path

import typer

from l0dist.cluster.start import LARGE_SCAN_BYTES, launching_ahead


def launch_ahead(context: typer.Context, workers: int | None, source: str | None = None) -> None:
    """If workers were asked for, or this scan's file is large, let them import while we do."""
    size = 0
    with suppress(OSError, ValueError):  # Its reader will say what is wrong.
        size = Path(source).stat().st_size if source else 0
    if workers or size > LARGE_SCAN_BYTES:
        context.with_resource(launching_ahead())
