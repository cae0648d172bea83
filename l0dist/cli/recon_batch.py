"""`l0dist recon` for several scans: naming their outputs, running them, and reporting."""

import json
from collections.abc import Iterable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import asdict, replace
from functools import partial
from itertools import starmap
from pathlib import Path
from typing import Any

from l0dist.cli import receipts
from l0dist.cli.batch import DONE, FAILED, REFUSED, Outcome, attempt, run_batch
from l0dist.cli.options import NAME
from l0dist.cli.progress import progress_bar, say
from l0dist.cli.reading import files_named
from l0dist.cli.recon_task import ReconTask
from l0dist.cli.scheduler import SchedulerFlags
from l0dist.cli.tables import say_shared_notes, table, tally
from l0dist.cluster.start import embedded_cluster
from l0dist.errors import InputError
from l0dist.formats.inputs import NamedScan, named_scans
from l0dist.formats.sources import FILE_OPTIONS, spoke_order
from l0dist.mri.scan import Scan
from l0dist.reconstruction.claim import work_directory_of
from l0dist.reconstruction.planner import Resources, plan
from l0dist.reconstruction.record import doubts
from l0dist.solvers.driver import Hooks, Progress
from l0dist.store.locations import is_remote
from l0dist.store.overlap import check_apart


def tasks_of(inputs: Sequence[str], pattern: ReconTask, like: str | None) -> dict[str, ReconTask]:
    """A task for each scan, by its name. Outputs that clash with anything are refused."""
    _ = pattern.settings  # A bad option is refused once, and not for each scan.
    for output in pattern.outputs:
        if NAME not in output:
            raise InputError(f"each scan needs an output of its own: put {NAME} in {output}")
    tasks: dict[str, ReconTask] = {}
    for scan in _scans(inputs, pattern):
        task = _task(scan, pattern)
        task.check_names()
        if (other := tasks.setdefault(scan.name, task)) is not task:
            raise InputError(f"{other.source} and {task.source} would both make {task.output}")
    each = tasks.values()
    check_apart(
        {like, *(file for task in each for file in (task.source, *files_named(task.reading)))},
        [output for task in each for output in task.outputs],
        [work_directory_of(task.output, task.work_directory) for task in each],
    )
    return tasks


def _scans(inputs: Sequence[str], pattern: ReconTask) -> list[NamedScan]:
    """Neither a scan's further files nor what an earlier run wrote beside it are scans."""
    found = named_scans(inputs)
    tasks = [_task(scan, pattern) for scan in found]
    others = {file for task in tasks for file in files_named(task.reading)}
    folders = {Path(task.source).parent.resolve() for task in tasks}
    outputs = (output for task in tasks for output in task.outputs)
    beside = (output for output in outputs if Path(output).parent.resolve() in folders)
    return named_scans(inputs, [*others, *filter(receipts.is_ours, beside)])


def _task(scan: NamedScan, pattern: ReconTask) -> ReconTask:
    """Its paths are absolute, since a worker may have another working directory."""

    def whole(path: str) -> str:
        return path if "://" in path else str(Path(path).expanduser().absolute())

    def named(path: str | None) -> Any:
        return path and whole(path.replace(NAME, scan.name))

    reading = dict(pattern.reading)
    for flag in FILE_OPTIONS:
        if not (flag == "trajectory" and spoke_order(reading[flag])):
            reading[flag] = named(reading[flag])
    places = ("output", "preview", "record", "maps", "work_directory")
    paths = {place: named(getattr(pattern, place)) for place in places}
    source = whole(scan.source)
    return replace(pattern, source=source, reading=reading, leaves_receipts=True, **paths)


def recon_batch(
    tasks: dict[str, ReconTask], cluster: SchedulerFlags, where: dict[str, Any], as_json: bool
) -> int:
    """Run what is not done, print every outcome, and return the exit status."""
    Resources.of(None, **where)  # Refuses a bad flag once.
    outcomes: dict[str, Outcome] = {}
    with ExitStack() as stack:
        client = stack.enter_context(cluster.joined())
        _make_folders(tasks.values())
        if client is None and sum(map(_looks_undone, tasks.values())) > 1:
            client = stack.enter_context(embedded_cluster(where["workers"], where["memory_limit"]))
        stack.callback(_report, tasks, outcomes, as_json)
        show = stack.enter_context(progress_bar())
        show(Progress("scans", 0, len(tasks), {}))
        for name, outcome in run_batch(tasks, client, where, Hooks(show)):
            outcomes[name] = outcome
            # Those that took no time would make the time left seem short.
            done = sum(each.state == DONE for each in outcomes.values())
            show(Progress("scans", done, done + len(tasks) - len(outcomes), {}))
    return _exit_status(outcomes.values())


def explain_batch(
    tasks: dict[str, ReconTask], cluster: SchedulerFlags, where: dict[str, Any], as_json: bool
) -> int:
    """The same table for a dry run, with the plan of each scan that is to be done."""

    def planned(task: ReconTask, scan: Scan, **where: Any) -> Outcome:
        return Outcome("planned", plan(scan, task.settings, **where).brief(), notes=[*scan.notes])

    with cluster.joined() as client:
        step = partial(planned, client=client, **where)
        outcomes = {name: attempt(task, step) for name, task in tasks.items()}
    _report(tasks, outcomes, as_json)
    return _exit_status(outcomes.values())


def _looks_undone(task: ReconTask) -> bool:
    with suppress(InputError):
        return task.overwrite or not all(map(receipts.is_there, task.outputs))
    return True


def _make_folders(tasks: Iterable[ReconTask]) -> None:
    for name in (name for task in tasks for name in task.outputs if not is_remote(name)):
        with suppress(OSError):  # That scan is then refused, with the cause.
            Path(name).parent.mkdir(parents=True, exist_ok=True)


def _report(tasks: dict[str, ReconTask], ended: dict[str, Outcome], as_json: bool) -> None:
    outcomes = {name: ended.get(name, Outcome("stopped", "")) for name in tasks}
    say_shared_notes([(name, outcome.notes) for name, outcome in outcomes.items()])
    if as_json:
        rows = [
            {"name": name, "input": task.source, "output": task.output} | asdict(outcomes[name])
            for name, task in tasks.items()
        ]
        print(json.dumps(rows), flush=True)
    else:
        header = "NAME", "OUTCOME", "SECONDS", "WARNINGS", "DETAIL"
        print(table(header, starmap(_row, outcomes.items())), flush=True)
    say(tally(outcome.state for outcome in outcomes.values()))


def _row(name: str, outcome: Outcome) -> list[object]:
    seconds = None if outcome.seconds is None else f"{outcome.seconds:.2f}"
    return [name, outcome.state, seconds, len(doubts(outcome.notes)) or None, outcome.detail]


def _exit_status(outcomes: Iterable[Outcome]) -> int:
    states = {outcome.state for outcome in outcomes}
    return 1 if FAILED in states else 2 if REFUSED in states else 0
