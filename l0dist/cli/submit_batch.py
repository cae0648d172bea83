"""`l0dist submit` for several scans: a job for each, and the table of outcomes."""

import shlex
import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from l0dist.cli.notes import inert
from l0dist.cli.progress import progress_bar, say
from l0dist.cli.tables import table, tally
from l0dist.errors import InputError

if TYPE_CHECKING:
    from l0dist.service.client.batch import Submission
    from l0dist.service.client.service import Service


def submit_batch(service: "Service", inputs: Sequence[str], chosen: dict[str, Any]) -> None:
    """As for one job, a script gets only ids on standard output."""
    from l0dist.service.client.batch import REFUSED, BatchSubmitter
    from l0dist.solvers.driver import Progress

    submitter = BatchSubmitter(service, inputs, chosen)
    done: list[Submission] = []
    try:
        with progress_bar() as show:
            for scan in submitter.scans:
                show(Progress("submitting", len(done), len(submitter.scans), {}))
                done.append(submitter.submit(scan))
                if (job := done[-1].job) and not sys.stdout.isatty():
                    print(job.id, flush=True)
    finally:
        if done:
            _report(submitter.name, done)
    if refused := sum(each.outcome == REFUSED for each in done):
        raise InputError(f"{refused} of {len(done)} files could not be submitted")


def _report(batch: str, done: Sequence["Submission"]) -> None:
    rows = ((each.name, each.job and each.job.id, each.outcome, each.detail) for each in done)
    say(table(("NAME", "ID", "OUTCOME", "DETAIL"), rows))
    say(f"batch {inert(shlex.quote(batch))}: {tally(each.outcome for each in done)}")
