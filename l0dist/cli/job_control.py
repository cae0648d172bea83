"""The commands that follow, stop, retry and delete jobs."""

import json
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Annotated

import typer

from l0dist.cli import options
from l0dist.cli.job_choice import Batch, Ids, Workspace, choose, connect
from l0dist.cli.notes import inert, say_notes, say_warning
from l0dist.cli.progress import progress_bar, say
from l0dist.cli.tables import say_shared_notes, table, tally
from l0dist.errors import InputError, RunError

if TYPE_CHECKING:
    from l0dist.service.client.job import Job, JobStatus

app = typer.Typer()


@app.command()
def wait(
    ids: Ids = None,
    batch: Batch = None,
    timeout: Annotated[
        float | None, typer.Option(min=0, help="Stop waiting after these seconds.")
    ] = None,
    as_json: options.Json = False,
    workspace: Workspace = None,
) -> None:
    """Follow jobs to their end. Exit 0 if all succeeded, and 1 if not."""
    from l0dist.service.client.job import WaitTimeoutError

    jobs, single = choose(connect(workspace), ids, batch)
    if single:
        ended = follow(jobs[0], timeout)
        if as_json:
            print(json.dumps(ended))
        say_notes(ended.notes)
        ended.raise_unless_succeeded()
        say(f"job {ended.id} succeeded" + ("" if ended.converged else ", but did not converge"))
        return
    try:
        found = list(follow_each(jobs, timeout))
    except WaitTimeoutError:
        found = [job.status() for job in jobs]
    say_shared_notes([(job.name or job.id, job.notes) for job in found])
    print(json.dumps(found) if as_json else _outcomes(found))
    if any(job.state != "succeeded" for job in found):
        raise RunError(f"not every job succeeded: {tally(job.state for job in found)}")
    say(tally(job.state for job in found))


def _outcomes(found: Sequence["JobStatus"]) -> str:
    def row(job: "JobStatus") -> list[object]:
        detail = "did not converge" if job.converged is False else job.error
        seconds = job.started and f"{job.seconds:.2f}"
        return [job.name, job.id, job.state, seconds, len(job.warnings) or None, detail]

    return table(("NAME", "ID", "STATE", "SECONDS", "WARNINGS", "DETAIL"), map(row, found))


@app.command()
def cancel(ids: Ids = None, batch: Batch = None, workspace: Workspace = None) -> None:
    """Stop jobs, or take them out of the queue."""
    jobs = choose(connect(workspace), ids, batch, superseded=True).jobs
    # The last go first, so that none starts in the place of one that was just stopped.
    for ended in [job.cancel() for job in reversed(jobs)][::-1]:
        outcome = "is cancelled" if ended.state == "cancelled" else f"had already {ended.state}"
        say(f"job {ended.id} {outcome}")


@app.command()
def retry(ids: Ids = None, batch: Batch = None, workspace: Workspace = None) -> None:
    """Queue failed or cancelled jobs again, and print their ids. Each resumes where it was."""
    jobs, single = choose(connect(workspace), ids, batch)
    retried = refused = 0
    for job in jobs:
        if not (found := job.status()).is_stopped:
            if single:
                raise InputError(f"job {job.id} has not stopped short: its state is {found.state}")
            continue
        try:
            print(job.retry().id)
            retried += 1
        except InputError as error:
            if single:
                raise
            say_warning(f"job {job.id} was not retried: {error}")
            refused += 1
    if refused:
        raise InputError(f"{refused} of {retried + refused} stopped jobs could not be retried")
    if not single:
        say(f"{retried} of {len(jobs)} jobs had stopped, and are queued again")


@app.command()
def delete(
    ids: Ids = None,
    batch: Batch = None,
    older_than: Annotated[
        float | None, typer.Option(min=0, metavar="DAYS", help="All that ended this long ago.")
    ] = None,
    workspace: Workspace = None,
) -> None:
    """Delete jobs that have ended, with their input and results, and print their ids."""
    if (bool(ids) or batch is not None) == (older_than is not None):
        raise InputError("give either the ids of jobs, or --batch, or --older-than")
    service = connect(workspace)
    if older_than is not None:
        for job_id in service.delete_jobs(older_than * 24 * 3600):
            print(job_id)
        return
    for job in choose(service, ids, batch, superseded=True).jobs:
        job.delete()
        print(job.id)


def follow(job: "Job", timeout: float | None) -> "JobStatus":
    """Wait for one job, showing its progress."""
    from l0dist.solvers.driver import Progress

    told = None
    with progress_bar() as show:

        def hear(now: "JobStatus") -> None:
            nonlocal told
            if told != (now.state, now.attempts):
                told = now.state, now.attempts
                why = f" (last stopped because {inert(now.error)})" if now.error else ""
                say(f"job {job.id} is {now.state}{why}")
            if not _warn_of_no_worker(now) and now.progress:
                show(Progress(**now.progress))

        return job.wait(timeout, hear)


def follow_each(jobs: Sequence["Job"], timeout: float | None) -> Iterator["JobStatus"]:
    """Wait for each job in turn, showing how many have ended."""
    from l0dist.service.client.batch import wait_for_each
    from l0dist.solvers.driver import Progress

    with progress_bar() as show:
        show(Progress("jobs", 0, len(jobs), {}))
        for done, ended in enumerate(wait_for_each(jobs, timeout, _warn_of_no_worker), start=1):
            yield ended
            show(Progress("jobs", done, len(jobs), {}))


def _warn_of_no_worker(now: "JobStatus") -> bool:
    from l0dist.cluster.watch import WAITING

    if is_stuck := bool(now.progress and now.progress["stage"] == WAITING):
        say_warning("the cluster has no worker: waiting for one")
    return is_stuck
