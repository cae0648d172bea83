"""`l0dist sweep`: try many settings on a scan or problem, and keep the best."""

import json
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from l0dist.cli import options
from l0dist.cli.notes import say_notes
from l0dist.cli.reading import Reading, files_named, reads_scan
from l0dist.cli.scheduler import SchedulerFlags
from l0dist.cli.solve import read_system
from l0dist.cli.startup import launch_ahead
from l0dist.cluster.start import lasting_imports
from l0dist.errors import InputError

if TYPE_CHECKING:
    from l0dist.sweeps.result import Sweep

app = typer.Typer()

_GRID_HELP = (
    "An axis: KEY=A,B,C; KEY=LOW:HIGH:COUNT, evenly spaced; KEY=log:LOW:HIGH:COUNT; or, with "
    "--draws, either range without its COUNT. May be repeated."
)
_OUTPUT_HELP = (
    "A folder (NAME or NAME.zarr) that keeps every point, table.csv and best.zarr, and resumes if "
    "run again; or a .csv for only the table; or an image file for only the winner."
)
_SHOWN_ROWS = 10


@app.command()
@reads_scan
def sweep(
    context: typer.Context,
    source: Annotated[
        str, typer.Argument(metavar="INPUT", help="A scan or problem store; with --rhs, a matrix.")
    ],
    output: Annotated[str, typer.Argument(help=_OUTPUT_HELP)],
    grid: Annotated[list[str], typer.Option("--grid", metavar="KEY=A,B,C", help=_GRID_HELP)],
    reading: Reading,
    draws: Annotated[int | None, typer.Option(help="Try this many random points.")] = None,
    draw_seed: Annotated[int, typer.Option(help="Decides the random points.")] = 0,
    reference: Annotated[Path | None, typer.Option(help="The true image or x.")] = None,
    score: Annotated[
        str | None, typer.Option(help="held_out, psnr, ssim, relative_error or support_recovery.")
    ] = None,
    rhs: Annotated[Path | None, typer.Option(help="b, to sweep the problem Ax = b.")] = None,
    rhs_variable: options.RhsVariable = None,
    best: Annotated[Path | None, typer.Option(help="Also write the winner's image here.")] = None,
    plot: Annotated[Path | None, typer.Option(help="Save the score curve as a PNG.")] = None,
    method: Annotated[str | None, typer.Option(help="The method, unless it is an axis.")] = None,
    settings: options.Settings = None,
    workers: options.Workers = None,
    memory_limit: options.MemoryLimit = None,
    scheduler: options.Scheduler = None,
    tls_ca_file: options.TlsCaFile = None,
    tls_cert: options.TlsCert = None,
    tls_key: options.TlsKey = None,
    overwrite: options.Overwrite = False,
    as_json: options.Json = False,
) -> None:
    """Reconstruct at every point of a grid of options, score each, and keep the best."""
    if not scheduler:
        launch_ahead(context, workers)
    with lasting_imports():
        from l0dist.cli.progress import progress_bar
        from l0dist.formats.reading import read_array
        from l0dist.solvers.driver import Hooks
        from l0dist.store.problems import is_problem_store
        from l0dist.store.reading import read
        from l0dist.sweeps.run import sweep as run_sweep

    axes_of_grid = parse_grid(grid)
    fixed = options.parse_settings(settings)
    fixed.update({"method": method} if method else {})
    if reserved := fixed.keys() & (run_sweep.__annotations__.keys() - {"options"}):
        raise InputError(f"{min(reserved)} is not an option of a method")
    if scheduler and (workers or memory_limit):
        raise InputError("--workers and --memory-limit do not apply to another --scheduler")
    cluster = SchedulerFlags(scheduler, tls_ca_file, tls_cert, tls_key)
    if rhs_variable and not rhs:
        raise InputError("--rhs-variable needs --rhs")
    inputs = [source, rhs, reference, *files_named(reading)]
    files = _Outputs(output, best, plot, overwrite, inputs)
    subject: Any
    truth: Any = reference
    if not rhs and is_problem_store(source):
        if misplaced := {name for name in reading if reading[name] is not None}:
            raise InputError(f"{min(misplaced)} belongs to a scan, not to a stored problem")
        subject = source
    elif rhs:
        if misplaced := {name for name in reading if reading[name] is not None} - {"variable"}:
            raise InputError(f"{min(misplaced)} belongs to a scan, not to a linear system")
        subject = read_system(source, reading["variable"], rhs, rhs_variable)
        truth = reference and read_array(reference, usual=("x",))
    else:
        subject = read(source, **reading)
        say_notes(subject.notes)
    with ExitStack() as stack:
        done = run_sweep(
            subject,
            axes_of_grid,
            client=stack.enter_context(cluster.joined()),
            workers=workers,
            memory_limit=memory_limit,
            store=files.store,
            reference=truth,
            score=score,
            draws=draws,
            draw_seed=draw_seed,
            progress=False,
            hooks=Hooks(stack.enter_context(progress_bar())),
            **fixed,
        )
    say_notes(done.notes)
    print(json.dumps(done.summary()) if as_json else _report(done))
    files.write(done)


