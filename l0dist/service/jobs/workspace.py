"""The folder that one service owns: its lock, its token, its queue and a folder for each job."""

import json
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from l0dist.errors import InputError
from l0dist.formats.atomic import atomic_path
from l0dist.service import connection

_SHORTEST_TOKEN = 16


class Workspace:
    def __init__(self, folder: Path) -> None:
        self.folder = folder.expanduser().resolve()
        self.queue_file = self.folder / "queue.sqlite"
        self.jobs = self.folder / "jobs"
        self._connection = self.folder / connection.FILE_NAME
        self._identity = self.folder / "identity.json"

    @property
    def private(self) -> list[Path]:
        """What no job may name as its input."""
        queue = [self.folder / f"{self.queue_file.name}{end}" for end in ("", "-wal", "-shm")]
        return [self._connection, self._identity, *queue]

    @contextmanager
    def owned(self) -> Iterator[None]:
        """Hold the workspace. The system frees the lock however this process ends."""
        try:
            self.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            held = FileLock(self.folder / "service.lock", timeout=1).acquire()
        except Timeout:
            raise InputError(f"another service is already running in {self.folder}") from None
        except OSError as error:
            raise InputError(f"{self.folder} cannot be a workspace: {error.strerror}") from error
        with held:
            self._connection.unlink(missing_ok=True)  # A killed service left it.
            self.jobs.mkdir(exist_ok=True)
            try:
                yield
            finally:
                self._connection.unlink(missing_ok=True)

    def identity(self) -> tuple[str, int]:
        """The token and port of the last run, which clients still use; or a new token and 0."""
        try:
            found = json.loads(self._identity.read_bytes())
            token, port = str(found["token"]), int(found.get("port", 0))
        except FileNotFoundError:
            return secrets.token_hex(24), 0
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(f"{self._identity} is damaged: remove it for a new token") from error
        if len(token) < _SHORTEST_TOKEN:
            raise InputError(
                f"the token in {self._identity} has under {_SHORTEST_TOKEN} characters"
            )
        return token, port

    def announce(self, url: str, token: str, port: int, certificate: Path | None) -> None:
        _write_private(self._identity, {"token": token, "port": port})
        pinned = {"certificate": str(certificate.resolve())} if certificate else {}
        _write_private(self._connection, {"url": url, "token": token, **pinned})

    def job_folder(self, job_id: str) -> Path:
        return self.jobs / job_id

    def input_file(self, job_id: str) -> Path:
        return self.jobs / job_id / "input"

    def remove_job(self, job_id: str) -> None:
        shutil.rmtree(self.job_folder(job_id), ignore_errors=True)

    def remove_strays(self, job_ids: set[str]) -> None:
        """Remove what an upload or a deletion left when it was cut short."""
        for folder in self.jobs.iterdir():
            if is_job_id(folder.name) and folder.name not in job_ids:
                self.remove_job(folder.name)


def new_job_id() -> str:
    return secrets.token_hex(8)


def is_job_id(name: str) -> bool:
    return len(name) == 16 and set(name) <= set("0123456789abcdef")


def flush(*paths: Path) -> None:
    """Put files and folders on the disk, so that they outlast a power cut."""
    for path in paths:
        descriptor = os.open(path, os.O_RDONLY)
        try:
            with suppress(*([OSError] if path.is_dir() else [])):  # Not every file system can.
                os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _write_private(path: Path, content: dict[str, object]) -> None:
    with atomic_path(path, overwrite=True) as partial:
        partial.touch(mode=0o600)
        partial.write_text(json.dumps(content, indent=2) + "\n")
