"""The commands that give jobs to a running service, and show them."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

from l0dist.cli import fetch, job_control, options
from l0dist.cli.job_choice import Batch, Workspace, connect
from l0dist.cli.notes import inert, note_line
from l0dist.cli.reading import Reading, reads_scan
from l0dist.cli.submit_batch import submit_batch
from l0dist.cli.tables import table
from l0dist.errors import InputError
from l0dist.formats.inputs import is_batch

app = typer.Typer()


@app.command()
@reads_scan
def submit(
    sources: Annotated[
        list[str],
        typer.Argument(
            metavar="INPUT...",
            help="A scan or problem store; with --rhs, a matrix. Several, or a folder: a batch.",
        ),
    ],
    reading: Reading,
    method: Annotated[
        str | None, typer.Option(help="By default frame, or pdasc for a problem.")
    ] = None,
    settings: options.Settings = None,
    like: options.Like = None,
    split: Annotated[str | None, typer.Option(help="auto, blocks or coupled.")] = None,
    rhs: Annotated[Path | None, typer.Option(help="b, to solve Ax = b.")] = None,
    rhs_variable: options.RhsVariable = None,
    grid: Annotated[
        list[str] | None,
        typer.Option(metavar="KEY=A,B,C", help="Make it a sweep, as for `l0dist sweep`."),
    ] = None,
    draws: Annotated[int | None, typer.Option(help="Sweep this many random points.")] = None,
    reference: Annotated[Path | None, typer.Option(help="The truth, to score a sweep.")] = None,
    name: Annotated[str | None, typer.Option(help="By default, that of the file.")] = None,
    batch: Annotated[
        str | None, typer.Option(metavar="NAME", help="By default, from the folder and options.")
    ] = None,
    priority: Annotated[int, typer.Option(help="Higher runs first.")] = 0,
    idempotency_key: Annotated[
        str | None, typer.Option(help="The same key again gives the same job, not a second.")
    ] = None,
    retries: Annotated[int | None, typer.Option(help="After a crash. [default: 5]")] = None,
    time_limit: Annotated[float | None, typer.Option(help="Seconds of running, in all.")] = None,
    workspace: Workspace = None,
) -> None:
    """Give the service a job for each input, and print the ids."""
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
        "batch": batch,
        "priority": priority,
        "idempotency_key": idempotency_key,
        "retries": retries,
        "time_limit": time_limit,
    }
    chosen: dict[str, Any] = options.parse_settings(settings)
    if taken := chosen.keys() & {*flags, "self", "subject"}:
        raise InputError(f"{min(taken)} is not an option of a method: see l0dist submit --help")
    if like:
        from l0dist.reconstruction.like import settings_like

        flags["method"], earlier = settings_like(like, method, {})
        swept = parse_grid(grid) if grid else {}
        chosen = {name: value for name, value in earlier.items() if name not in swept} | chosen
    chosen |= {flag: value for flag, value in flags.items() if value is not None}
    if is_batch(sources):
        submit_batch(connect(workspace), sources, chosen)
    else:
        print(connect(workspace).submit(sources[0], **chosen).id)


@app.command()
def jobs(
    state: Annotated[str | None, typer.Option(help="Only the jobs in this state.")] = None,
    batch: Batch = None,
    search: Annotated[
        str | None,
        typer.Option(metavar="WORDS", help="In the name, batch, input, method or error."),
    ] = None,
    limit: Annotated[int | None, typer.Option(min=1, help="Only this many, the newest.")] = None,
    as_json: options.Json = False,
    workspace: Workspace = None,
) -> None:
    """List the service's jobs, the newest first."""
    from datetime import datetime

    found = connect(workspace).jobs(state, limit, batch=batch, search=search)
    if as_json:
        print(json.dumps(found))
        return
    rows = []
    for job in found:
        submitted = f"{datetime.fromtimestamp(job.submitted):%Y-%m-%d %H:%M}"
        labels = job.name, job.get("batch")
        rows.append((job.id, job.state, submitted, job.priority, job.kind, *labels))
    print(table(("ID", "STATE", "SUBMITTED", "PRIORITY", "KIND", "NAME", "BATCH"), rows))


@app.command()
def status(
    job_id: Annotated[
        str, typer.Argument(metavar="ID", help="What submit printed, or the start of it.")
    ],
    as_json: options.Json = False,
    workspace: Workspace = None,
) -> None:
    """Show a job's input, options, state, progress and notes."""
    found = connect(workspace).job(job_id).status()
    rows = [f"{name}: {text}" for name, text in found.summary().items()]
    rows += [note_line(note) for note in found.notes]
    print(json.dumps(found) if as_json else "\n".join(map(inert, rows)))


app.add_typer(job_control.app)
app.add_typer(fetch.app)