def parse_grid(assignments: list[str]) -> dict[str, Any]:
    grid: dict[str, Any] = {}
    for assignment in assignments:
        name, text = options.split_assignment(assignment, "--grid")
        if name in grid:
            raise InputError(f"--grid names {name} twice")
        values = [options.parse_value(part, name) for part in text.split(",") if part.strip()]
        grid[name] = _parse_range(text) if ":" in text and "," not in text else values
    return grid


def _parse_range(text: str) -> Any:
    import numpy as np

    from l0dist.sweeps.grid import MAX_POINTS

    is_log = text.startswith("log:")
    match [options.parse_value(part) for part in text.removeprefix("log:").split(":")]:
        case [int() | float() as low, int() | float() as high]:
            return {"log_uniform" if is_log else "uniform": [low, high]}
        case [int() | float() as low, int() | float() as high, int() as count] if (
            1 <= count <= MAX_POINTS
            and np.isfinite(low + high)
            and (not is_log or min(low, high) > 0)
        ):
            spaced = (np.geomspace if is_log else np.linspace)(low, high, count)
            return [options.parse_value(f"{value:.6g}") for value in spaced]
    raise InputError(f"a range is LOW:HIGH:COUNT, or log:LOW:HIGH:COUNT above 0, not {text!r}")


def _report(done: "Sweep") -> str:
    table = done.ranked().drop(columns=[done.score, "reason"], errors="ignore")
    lines = [table.head(_SHOWN_ROWS).to_string(float_format="{:.5g}".format, na_rep="")]
    reasons = done.table["reason"]
    lines += [f"row {row} failed: {why}" for row, why in reasons[reasons != ""].head(5).items()]
    return "\n".join(lines + [f"{name}: {text}" for name, text in done.headline().items()])


class _Outputs:
    """The files that a sweep will write, checked before it starts."""

    def __init__(
        self, output: str, best: Path | None, plot: Path | None, overwrite: bool, inputs: list[Any]
    ) -> None:
        from l0dist.formats.atomic import check_free
        from l0dist.formats.writing import check_output
        from l0dist.store.locations import is_remote
        from l0dist.store.overlap import check_apart

        suffix = Path(output).suffix.lower()
        self._is_folder = suffix in ("", ".zarr", ".sweep") or (
            Path(output).is_dir() and suffix != ".dcm"
        )
        # Beside a single file, the store stays only until that file is written.
        self.store = output if self._is_folder else f"{output}.sweep"
        self._table = Path(output) if suffix == ".csv" else None
        self._images = [] if self._is_folder or self._table else [Path(output)]
        self._images += [best] if best else []
        self._plot, self._overwrite = plot, overwrite
        check_apart(inputs, [*self._images, self._table, plot], [self.store])
        if not is_remote(output):
            check_free(self.store, overwrite=True, folder=True)
        for path in self._images:
            check_output(path, overwrite)
        if plot:
            from l0dist.plots.figure import check_png

            check_png(plot)
        for path in filter(None, (self._table, plot)):
            check_free(path, overwrite)

    def write(self, done: "Sweep") -> None:
        from l0dist.store.locations import remove

        try:
            self._write(done)
        except InputError:
            if not self._is_folder and not done.summary()["best"]:
                remove(self.store)
            raise
        if not self._is_folder:
            remove(self.store)

    def _write(self, done: "Sweep") -> None:
        from l0dist.store.locations import is_remote, join
        from l0dist.store.writing import write

        if self._table:
            done.to_csv(self._table, self._overwrite)
        if self._is_folder and not is_remote(self.store):
            done.to_csv(join(self.store, "table.csv"), overwrite=True)
        winner = done.best
        if self._is_folder:
            write(join(self.store, "best.zarr"), winner, overwrite=True)
        for path in self._images:
            write(path, winner, overwrite=self._overwrite)
        if self._plot:
            from l0dist.plots import score_curve
            from l0dist.plots.figure import save_png

            save_png(score_curve(done), self._plot, self._overwrite)
