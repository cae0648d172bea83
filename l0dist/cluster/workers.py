"""The embedded cluster's workers, and the process that forks and supervises them.

It stands in for Dask's nannies, which import everything again in each worker and re-run the user's
script unless it has a `__main__` guard. Orders come on standard input, and when that closes,
because the parent has ended in whatever way, so does everything here.
"""

import asyncio
import logging
import multiprocessing
import os
import pickle
import signal
import sys
import tempfile
import threading
from contextlib import suppress
from importlib import import_module
from multiprocessing.connection import wait
from typing import Any

from l0dist.cluster.start import QUIET_DASK, lasting_imports

# Imported once, before the fork, rather than in every worker.
_PRELOADED = (
    "distributed",
    "l0dist.store.strict",
    "l0dist.reconstruction.pipeline",
    "l0dist.solvers.methods.frame",
)
_WATCH_SECONDS = 0.1


async def _serve(options: dict[str, Any]) -> None:
    import dask
    from distributed import Worker

    # Arrays inside a task cannot be spilled, so pausing would only stop the run for good.
    dask.config.set({**QUIET_DASK, "distributed.worker.memory.pause": False})
    options = options | {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    async with Worker(nthreads=1, death_timeout=60, dashboard=False, **options) as worker:
        await worker.finished()


def _work(options: dict[str, Any]) -> None:
    def end_with_parent() -> None:
        parent = multiprocessing.parent_process()
        assert parent
        parent.join()
        os._exit(1)

    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=end_with_parent, daemon=True).start()
    logging.disable(logging.CRITICAL)  # A task's error is reported by whoever submitted it.
    asyncio.run(_serve(options))
    os._exit(0)


def _supervise(parent: int, count: int, options: dict[str, Any]) -> None:
    import psutil

    context: Any = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
    workers: list[Any] = []
    try:
        while os.getppid() == parent:  # A fork of the parent could hold our input open.
            workers = [worker for worker in workers if worker.is_alive()]
            while len(workers) < count:
                worker = context.Process(target=_work, args=(options,))
                worker.start()
                workers.append(worker)
            if wait([sys.stdin.fileno()], _WATCH_SECONDS):
                return
            for worker in workers:
                with suppress(psutil.Error):
                    if psutil.Process(worker.pid).memory_info().rss > options["memory_limit"]:
                        worker.kill()
    finally:
        for worker in workers:
            worker.kill()
        for worker in workers:
            worker.join()


def _load_kernels() -> None:
    """Solve a tiny scan, so that every worker is born with the compiled kernels loaded."""
    from l0dist.mri.coils.calibration import calibrate
    from l0dist.mri.imaging import reconstruct_block
    from l0dist.mri.settings import Settings
    from l0dist.mri.simulation import simulate
    from l0dist.mri.sources import in_memory_blocks

    _, blocks = in_memory_blocks(simulate((16, 16), 2, rate=1.5, centre=12)[0])
    settings = Settings.parse("frame", {"max_iterations": 4})
    reconstruct_block(blocks[0], calibrate(blocks, settings), settings)


def main() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle.
    parent = os.getppid()
    with lasting_imports():
        for module in _PRELOADED:
            import_module(module)
        if not wait([sys.stdin.fileno()], 0):  # The parent is still reading its scan.
            with suppress(Exception):  # Whatever is wrong, the first real task will report it.
                _load_kernels()
    with suppress(EOFError, SystemExit):
        count, options = pickle.load(sys.stdin.buffer)
        signal.signal(signal.SIGTERM, lambda *_: sys.exit())
        with tempfile.TemporaryDirectory(prefix="l0dist-", ignore_cleanup_errors=True) as spill:
            _supervise(parent, count, options | {"local_directory": spill})
    os._exit(0)


if __name__ == "__main__":
    main()
