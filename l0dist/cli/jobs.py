"""The commands that talk to a running service."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from l0dist.cli import options
from l0dist.cli.notes import inert, note_line, say_notes, say_warning
from l0dist.cli.progress import progress_bar, say
from l0dist.cli.reading import Reading, reads_scan
from l0dist.errors import InputError

if TYPE_CHECKING:
    from l0dist.service.client.job import Job, JobStatus
    from l0dist.service.client.service import Service

app = typer.Typer()

_Workspace = Annotated[
    Path | None,
    typer.Option("--workspace", help="The service's folder; or set L0DIST_URL and L0DIST_TOKEN."),
]
_Id = Annotated[str, typer.Argument(metavar="ID", help="What submit printed.")]
_Timeout = Annotated[float | None, typer.Option(min=0, help="Stop waiting after these seconds.")]


def _connect(workspace: Path | None) -> "Service":
    from l0dist.service.client.service import connect

    return connect(workspace)


@app.command()
@reads_scan
def submit(
    source: Annotated[str, typer.Argument(metavar="INPUT", help="A scan; with --rhs, a matrix.")],
    reading: Reading,
    method: Annotated[
        str | None, typer.Option(help="By default frame, or pdasc with --rhs.")
    ] = None,
    settings: options.Settings = None,
    split: Annotated[str | None, typer.Option(help="auto, blocks or coupled.")] = None,
    rhs: Annotated[Path | None, typer.Option(help="b, to solve Ax = b.")] = None,
    rhs_variable: options.RhsVariable = None,
    grid: Annotated[
        list[str] | None,
        typer.Option(metavar="KEY=A,B,C", help="Make it a sweep, as for `l0dist sweep`."),
    ] = None,
    draws: Annotated[int | None, typer.Option(help="Sweep this many random points.")] = None,
    reference: Annotated[Path | None, typer.Option(help="The truth, to score a sweep.")] = None,
    name: Annotated[str | None, typer.Option(help="A label for lists.")] = None,
    priority: Annotated[int, typer.Option(help="Higher runs first.")] = 0,
    idempotency_key: Annotated[
        str | None, typer.Option(help="The same key again gives the same job, not a second.")
    ] = None,
    retries: Annotated[int | None, typer.Option(help="After a crash. [default: 5]")] = None,
    time_limit: Annotated[float | None, typer.Option(help="Seconds of running, in all.")] = None,
    workspace: _Workspace = None,
) -> None:
    """Give a job to the service, and print its id."""
    from l0dist.cli.sweep import parse_grid

    if rhs_variable and not rhs:
        raise InputError("--rhs-variable needs --rhs")
    flags = {
        **reading,
        "rhs": f"{rhs}:{rhs_variable}" if rhs_variable else rhs,
        "split": split,
        "method": method,
        "grid": parse_grid(grid) if grid else None,
        "draws": draws,
        "reference": reference,
        "name": name,
        "priority": priority,
        "idempotency_key": idempotency_key,
        "retries": retries,
        "time_limit": time_limit,
    }
    chosen: dict[str, Any] = options.parse_settings(settings)
    if taken := chosen.keys() & {*flags, "self", "subject"}:
        raise InputError(f"{min(taken)} is not an option of a method: see l0dist submit --help")
    chosen |= {flag: value for flag, value in flags.items() if value is not None}
    print(_connect(workspace).submit(source, **chosen).id)


@app.command()
def jobs(
    state: Annotated[str | None, typer.Option(help="Only the jobs in this state.")] = None,
    limit: Annotated[int | None, typer.Option(min=1, help="Only this many, the newest.")] = None,
    as_json: options.Json = False,
    workspace: _Workspace = None,
) -> None:
    """List the service's jobs, the newest first."""
    from datetime import datetime

    found = _connect(workspace).jobs(state, limit)
    if as_json:
        print(json.dumps(found))
        return
    layout = "{:16}  {:9}  {:16}  {:>8}  {:11}  {}"
    print(layout.format("ID", "STATE", "SUBMITTED", "PRIORITY", "KIND", "NAME"))
    for job in found:
        submitted = f"{datetime.fromtimestamp(job.submitted):%Y-%m-%d %H:%M}"
        row = layout.format(job.id, job.state, submitted, job.priority, job.kind, inert(job.name))
        print(row.rstrip())


