"""Folders in the workspace for files on their way in or out. None is kept for long."""

import shutil
import time
from contextlib import suppress
from pathlib import Path

from l0dist.service.jobs.workspace import is_job_id, new_job_id
from l0dist.service.refusals import QueueFullError, UnknownJobError

#: How long a transfer may lie untouched before it counts as abandoned.
KEPT_SECONDS = 3600
MAX_OPEN = 100


class Transfers:
    def __init__(self, folder: Path, kind: str) -> None:
        self._folder, self._kind = folder, kind
        self._remove_idle(0)  # An earlier service left these.

    def new(self) -> Path:
        self._remove_idle(KEPT_SECONDS)
        if len(self._open()) >= MAX_OPEN:
            raise QueueFullError(f"{MAX_OPEN} {self._kind}s are unfinished: try again later")
        folder = self._folder / new_job_id()
        folder.mkdir(parents=True)
        return folder

    def get(self, transfer_id: str) -> Path:
        if not (is_job_id(transfer_id) and (self._folder / transfer_id).is_dir()):
            raise UnknownJobError(f"there is no {self._kind} {transfer_id[:80]!r}: start it again")
        return self._folder / transfer_id

    def remove(self, folder: Path) -> None:
        shutil.rmtree(folder, ignore_errors=True)

    def _open(self) -> list[Path]:
        return [folder for folder in self._folder.glob("*") if is_job_id(folder.name)]

    def _remove_idle(self, seconds: float) -> None:
        for folder in self._open():
            with suppress(FileNotFoundError):  # It has just been finished.
                touched = max(path.stat().st_mtime for path in (folder, *folder.iterdir()))
                if not seconds or time.time() - touched > seconds:
                    self.remove(folder)
