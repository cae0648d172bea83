"""A Dask preload: each worker keeps a file that names the task which it is running.

The file outlasts SIGKILL, and so tells what a kill really interrupted.
"""

import os
from pathlib import Path

from distributed import WorkerPlugin


class Trace(WorkerPlugin):
    def __init__(self) -> None:
        self._file = Path(os.environ["L0DIST_TRACE_FOLDER"], str(os.getpid()))

    def transition(self, key: str, start: str, finish: str, **_: object) -> None:
        if finish == "executing":
            self._file.write_text(str(key))
        elif start == "executing":
            self._file.unlink(missing_ok=True)


async def dask_setup(worker) -> None:
    await worker.plugin_add(Trace(), name="trace")
