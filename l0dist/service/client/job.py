"""A job, as its user sees it."""

import json
import math
import tempfile
import time
import warnings
import weakref
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from l0dist.errors import CancelledError, ResultWarning, RunError
from l0dist.formats.atomic import naming_full_disk
from l0dist.service.client.transport import PATIENCE_SECONDS, Transport
from l0dist.service.refusals import UnknownJobError

if TYPE_CHECKING:
    from l0dist.reconstruction.result import Reconstruction
    from l0dist.solvers.result import Result
    from l0dist.sweeps.result import Sweep

# A wait outlasts a restart of the service.
_RESTART_SECONDS = 300.0


class WaitTimeoutError(RunError, TimeoutError):
    """The job has not ended yet. It goes on."""


class JobStatus(dict[str, Any]):
    """A job's state at one moment, as a dict: `status.state` and `status["state"]` are the same.

    Attributes:
        id: The job's id. `name`, `batch`, `input`, `method`, `options` and `grid` are as submitted.
        kind: "reconstruct", "solve" or "sweep".
        state: "queued", "running", "succeeded", "failed" or "cancelled".
        progress: The `stage`, `done` and `total` of its latest report, or None.
        converged: Whether the solver met its criterion, once the job has succeeded.
        error: Why it failed, or why it was last started again.
        warnings: The doubts among its `notes`.
        submitted: Seconds since 1970, as are `started` and `finished`.
        seconds: The time spent running, over all `attempts`.
        record: How the result was made, once it has succeeded. It is left out of lists.

    Example:
        >>> A, b, _, _ = l0dist.random_problem()
        >>> status = l0dist.connect("workspace").submit((A, b)).wait()
        >>> status.kind, status.state, status.converged
        ('solve', 'succeeded', True)
    """

    def __getattr__(self, name: str) -> Any:
        try:
            return self[name]
        except KeyError:
            raise AttributeError(name) from None

    @property
    def notes(self) -> list[str]:
        """What was inferred about the input and the run. A doubt begins with "warning: "."""
        return list(self.get("notes") or (self.get("record") or {}).get("notes") or ())

    @property
    def is_stopped(self) -> bool:
        """Whether the job failed or was cancelled, and so can be retried."""
        return self.state in ("failed", "cancelled")

    def summary(self) -> dict[str, str]:
        """What `l0dist status` prints, as labelled lines of text."""
        counted = self.progress and self.progress["total"]
        layout = "{stage} {done} of {total}" if counted else "{stage}"
        progress = self.progress and layout.format(**self.progress)
        files = dict(self.get("input") or {})
        rows = {
            **{name: self.get(name) for name in ("id", "name", "batch", "state", "kind")},
            "input": files.pop("path", None),
            "read with": _assignments(files),
            "method": self.method,
            "options": _assignments(self.get("options") or {}),
            "grid": self.get("grid") and json.dumps(self.grid),
            "progress": progress,
            "converged": {True: "yes", False: "no"}.get(self.converged),
            "attempts": self.attempts,
            "seconds": self.started and f"{self.seconds:.3g}",
            "error" if self.state == "failed" else "last stopped because": self.error,
        }
        return {name: str(value) for name, value in rows.items() if value}

    def raise_unless_succeeded(self) -> None:
        """Raise an `Error` with the cause if the job failed, was cancelled or has not ended."""
        if self.state == "cancelled":
            raise CancelledError(f"job {self.id} was cancelled")
        if self.state == "failed":
            raise RunError(f"job {self.id} failed: {self.error}")
        if self.state != "succeeded":
            raise WaitTimeoutError(f"job {self.id} is still {self.state}")


def _assignments(values: dict[str, Any]) -> str:
    return " ".join(f"{name}={value}" for name, value in values.items())


