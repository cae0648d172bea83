"""Running many scans on one cluster: small ones whole and side by side, then large ones in turn."""

import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from l0dist.cli import receipts
from l0dist.cli.reading import files_named
from l0dist.cli.recon_task import ReconTask, notes_of
from l0dist.cluster.tasks import TaskWindow, WorkerLostError
from l0dist.cluster.watch import Watch
from l0dist.errors import Error, InputError, ResultWarning
from l0dist.formats.atomic import naming_full_disk
from l0dist.formats.reading import files_of
from l0dist.mri.scan import Scan
from l0dist.reconstruction.planner import Resources, plan
from l0dist.reconstruction.record import ending_of, revision_of
from l0dist.solvers.driver import Hooks
from l0dist.store.locations import is_remote
from l0dist.store.reading import read

if TYPE_CHECKING:
    from distributed import Client

DONE, SKIPPED, REFUSED, FAILED = "done", "skipped", "refused", "failed"


@dataclass(frozen=True)
class Outcome:
    """What became of one scan. It is refused for bad input, and fails for any other cause."""

    state: str
    detail: str
    seconds: float | None = None
    notes: list[str] = field(default_factory=list)
    record: dict[str, Any] | None = None


Made = TypeVar("Made", Outcome, Outcome | None)


def run_batch(
    tasks: Mapping[str, ReconTask], client: "Client | None", where: dict[str, Any], hooks: Hooks
) -> Iterator[tuple[str, Outcome]]:
    """Each task's name and outcome, as it ends. `where` holds arguments of `reconstruct`."""
    left = dict(tasks)
    if client and where["split"] != "coupled":
        for name, outcome in _side_by_side(tasks, client, where["memory_limit"], hooks):
            del left[name]
            yield name, outcome
    for name, task in left.items():
        yield name, attempt(task, partial(_reconstruct, client=client, hooks=hooks, **where))


def _side_by_side(
    tasks: Mapping[str, ReconTask], client: "Client", memory_limit: str | None, hooks: Hooks
) -> Iterator[tuple[str, Outcome]]:
    """The outcomes of those tasks that one worker can do alone."""
    resources = Resources.of(client, None, memory_limit, "auto", hooks)
    limit = resources.memory_limit and resources.memory_limit // resources.threads
    waiting = list(tasks)[::-1]
    # A task that was lost with its worker, perhaps by a neighbour's fault, is tried again alone.
    suspects: list[str] = []
    with closing(TaskWindow[tuple[str, bool]](client, Watch(client, hooks))) as window:

        def submit(name: str, alone: bool) -> None:
            job = partial(_on_worker, tasks[name], _inodes(tasks[name]), limit)
            window.submit((name, alone), "scan", job)

        while waiting or suspects or window.running:
            for _ in range(min(window.room, len(waiting))):
                submit(waiting.pop(), alone=False)
            if suspects and not (waiting or window.running):
                submit(suspects.pop(), alone=True)
            if finished := window.next_finished():
                (name, alone), result = finished
                try:
                    if outcome := result():
                        yield name, outcome
                except WorkerLostError as error:
                    if alone:
                        yield name, Outcome(FAILED, str(error))
                    else:
                        suspects.append(name)


def _inodes(task: ReconTask) -> list[int | None]:
    """Of the inputs and the outputs' folders: the same on every machine that shares them."""
    sources = [name for name in (task.source, *files_named(task.reading)) if not is_remote(name)]
    places = [files_of(source)[0] for source in sources]
    places += [Path(name).parent for name in task.outputs if not is_remote(name)]

    def inode(place: Path) -> int | None:
        try:
            return place.stat().st_ino
        except OSError:
            return None

    return list(map(inode, places))


def _on_worker(
    task: ReconTask, inodes: list[int | None], memory_limit: int | None
) -> Outcome | None:
    """None if the scan should be spread over the cluster, or its files are not on this machine."""
    where: dict[str, Any] = {"workers": 0, "memory_limit": memory_limit}

    def if_small(task: ReconTask, scan: Scan) -> Outcome | None:
        try:
            planned = plan(scan, task.settings, examine=False, **where)
        except InputError:
            return None
        suits = planned.split == "blocks" and (planned.small or planned.partition.count == 1)
        return _reconstruct(task, scan, **where) if suits else None

    return attempt(task, if_small) if _inodes(task) == inodes else None


def attempt(task: ReconTask, step: Callable[[ReconTask, Scan], Made]) -> Outcome | Made:
    """Read a scan and, unless it is done already, take this step with it. Nothing is raised."""
    began = time.perf_counter()
    # Its doubts are in its notes, which are printed with its name.
    warnings.filterwarnings("ignore", category=ResultWarning, module=ReconTask.__module__)
    try:
        with naming_full_disk():
            scan = read(task.source, **task.reading)
            if not task.overwrite and any(map(receipts.is_there, task.outputs)):
                if record := receipts.record_if_done(task.outputs, scan, task.settings):
                    return _skipped(task, record)
                task = replace(task, overwrite=True)  # With what they already hold.
            outcome = step(task, scan)
    except Exception as error:  # Whatever one scan does, the others still run.
        cause = " ".join(str(error).split()).removeprefix(f"{task.source}: ")
        if not isinstance(error, Error | OSError):
            cause = f"{type(error).__name__}: {cause}"
        return Outcome(REFUSED if isinstance(error, InputError) else FAILED, cause)
    return outcome and replace(outcome, seconds=round(time.perf_counter() - began, 2))


def _reconstruct(task: ReconTask, scan: Scan, **arguments: Any) -> Outcome:
    result, notes = task.run(scan, **arguments)
    rows = result.summary()
    return Outcome(DONE, f"{rows['image']}; {rows['status']}", None, notes, result.record)


def _skipped(task: ReconTask, record: dict[str, Any]) -> Outcome:
    notes = notes_of(record)
    if record.get("revision") != revision_of(task.settings):
        notes.append("warning: another revision of l0dist made this image (see --overwrite)")
    return Outcome(SKIPPED, f"done before; {ending_of(record['statuses'])}", None, notes, record)