@app.command()
def status(job_id: _Id, as_json: options.Json = False, workspace: _Workspace = None) -> None:
    """Show a job's state and progress."""
    _show(_connect(workspace).job(job_id).status(), as_json)


@app.command()
def wait(
    job_id: _Id,
    timeout: _Timeout = None,
    as_json: options.Json = False,
    workspace: _Workspace = None,
) -> None:
    """Follow a job to its end. Exit 0 if it succeeded, and 1 if not."""
    ended = _follow(_connect(workspace).job(job_id), timeout)
    if as_json:
        _show(ended, as_json)
    say_notes(ended.notes)
    ended.raise_unless_succeeded()
    say(f"job {job_id} succeeded" + ("" if ended.converged else ", but did not converge"))


@app.command()
def cancel(job_id: _Id, workspace: _Workspace = None) -> None:
    """Stop a job, or take it out of the queue."""
    state = _connect(workspace).job(job_id).cancel().state
    say(
        f"job {job_id} is cancelled"
        if state == "cancelled"
        else f"job {job_id} had already {state}"
    )


@app.command()
def fetch(
    job_id: _Id,
    output: Annotated[
        str,
        typer.Argument(help="As for recon; for a sweep also a .csv, or a folder for all of it."),
    ],
    waiting: Annotated[bool, typer.Option("--wait", help="Wait for the job to end.")] = False,
    overwrite: options.Overwrite = False,
    workspace: _Workspace = None,
) -> None:
    """Write the result of a job that has succeeded."""
    from l0dist.service.client.saving import check_saving, save

    job = _connect(workspace).job(job_id)
    found = job.status()
    check_saving(output, found.kind, overwrite, job.inputs())
    if waiting:
        found = _follow(job, None)
    found.raise_unless_succeeded()
    say_notes(found.notes)
    save(output, found.kind, job.result(), found.record, overwrite)
    if not found.converged:
        say_warning("the job did not converge")
    say(f"wrote {output}")


@app.command()
def delete(
    job_ids: Annotated[list[str] | None, typer.Argument(metavar="[ID]...")] = None,
    older_than: Annotated[
        float | None, typer.Option(min=0, metavar="DAYS", help="All that ended this long ago.")
    ] = None,
    workspace: _Workspace = None,
) -> None:
    """Delete jobs that have ended, with their input and results, and print their ids."""
    if bool(job_ids) == (older_than is not None):
        raise InputError("give either the ids of jobs or --older-than")
    service = _connect(workspace)
    for job in [service.job(job_id) for job_id in job_ids or ()]:
        job.delete()
        print(job.id)
    if older_than is not None:
        for job_id in service.delete_jobs(older_than * 24 * 3600):
            print(job_id)


def _follow(job: "Job", timeout: float | None) -> "JobStatus":
    from l0dist.cluster.watch import WAITING
    from l0dist.solvers.driver import Progress

    told = None
    with progress_bar() as show:

        def hear(now: "JobStatus") -> None:
            nonlocal told
            if told != (now.state, now.attempts):
                told = now.state, now.attempts
                why = f" (last stopped because {inert(now.error)})" if now.error else ""
                say(f"job {job.id} is {now.state}{why}")
            if now.progress and now.progress["stage"] == WAITING:
                say_warning("the cluster has no worker: waiting for one")
            elif now.progress:
                show(Progress(**now.progress))

        return job.wait(timeout, hear)


def _show(found: "JobStatus", as_json: bool) -> None:
    rows = [f"{name}: {text}" for name, text in found.summary().items()]
    rows += [note_line(note) for note in found.notes]
    print(json.dumps(found) if as_json else "\n".join(map(inert, rows)))
