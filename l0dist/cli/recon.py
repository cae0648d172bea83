"""`l0dist recon`: from a scan's file to its image's file."""

import gc
import json
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated, Any

import typer

from l0dist.cli import options
from l0dist.cli.notes import say_notes, say_warning
from l0dist.cli.progress import progress_bar, say
from l0dist.cli.reading import Reading, files_named, reads_scan
from l0dist.cli.scheduler import SchedulerFlags
from l0dist.errors import InputError, RunError

app = typer.Typer()

_Input = Annotated[str, typer.Argument(metavar="INPUT", help="The scan: a file or a zarr store.")]
_Output = Annotated[
    str,
    typer.Argument(
        metavar="OUTPUT",
        help="The image: .cfl, .npy, .mat, .nii, .png, .gif, .zarr, or .dcm for a DICOM folder.",
    ),
]
_Split = Annotated[str, typer.Option("--split", help="auto, blocks or coupled.")]
_WorkDirectory = Annotated[
    str | None,
    typer.Option("--work-directory", help="Where to keep unfinished work, if not beside OUTPUT."),
]
_Preview = Annotated[
    Path | None, typer.Option("--preview", help="Also save a picture: .png, or .gif for a series.")
]
_DryRun = Annotated[bool, typer.Option("--dry-run", help="Check the scan, explain the plan, stop.")]


@app.command()
@reads_scan
def recon(
    source: _Input,
    output: _Output,
    reading: Reading,
    method: options.Method = "frame",
    settings: options.Settings = None,
    workers: options.Workers = None,
    memory_limit: options.MemoryLimit = None,
    scheduler: options.Scheduler = None,
    tls_ca_file: options.TlsCaFile = None,
    tls_cert: options.TlsCert = None,
    tls_key: options.TlsKey = None,
    split: _Split = "auto",
    work_directory: _WorkDirectory = None,
    preview: _Preview = None,
    dry_run: _DryRun = False,
    overwrite: options.Overwrite = False,
    as_json: options.Json = False,
) -> None:
    """Reconstruct a scan. If it is interrupted, the same command resumes."""
    from l0dist.reconstruction.claim import claimed, work_directory_of
    from l0dist.store.overlap import check_apart
    from l0dist.store.reading import read

    chosen = _method_options(settings)
    if scheduler and workers:
        raise InputError("--workers starts a cluster and --scheduler joins one: give only one")
    cluster = SchedulerFlags(scheduler, tls_ca_file, tls_cert, tls_key)
    if not dry_run:
        work = work_directory_of(output, work_directory)
        check_apart([source, *files_named(reading)], [output, preview], [work])
        _check_outputs(output, preview, overwrite)
    scan = read(source, **reading)
    say_notes(scan.notes)

    with ExitStack() as stack:
        where: dict[str, Any] = {"workers": workers, "memory_limit": memory_limit, "split": split}
        where["client"] = stack.enter_context(cluster.joined())
        if dry_run:
            _explain(scan, method, chosen, where, as_json)
            return
        where["work_directory"] = stack.enter_context(claimed(output, work_directory))
        _check_outputs(output, preview, overwrite)  # Another run may have just finished.
        result = _reconstruct(scan, method, chosen | where)
        _save(result, output, preview, overwrite)

    rows = result.summary()
    say(f"wrote {output}: {rows['image']}; {rows['status']}; {rows['seconds']} s")
    if as_json:
        print(json.dumps({"output": output} | result.record))
    gc.freeze()  # Spares the interpreter a search of every module for garbage as it exits.


def _method_options(settings: list[str] | None) -> dict[str, Any]:
    """`--set` reaches the method alone, and never an argument of `reconstruct` itself."""
    from inspect import signature

    from l0dist.reconstruction.pipeline import reconstruct

    chosen = options.parse_settings(settings)
    if taken := chosen.keys() & signature(reconstruct).parameters.keys():
        raise InputError(f"{min(taken)} is not an option of a method: see l0dist recon --help")
    return chosen


def _check_outputs(output: str, preview: Path | None, overwrite: bool) -> None:
    from l0dist.formats.atomic import check_free
    from l0dist.formats.writing import check_output, output_format
    from l0dist.store.publishing import check_destination

    check_output(output, overwrite)
    if output_format(output) == ".zarr":
        check_destination(output, overwrite)
    if preview:
        if preview.suffix.lower() not in (".png", ".gif"):
            raise InputError(f"--preview takes a .png or .gif file, not {preview}")
        check_free(preview, overwrite)


def _explain(
    scan: Any, method: str, chosen: dict[str, Any], where: dict[str, Any], as_json: bool
) -> None:
    from l0dist.mri.settings import Settings
    from l0dist.reconstruction.planner import plan

    planned = plan(scan, Settings.parse(method, chosen), **where)
    print(json.dumps(planned.to_json()) if as_json else planned.explain())


def _reconstruct(scan: Any, method: str, arguments: dict[str, Any]) -> Any:
    from l0dist.reconstruction.pipeline import reconstruct
    from l0dist.solvers.driver import Hooks
    from l0dist.solvers.result import Status

    try:
        with progress_bar() as show:
            result = reconstruct(
                scan,
                method,
                hooks=Hooks(on_progress=show),
                on_plan=lambda plan: say(f"plan: {plan.brief()}"),
                **arguments,
            )
    except KeyboardInterrupt:
        say("interrupted: the same command resumes")
        raise typer.Exit(130) from None
    say_notes(result.notes)
    if resumed := result.record["resumed_blocks"]:
        say(f"resumed: {resumed} of {len(result.statuses)} blocks were already finished")
    if result.status in (Status.DIVERGED, Status.NON_FINITE):
        raise RunError(f"{method} failed ({result.summary()['status']}), so no image was written")
    if not result.converged:
        say_warning(f"{method} did not converge ({result.summary()['status']})")
    return result


def _save(result: Any, output: str, preview: Path | None, overwrite: bool) -> None:
    from l0dist.store.writing import write

    write(output, result, overwrite=overwrite)
    if preview:
        write(preview, result, overwrite=overwrite)