class Job:
    """A handle on one job of the service, from `Service.submit` or `Service.job`.

    Attributes:
        id: What finds the job again, from any process.

    Example:
        >>> A, b, x, _ = l0dist.random_problem()
        >>> job = l0dist.connect("workspace").submit((A, b))
        >>> np.allclose(job.result(timeout=60).x, x)
        True
        >>> job.delete()
    """

    def __init__(self, transport: Transport, job_id: str) -> None:
        if not (isinstance(job_id, str) and job_id.isascii() and job_id.isalnum()):
            raise UnknownJobError(f"there is no job {job_id!r}")
        self.id, self._transport, self._path = job_id, transport, f"jobs/{job_id}"

    def status(self) -> JobStatus:
        """Ask the service for the job's state now."""
        return JobStatus(self._transport.call("GET", self._path))

    def wait(
        self, timeout: float | None = None, on_status: Callable[[JobStatus], None] | None = None
    ) -> JobStatus:
        """Wait until the job has ended, in whatever way, and return its status.

        Args:
            timeout: Seconds after which to raise `TimeoutError`, if given. The job goes on.
            on_status: Called with each earlier status, about twice a second.
        """
        deadline = time.monotonic() + (math.inf if timeout is None else timeout)
        patience = PATIENCE_SECONDS
        while True:
            left = max(0.0, deadline - time.monotonic())
            query = {"wait": round(min(left, 0.5 if on_status else 30), 3)}
            answer = self._transport.call(
                "GET", self._path, params=query, patience=min(left, patience)
            )
            status, patience = JobStatus(answer), _RESTART_SECONDS
            if status.finished is not None:
                return status
            if time.monotonic() >= deadline:
                raise WaitTimeoutError(f"job {self.id} is still {status.state} after {timeout:g} s")
            if on_status:
                on_status(status)

    def result(
        self, timeout: float | None = None, *, partial: bool = False
    ) -> "Reconstruction | Result | Sweep":
        """Wait, and return what `reconstruct`, `solve` or `sweep` would have.

        A job that failed or was cancelled raises an `Error` with the cause. Each doubt in its notes
        is a ResultWarning.

        Args:
            timeout: Seconds after which to raise `TimeoutError`, if given. The job goes on.
            partial: Whether a stopped sweep gives the points that it had finished, with no winner.
        """
        from l0dist.service.archive import unpack
        from l0dist.service.jobs.results import finished_points, restore

        status = self.wait(timeout)
        partial = partial and status.is_stopped and status.kind == "sweep"
        if not partial:
            status.raise_unless_succeeded()
        for note in status.notes:
            if note.startswith("warning: "):
                warnings.warn(note.removeprefix("warning: "), ResultWarning, stacklevel=2)
        owner = tempfile.TemporaryDirectory(prefix="l0dist-result-")
        archive, query = Path(owner.name, "result.tar"), {"partial": True} if partial else {}
        with naming_full_disk(f"{tempfile.gettempdir()}, the folder for downloads (TMPDIR)"):
            self._transport.call("GET", f"{self._path}/result", save_to=archive, params=query)
            unpack(archive, archive.parent)
        archive.unlink()
        if partial:
            sweep = finished_points(archive.parent / "result.zarr", status.grid, status.options)
            weakref.finalize(sweep.store, owner.cleanup)
            return sweep
        return restore(archive.parent, owner.cleanup)

    def inputs(self) -> list[str]:
        """The files that the job was made from, and its own folder in the workspace."""
        try:
            return self._transport.call("GET", f"{self._path}/inputs")
        except UnknownJobError:  # A service of release 0.1.0 does not say.
            return []

    def cancel(self) -> JobStatus:
        """Stop the job. One that has already ended is left as it is."""
        return JobStatus(self._transport.call("POST", f"{self._path}/cancel"))

    def retry(self) -> JobStatus:
        """Queue a failed or cancelled job again. It resumes from what it had done."""
        return JobStatus(self._transport.call("POST", f"{self._path}/retry"))

    def delete(self) -> None:
        """Delete a job that has ended, with its input and result."""
        self._transport.call("DELETE", self._path)

    def __repr__(self) -> str:
        return f"Job({self.id})"

    def _repr_html_(self) -> str:
        from l0dist.solvers.result import html_table

        status = self.status()
        notes = {"notes": "; ".join(status.notes)} if status.notes else {}
        return html_table("Job", status.summary() | notes)
