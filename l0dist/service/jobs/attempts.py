"""An attempt's folder, which is all that the service and the running job share.

A new attempt takes over by renaming the last one's folder. The checkpoints come with it, and
whatever an old attempt still writes goes to a path that nobody reads.
"""

import math
import os
import socket
import time
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from l0dist.cluster.watch import WAITING
from l0dist.errors import RunError
from l0dist.service.jobs.workspace import flush
from l0dist.solvers.driver import Hooks, Progress
from l0dist.store.locations import DamagedStoreError, read_json, remove, write_json

VERSION = 1
_LEASE_SECONDS = 0.1
_REPORT_SECONDS = 0.5
_HISTORY_ROWS = 400

History = list[dict[str, float]]


class WorkerDiedError(RunError):
    """The worker that was running a job is gone."""


class NoResultError(RunError):
    """A job ran to its end with nothing to show, and would do the same again."""


@dataclass(frozen=True)
class AttemptFolder:
    job_folder: Path
    number: int

    @property
    def path(self) -> Path:
        return self.job_folder / f"attempt-{self.number}"

    @property
    def work(self) -> Path:
        """Checkpoints and finished blocks."""
        return self.path / "work"

    @property
    def result(self) -> Path:
        return self.path / "result.zarr"

    @property
    def details(self) -> Path:
        return self.path / "details.json"

    def take_over(self) -> None:
        # An old attempt may have made its own folder again, but never a later one.
        if earlier := self._earlier():
            earlier[-1].path.rename(self.path)
        self.path.mkdir(parents=True, exist_ok=True)
        (self.path / "claim").unlink(missing_ok=True)
        (self.path / "lease").touch()

    def tidy(self, keep_work: bool = False) -> None:
        """Keep only what a job that has ended still needs."""
        for folder in self._earlier():
            remove(folder.path)
        if not keep_work:
            remove(self.work)

    def _earlier(self) -> list["AttemptFolder"]:
        folders = (AttemptFolder(self.job_folder, number) for number in range(1, self.number))
        return [folder for folder in folders if folder.path.is_dir()]

    @property
    def leased(self) -> bool:
        return (self.path / "lease").exists()

    def revoke(self) -> None:
        (self.path / "lease").unlink(missing_ok=True)

    @property
    def claimed(self) -> bool:
        """Whether the job's own code began, and so whether it can be to blame for a death."""
        return (self.path / "claim").exists()

    def claim(self) -> None:
        """Begin the attempt, and leave word of which process runs it."""
        try:
            with (self.path / "claim").open("x") as file:
                file.write(f"{socket.gethostname()} {os.getpid()}\n")
        except FileExistsError:
            # Dask runs a task again when its worker comes back. One attempt has one writer.
            raise WorkerDiedError("its worker was restarted") from None

    def commit(self, converged: bool, record: dict[str, Any], history: History) -> None:
        flush(*self.result.rglob("*"), self.result, self.details)
        outcome = {"converged": converged, "record": record, "history": downsampled(history)}
        write_json(self.path / "outcome.json", {"version": VERSION, **outcome})
        flush(self.path / "outcome.json", self.path, self.job_folder)

    @property
    def is_committed(self) -> bool:
        return (self.path / "outcome.json").exists()

    def outcome(self) -> dict[str, Any] | None:
        """What `commit` wrote, if the result is whole."""
        return self._read("outcome.json")

    def report(self) -> dict[str, Any]:
        """The latest `progress`, and the `history` so far."""
        return self._read("progress.json") or {"progress": None, "history": []}

    def _read(self, name: str) -> dict[str, Any] | None:
        try:
            found = read_json(self.path / name)
        except DamagedStoreError:  # A power cut came before it was on the disk.
            return None
        if found and found["version"] > VERSION:
            raise RunError(f"{self.path / name} was written by a newer l0dist than this one")
        return found


class ProgressWriter:
    """A running job's side of its folder. It touches the disk only a few times a second."""

    def __init__(self, folder: AttemptFolder) -> None:
        self.folder = folder
        earlier = folder.report()
        self.history: History = earlier["history"]
        self._stage = earlier["progress"] and earlier["progress"]["stage"]
        self._checked = self._reported = time.monotonic()
        self._revoked = False

    @property
    def hooks(self) -> Hooks:
        return Hooks(on_progress=self._report, cancelled=self._cancelled)

    def _cancelled(self) -> bool:
        if not self._revoked and time.monotonic() - self._checked > _LEASE_SECONDS:
            self._checked, self._revoked = time.monotonic(), not self.folder.leased
        return self._revoked

    def _report(self, progress: Progress) -> None:
        if progress.stage == WAITING:  # The service sees that itself, and the history must stay.
            return
        metrics = {name: float(x) for name, x in progress.metrics.items() if math.isfinite(x)}
        new_stage, self._stage = progress.stage != self._stage, progress.stage
        if metrics:
            self._remember({"step": progress.done, **metrics}, new_stage)
        due = new_stage or time.monotonic() - self._reported > _REPORT_SECONDS
        if due and self.folder.leased:
            latest = asdict(progress) | {"metrics": metrics}
            report = {"version": VERSION, "progress": latest, "history": downsampled(self.history)}
            write_json(self.folder.path / "progress.json", report)
            self._reported = time.monotonic()

    def _remember(self, row: dict[str, float], new_stage: bool) -> None:
        # A resumed run goes back to its checkpoint.
        while self.history and (new_stage or self.history[-1]["step"] >= row["step"]):
            self.history.pop()
        self.history.append(row)
        if len(self.history) > 4 * _HISTORY_ROWS:
            self.history = downsampled(self.history)


def downsampled(history: History) -> History:
    """Enough rows for a plot, evenly spread over the steps, with the last among them."""
    if len(history) <= _HISTORY_ROWS:
        return history
    width = history[-1]["step"] / _HISTORY_ROWS
    return list({row["step"] // width: row for row in history}.values())
