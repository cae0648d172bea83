"""Starting a Dask cluster on this machine, or joining one that runs elsewhere."""

import gc
import logging
import os
import pickle
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any

from l0dist.cluster.machine import (
    IDLE_BYTES,
    default_workers,
    format_memory,
    machine_memory,
    parse_memory,
)
from l0dist.errors import InputError, RunError

if TYPE_CHECKING:
    from distributed import Client

#: Dask's own profiler and timers would otherwise take time from the workers' cores.
#: Its status pages take time to import, and would answer any user of this machine.
QUIET_DASK: dict[str, Any] = {
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "500ms",
}
#: A scan with more k-space than this will almost surely need workers.
LARGE_SCAN_BYTES = 2**27
_START_SECONDS = 120
_WORKER_ENVIRONMENT = {
    # Dask supplies the parallelism, whatever the parent's environment asks of these libraries.
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    "VECLIB_MAXIMUM_THREADS": "1",
    "NUMBA_NUM_THREADS": "1",
    # glibc then reuses a solver's temporaries, rather than faulting in new pages for each.
    "MALLOC_MMAP_THRESHOLD_": str(32 << 20),
    "MALLOC_TRIM_THRESHOLD_": str(64 << 20),
    "MALLOC_ARENA_MAX": "2",
    "PYTHONHASHSEED": "6640",
}


@contextmanager
def lasting_imports() -> Iterator[None]:
    """Search neither now nor later for garbage among what is imported in this block."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


class Launcher:
    """The process that forks and supervises the workers."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._closed = False
        self._process = self._spawn()
        #: It has been neither given orders nor closed.
        self.is_spare = True

    @staticmethod
    def _spawn() -> "subprocess.Popen[bytes]":
        paths = {"PYTHONPATH": os.pathsep.join(str(path) or os.curdir for path in sys.path)}
        return subprocess.Popen(
            [sys.executable, "-P", "-m", "l0dist.cluster.workers"],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            bufsize=0,
            env=os.environ | _WORKER_ENVIRONMENT | paths,
        )

    def start_workers(self, client: "Client", count: int, **options: Any) -> None:
        """Return once they have all joined; from then on, replace the launcher if it dies."""
        self.is_spare, orders = False, pickle.dumps((count, options))
        self._send(orders)
        deadline = time.monotonic() + _START_SECONDS
        while len(client.nthreads()) < count:
            if self._process.poll() is not None or time.monotonic() > deadline:
                raise RunError("the worker processes did not start")
            time.sleep(0.01)
        threading.Thread(target=self._keep_alive, args=(orders,), daemon=True).start()

    def _send(self, orders: bytes) -> None:
        assert self._process.stdin
        with suppress(BrokenPipeError):
            self._process.stdin.write(orders)

    def _keep_alive(self, orders: bytes) -> None:
        while True:
            self._process.wait()
            time.sleep(0.5)
            with self._lock:
                if self._closed:
                    return
                self._process.communicate()
                self._process = self._spawn()
                self._send(orders)

    def close(self) -> None:
        """End the workers at once. They hold nothing that is not in a store."""
        with self._lock:
            if not self._closed:
                self._closed, self.is_spare = True, False
                self._process.terminate()
                self._process.communicate()


_ahead: ContextVar[Launcher | None] = ContextVar("launcher", default=None)


def _spare_launcher() -> Launcher | None:
    launcher = _ahead.get()
    return launcher if launcher and launcher.is_spare else None


@contextmanager
def launching_ahead() -> Iterator[None]:
    """Start the launcher of this block's embedded cluster now, so that it imports while we work."""
    with closing(_spare_launcher() or Launcher()) as launcher:
        token = _ahead.set(launcher)
        try:
            yield
        finally:
            _ahead.reset(token)


def cancel_launch() -> None:
    """End any launcher that was started ahead, once no cluster proves to be needed."""
    if launcher := _spare_launcher():
        launcher.close()


@contextmanager
def embedded_cluster(
    workers: int | None = None,
    memory_limit: str | int | None = None,
    security: Any = None,
    *,
    launcher: Launcher | None = None,
) -> Iterator["Client"]:
    """A scheduler in this process and single-threaded workers beside it, all on loopback.

    A worker that dies or outgrows its limit is replaced, and none outlives this process.
    Without a `launcher` of the caller's own, it takes any from `launching_ahead`.
    """
    count = workers or default_workers()
    limit = parse_memory(memory_limit) or machine_memory() // count
    if limit < IDLE_BYTES:
        raise InputError(f"a worker needs at least {format_memory(IDLE_BYTES)} of memory")
    launcher = launcher or _spare_launcher() or Launcher()
    with ExitStack() as stack:
        stack.callback(launcher.close)
        import dask
        from distributed import Client, LocalCluster

        with dask.config.set(QUIET_DASK):
            cluster = LocalCluster(
                n_workers=0,
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
                scheduler_kwargs={"dashboard": False},
                security=security,
                silence_logs=logging.CRITICAL,
            )
        stack.enter_context(cluster)
        stack.callback(launcher.close)  # Before the scheduler would wait for them.
        client = stack.enter_context(Client(cluster, set_as_default=False))
        launcher.start_workers(
            client,
            count,
            scheduler_ip=cluster.scheduler_address,
            memory_limit=limit,
            security=cluster.security,
        )
        yield client


def connect_scheduler(address: str, security: Any = None) -> "Client":
    """A client of the user's own scheduler. Without `security`, Dask's configuration gives TLS."""
    from distributed import Client

    try:
        return Client(address, security=security, timeout=10, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"no Dask scheduler answers at {address}: {error}") from error
