"""A job's zero-filled image, made by a second job on the same input when somebody asks for it."""

import shutil
from dataclasses import dataclass

from l0dist.service.jobs import inputs
from l0dist.service.jobs.bundle import open_bundle
from l0dist.service.jobs.dispatcher import Dispatcher
from l0dist.service.jobs.intake import Intake
from l0dist.service.jobs.queue import JobRow, Queue
from l0dist.service.jobs.roots import check_unchanged
from l0dist.service.jobs.workspace import Workspace
from l0dist.service.models import JobRequest, State, parse_request
from l0dist.service.refusals import ConflictError
from l0dist.sweeps.grid import SCAN_AXES

METHOD = "zero-filled"


@dataclass(frozen=True)
class ZeroFilling:
    workspace: Workspace
    queue: Queue
    intake: Intake
    dispatcher: Dispatcher

    def find(self, job: JobRow) -> JobRow | None:
        request = _request_for(job)
        return self.queue.repeated(request.idempotency_key, request.digest())

    def submit(self, job: JobRow) -> JobRow:
        """The same job each time, unless that one was stopped or deleted."""
        self._check_comparable(job)
        if earlier := self.find(job):
            if earlier.state not in (State.FAILED, State.CANCELLED):
                return earlier
            self.dispatcher.delete(earlier.id)
        request = _request_for(job)
        if job.request.input and job.stamps is not None:
            check_unchanged(job.request.input, job.stamps)
            return self.intake.accept_files(request)
        with self.intake.new_input() as path:
            try:
                path.hardlink_to(self.workspace.input_file(job.id))
            except OSError:  # This file system has no hard links.
                shutil.copyfile(self.workspace.input_file(job.id), path)
            return self.intake.accept_upload(path, request, request.digest(), job.origin)

    def _check_comparable(self, job: JobRow) -> None:
        request = job.request
        if request.input:
            is_scan = request.input.rhs is None
        else:
            is_scan = inputs.holds_scan(open_bundle(self.workspace.input_file(job.id)))
        if not is_scan:
            raise ConflictError(f"job {job.id} solves a linear system, not a scan")
        grids = request.grid if isinstance(request.grid, list) else [request.grid or {}]
        if changed := {name for names in (request.options, *grids) for name in names} & {
            *SCAN_AXES
        }:
            raise ConflictError(
                f"the sweep changes the scan's {min(changed)}, so the scan's own zero-filled image "
                f"is not that of its points: add method={METHOD} to its grid"
            )


def _request_for(job: JobRow) -> JobRequest:
    files = job.request.input
    fields = {
        "input": files and files.model_copy(update={"reference": None}),
        "method": METHOD,
        "name": f"{(job.request.name or job.id)[:180]} ({METHOD})",
        # Somebody is waiting to look at it, and it is quick.
        "priority": min(job.request.priority + 1, 10**6),
        "idempotency_key": f"{METHOD} {job.id}",
    }
    return parse_request(fields)
