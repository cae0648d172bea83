"""`l0dist fetch`: writing the results of jobs to the user's files."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import typer

from l0dist.cli import options
from l0dist.cli.job_choice import Batch, Workspace, choose, connect
from l0dist.cli.job_control import follow, follow_each
from l0dist.cli.notes import inert, say_notes
from l0dist.cli.progress import say
from l0dist.cli.tables import say_shared_notes, table, tally
from l0dist.errors import Error, InputError, ResultWarning, RunError

if TYPE_CHECKING:
    from l0dist.service.client.job import Job, JobStatus

app = typer.Typer()

_FIELD = re.compile(r"\{(name|id)\}")


@app.command()
def fetch(
    arguments: Annotated[
        list[str],
        typer.Argument(
            metavar="[ID]... OUTPUT",
            help="Ids, or their starts. OUTPUT is as for recon; for a sweep also a .csv, or a "
            "folder for all of it. In it, {name} and {id} stand for each job's own.",
        ),
    ],
    batch: Batch = None,
    record: options.Record = None,
    waiting: Annotated[bool, typer.Option("--wait", help="Wait for the jobs to end.")] = False,
    overwrite: options.Overwrite = False,
    workspace: Workspace = None,
) -> None:
    """Write the results of jobs that have succeeded, or a stopped sweep's finished points."""
    *ids, output = arguments
    if not ids and batch is None:
        raise InputError("give the ids of jobs, or --batch, and then the output")
    if record and Path(record).suffix.lower() != ".json":
        raise InputError(f"--record takes a .json file, not {record}")
    jobs, single = choose(connect(workspace), ids, batch)
    downloads = [_Download.of(job, output, record, overwrite) for job in jobs]
    if not single:
        _check_together(downloads, [output, *filter(None, [record])])
        _fetch_each(downloads, waiting)
        return
    (download,) = downloads
    download.check()
    status = follow(download.job, None) if waiting else download.status
    if status.state == "succeeded":
        say_notes(status.notes)
    say_notes(download.write(status))
    say(f"wrote {inert(download.output)}")


@dataclass(frozen=True)
class _Download:
    job: "Job"
    #: When the command began.
    status: "JobStatus"
    inputs: list[str]
    output: str
    record: str | None
    overwrite: bool

    @classmethod
    def of(cls, job: "Job", output: str, record: str | None, overwrite: bool) -> "_Download":
        status = job.status()
        paths = _filled(output, status), record and _filled(record, status)
        return cls(job, status, job.inputs(), *paths, overwrite)

    @property
    def paths(self) -> list[str]:
        return [self.output, *filter(None, [self.record])]

    def check(self) -> None:
        from l0dist.service.client.saving import check_saving

        check_saving(self.output, self.status.kind, self.overwrite, self.inputs, self.record)

    def write(self, status: "JobStatus") -> list[str]:
        """Download the result and write it. Returns the notes on what was written."""
        from l0dist.service.client.saving import save

        if status.is_stopped and status.kind == "sweep":
            return self._write_points(status)
        status.raise_unless_succeeded()
        save(self.output, status.kind, _quietly(self.job), status.record, self.overwrite)
        self.write_record(status)
        return status.notes + ["warning: the job did not converge"] * (not status.converged)

    def write_record(self, status: "JobStatus") -> None:
        from l0dist.reconstruction.like import write_record

        if self.record and status.record:
            write_record(self.record, status.record, self.overwrite)

    def _write_points(self, status: "JobStatus") -> list[str]:
        from l0dist.service.client.saving import holds_points, save
        from l0dist.service.refusals import ConflictError

        why = "was cancelled" if status.state == "cancelled" else f"failed ({status.error})"
        if self.record or not holds_points(self.output):
            raise RunError(
                f"job {status.id} {why}, so it has no winner and no record: its finished points "
                "can go to a .csv or a folder"
            )
        try:
            points = _quietly(self.job, partial=True)
        except ConflictError:
            points = None
        if points is None or points.summary()["failed"] == len(points):
            raise RunError(f"job {status.id} {why}, and had finished no point")
        save(self.output, status.kind, points, None, self.overwrite)
        doubt = f"warning: the sweep {why}: this is only what it had finished, with no winner"
        return [*status.notes, doubt]


