"""`l0dist recon`: from a scan's file to its image's file."""

import json
from typing import TYPE_CHECKING, Annotated, Any

import typer

from l0dist.cli import options
from l0dist.cli.notes import say_notes
from l0dist.cli.progress import progress_bar, say
from l0dist.cli.reading import Reading, files_named, reads_scan
from l0dist.cli.scheduler import SchedulerFlags
from l0dist.cli.startup import launch_ahead
from l0dist.cluster.start import lasting_imports
from l0dist.errors import InputError
from l0dist.formats.inputs import is_batch

if TYPE_CHECKING:
    from l0dist.cli.recon_task import ReconTask

app = typer.Typer()

_Inputs = Annotated[
    list[str],
    typer.Argument(
        metavar="INPUT",
        help="The scan: a file or zarr store. Several, or a folder, make a batch.",
    ),
]
_Output = Annotated[
    str,
    typer.Argument(
        metavar="OUTPUT",
        help="The image: .cfl, .npy, .mat, .nii, .png, .gif, .zarr, or .dcm for a DICOM folder. "
        "In a batch, {name} stands for each scan's name.",
    ),
]
_Preview = Annotated[
    str | None, typer.Option("--preview", help="Also save a picture: .png, or .gif for a series.")
]
_Method = Annotated[str | None, options.method_flag("[default: frame]")]
_SaveMaps = Annotated[
    str | None,
    typer.Option("--save-maps", metavar="FILE", help="Also save the coil maps: .cfl or .npy."),
]


@app.command()
@reads_scan
def recon(
    context: typer.Context,
    sources: _Inputs,
    output: _Output,
    reading: Reading,
    method: _Method = None,
    settings: options.Settings = None,
    workers: options.Workers = None,
    memory_limit: options.MemoryLimit = None,
    scheduler: options.Scheduler = None,
    tls_ca_file: options.TlsCaFile = None,
    tls_cert: options.TlsCert = None,
    tls_key: options.TlsKey = None,
    split: options.Split = "auto",
    work_directory: options.WorkDirectory = None,
    preview: _Preview = None,
    record: options.Record = None,
    like: options.Like = None,
    save_maps: _SaveMaps = None,
    dry_run: options.DryRun = False,
    overwrite: options.Overwrite = False,
    as_json: options.Json = False,
) -> None:
    """Reconstruct a scan, or a batch. If it is interrupted, the same command resumes."""
    if not (scheduler or dry_run):
        launch_ahead(context, workers, sources[0])
    with lasting_imports():
        from l0dist.cli.recon_task import ReconTask
        from l0dist.reconstruction.like import settings_like

    method, chosen = settings_like(like, method, options.parse_settings(settings))
    _check_method_options(chosen)
    cluster = SchedulerFlags(scheduler, tls_ca_file, tls_cert, tls_key)
    cluster.check_apart_from(workers)
    where = {"workers": workers, "memory_limit": memory_limit, "split": split}
    outputs = output, preview, record, save_maps
    task = ReconTask(sources[0], reading, method, chosen, *outputs, work_directory, overwrite)
    batch, status = is_batch(sources) or any(options.NAME in name for name in task.outputs), 0
    try:
        if batch:
            from l0dist.cli.recon_batch import explain_batch, recon_batch, tasks_of

            run = explain_batch if dry_run else recon_batch
            status = run(tasks_of(sources, task, like), cluster, where, as_json)
        elif dry_run:
            _explain(task, cluster, where, as_json)
        else:
            _recon_one(task, like, cluster, where, as_json)
    except KeyboardInterrupt:
        say(f"interrupted: the same command {'begins again' if batch and overwrite else 'resumes'}")
        raise typer.Exit(130) from None
    if status:
        raise typer.Exit(status)


def _check_method_options(chosen: dict[str, Any]) -> None:
    """`--set` reaches the method alone, and never an argument of `reconstruct` itself."""
    from inspect import signature

    from l0dist.reconstruction.pipeline import reconstruct

    if taken := chosen.keys() & signature(reconstruct).parameters.keys():
        raise InputError(f"{min(taken)} is not an option of a method: see l0dist recon --help")


def _explain(
    task: "ReconTask", cluster: SchedulerFlags, where: dict[str, Any], as_json: bool
) -> None:
    from l0dist.reconstruction.planner import plan
    from l0dist.store.reading import read

    scan = read(task.source, **task.reading)
    say_notes(scan.notes)
    with cluster.joined() as client:
        planned = plan(scan, task.settings, client=client, **where)
    print(json.dumps(planned.to_json()) if as_json else planned.explain())


def _recon_one(
    task: "ReconTask",
    like: str | None,
    cluster: SchedulerFlags,
    where: dict[str, Any],
    as_json: bool,
) -> None:
    from l0dist.reconstruction.claim import work_directory_of
    from l0dist.solvers.driver import Hooks
    from l0dist.store.overlap import check_apart
    from l0dist.store.reading import read

    work = work_directory_of(task.output, task.work_directory)
    check_apart([task.source, like, *files_named(task.reading)], task.outputs, [work])
    task.check_names()
    task.check_free()
    scan = read(task.source, **task.reading)
    say_notes(scan.notes)
    with cluster.joined() as client, progress_bar() as show:
        result, notes = task.run(
            scan,
            client=client,
            hooks=Hooks(on_progress=show),
            on_plan=lambda plan: say(f"plan: {plan.brief()}"),
            **where,
        )
    say_notes(notes)
    if resumed := result.record["resumed_blocks"]:
        say(f"resumed: {resumed} of {len(result.statuses)} blocks were already finished")
    rows = result.summary()
    say(f"wrote {task.output}: {rows['image']}; {rows['status']}; {rows['seconds']} s")
    if as_json:
        print(json.dumps({"output": task.output} | result.record))
