"""Real service, scheduler and worker processes, for the service's benchmarks and tests."""

import json
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

import psutil

import l0dist

DEPLOY = Path(__file__).parents[1] / "deploy"
L0DIST = (sys.executable, "-m", "l0dist")
#: Options with which a reconstruction runs until it is stopped.
ENDLESS = {"max_iterations": 10**8, "tolerance": 0}
_NO_DASHBOARD = ("--no-dashboard", "--dashboard-address", "127.0.0.1:0")


def until(
    condition: Callable[[], Any], what: str, seconds: float = 180, pause: float = 0.02
) -> Any:
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {seconds} s for {what}")
        time.sleep(pause)
    return value


def is_alive(process: psutil.Process) -> bool:
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


class Daemon:
    """A command that can be killed and started again."""

    def __init__(self, command: Sequence[Any], log: Path) -> None:
        self.command, self.log = list(map(str, command)), log
        self.start()

    def start(self) -> None:
        with self.log.open("a") as log:
            self.process = subprocess.Popen(self.command, stdout=log, stderr=log)

    def family(self) -> list[psutil.Process]:
        if self.process.poll() is not None:
            return []
        parent = psutil.Process(self.process.pid)
        return [parent, *parent.children(recursive=True)]

    def kill(self) -> None:
        """SIGKILL this process alone."""
        self.process.kill()
        self.process.wait()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for member in self.family():
            with suppress(psutil.NoSuchProcess):
                member.kill()
        self.process.wait()


class Server(Daemon):
    def __init__(self, workspace: Path, *flags: Any, prefix: Sequence[str] = ()) -> None:
        self.workspace = workspace
        super().__init__(
            [*prefix, *L0DIST, "serve", workspace, *flags], workspace.with_suffix(".log")
        )

    def start(self) -> None:
        connection = self.workspace / "connection.json"
        connection.unlink(missing_ok=True)
        super().start()
        try:
            until(lambda: connection.exists() or self.process.poll() is not None, "the service")
            self.connection = json.loads(connection.read_text())
        except OSError as error:
            self.__exit__()
            raise RuntimeError(f"the service did not start: {self.log.read_text()}") from error

    def connect(self) -> Any:
        return l0dist.connect(self.workspace)

    def runner_of(self, job_id: str) -> psutil.Process | None:
        """The process in which a job's own code is running."""
        with suppress(OSError, IndexError, psutil.NoSuchProcess):
            for lease in (self.workspace / "jobs" / job_id).glob("attempt-*/lease"):
                process = psutil.Process(int(lease.with_name("claim").read_text().split()[1]))
                return process if is_alive(process) else None
        return None


def make_certificates(folder: Path, *hosts: str) -> Path:
    command = ["sh", DEPLOY / "make-certificates.sh", folder, *hosts]
    subprocess.run(command, check=True, capture_output=True)
    return folder


def tls_flags(certificates: Path, role: str) -> list[Any]:
    pair = ["--tls-cert", certificates / f"{role}.pem", "--tls-key", certificates / f"{role}.key"]
    return ["--tls-ca-file", certificates / "ca.pem", *pair]


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def start_scheduler(certificates: Path, host: str, port: int, prefix: Sequence[str] = ()) -> Daemon:
    command = [*prefix, sys.executable, "-m", "dask", "scheduler", "--protocol", "tls"]
    command += [
        "--host",
        host,
        "--port",
        port,
        *_NO_DASHBOARD,
        *tls_flags(certificates, "scheduler"),
    ]
    scheduler = Daemon(command, certificates.parent / "scheduler.log")
    until(lambda: "Scheduler at" in scheduler.log.read_text(), "the scheduler")
    return scheduler


def start_worker(certificates: Path, host: str, address: str, prefix: Sequence[str] = ()) -> Daemon:
    command = [*prefix, sys.executable, "-m", "dask", "worker", address, "--host", host]
    command += ["--no-nanny", "--nthreads", 1, *_NO_DASHBOARD, *tls_flags(certificates, "worker")]
    command += ["--local-directory", certificates.parent]
    return Daemon(command, certificates.parent / "workers.log")