def _quietly(job: "Job", partial: bool = False) -> Any:
    """The result, without the warnings that the job's notes already hold."""
    with warnings.catch_warnings(action="ignore", category=ResultWarning):
        return job.result(partial=partial)


def _filled(pattern: str, status: "JobStatus") -> str:
    """Anyone may have named the job, so its name must not lead to another folder."""
    name = "".join(letter if letter.isprintable() else "_" for letter in status.name)
    fields = {"name": re.sub(r"[/\\:]|^[.~]", "_", name) or status.id, "id": status.id}
    return _FIELD.sub(lambda found: fields[found[1]], pattern)


def _check_together(downloads: Sequence[_Download], patterns: Sequence[str]) -> None:
    """Refuse outputs that clash with each other, or with what any of the jobs was made from."""
    from l0dist.store.overlap import check_apart

    for pattern in patterns:
        if not _FIELD.search(pattern):
            raise InputError(f"each job needs an output of its own: put {{name}} in {pattern}")
    owners: dict[str, str] = {}
    for download in downloads:
        for path in download.paths:
            if (other := owners.setdefault(path, download.job.id)) != download.job.id:
                raise InputError(
                    f"jobs {other} and {download.job.id} would both make {inert(path)}: "
                    "put {id} in its name"
                )
    check_apart({file for download in downloads for file in download.inputs}, owners)


class _Outcome(NamedTuple):
    word: str
    detail: str
    notes: Sequence[str] = ()


def _fetch_each(downloads: Sequence[_Download], waiting: bool) -> None:
    from l0dist.service.client.saving import is_saved, make_folder

    wanted = [each for each in downloads if each.overwrite or not is_saved(each.output)]
    for path in (path for download in downloads for path in download.paths):
        make_folder(path)
    for download in wanted:
        download.check()
    jobs = [download.job for download in wanted]
    ended = follow_each(jobs, None) if waiting else (job.status() for job in jobs)
    fetched = {
        status.id: _attempt(download, status)
        for status, download in zip(ended, wanted, strict=True)
    }
    rows = [(each.status, fetched.get(each.job.id) or _existing(each)) for each in downloads]
    say_shared_notes([(job.name or job.id, outcome.notes) for job, outcome in rows])
    cells = ((job.name, job.id, outcome.word, outcome.detail) for job, outcome in rows)
    print(table(("NAME", "ID", "OUTCOME", "DETAIL"), cells))
    words = [outcome.word for _, outcome in rows]
    if set(words) - {"written", "skipped"}:
        raise RunError(f"not every result was written: {tally(words)}")
    say(tally(words))


def _attempt(download: _Download, status: "JobStatus") -> _Outcome:
    from l0dist.service.client.saving import mark_fetched
    from l0dist.service.refusals import UnavailableError

    try:
        notes = download.write(status)
        mark_fetched(download.output, status)
    except UnavailableError:
        raise
    except (Error, OSError) as error:
        if status.state == "succeeded":
            return _Outcome("not written", str(error))
        return _Outcome(status.state, status.error or "", status.notes)
    return _Outcome("written", download.output, notes)


def _existing(download: _Download) -> _Outcome:
    """An output of the same name from another job must not pass for this one's."""
    from l0dist.service.client.saving import is_saved, was_fetched

    if not was_fetched(download.output, download.status):
        cause = f"{download.output} exists, and is not known to be this result: see --overwrite"
        return _Outcome("not written", cause)
    if download.record and not is_saved(download.record):
        download.write_record(download.status)
    return _Outcome("skipped", f"{download.output} has been fetched")
