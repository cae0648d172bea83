"""How a command finds the service, and the jobs that its arguments stand for."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NamedTuple

import typer

from l0dist.errors import InputError

if TYPE_CHECKING:
    from l0dist.service.client.job import Job
    from l0dist.service.client.service import Service

Workspace = Annotated[
    Path | None,
    typer.Option("--workspace", help="The service's folder; or set L0DIST_URL and L0DIST_TOKEN."),
]
Ids = Annotated[
    list[str] | None,
    typer.Argument(metavar="[ID]...", help="What submit printed, or the start of it."),
]
Batch = Annotated[
    str | None, typer.Option("--batch", metavar="NAME", help="The jobs of this batch.")
]


class Chosen(NamedTuple):
    jobs: list["Job"]
    #: One job was asked for, so the answer is about that job and not a table.
    single: bool


def connect(workspace: Path | None) -> "Service":
    from l0dist.service.client.service import connect

    return connect(workspace)


def choose(
    service: "Service", ids: list[str] | None, batch: str | None, superseded: bool = False
) -> Chosen:
    """Each job once. All are found before any is acted on, so one bad id stops the command.

    With `superseded`, a batch includes the jobs whose files have since been submitted again.
    """
    if not ids and batch is None:
        raise InputError("give the ids of jobs, or --batch")
    jobs = [_job(service, start) for start in ids or ()]
    if batch is not None:
        found = service.batch(batch)
        jobs += found.jobs(superseded)
    return Chosen(list({job.id: job for job in jobs}.values()), batch is None and len(jobs) == 1)


def _job(service: "Service", start: str) -> "Job":
    from l0dist.service.refusals import UnknownJobError

    try:
        return service.job(start)
    except UnknownJobError as error:
        if 0 < len(start) <= 200 and service.jobs(limit=1, batch=start):
            raise InputError(f"{start!r} is a batch, not a job: give it as --batch") from error
        raise
