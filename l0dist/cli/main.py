"""The `l0dist` command. Commands import what they need when they run, so that help is quick."""

import gc
import sys
from typing import Annotated

import typer

from l0dist import __version__
from l0dist.cli import demo, files, jobs, methods, recon, serve, simulate, solve, sweep
from l0dist.cli.notes import warnings_as_notes
from l0dist.errors import Error, InputError
from l0dist.formats.atomic import naming_full_disk

app = typer.Typer(
    help="Reconstruct MRI scans and sparse signals from too few measurements.",
    no_args_is_help=True,
    context_settings={"help_option_names": ["-h", "--help"]},
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for module in (demo, recon, solve, methods, files, simulate, sweep, serve, jobs):
    app.add_typer(module.app)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"l0dist {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    context: typer.Context,
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    if context.invoked_subcommand != "serve":  # It keeps a log, with times.
        context.with_resource(warnings_as_notes())


def main() -> None:
    """Exit 0 on success, 2 for bad input and 1 for a failed run, with a one-line cause."""
    gc.set_threshold(50_000)  # Collecting garbage during imports is a tenth of a short run.
    try:
        with naming_full_disk():
            app(prog_name="l0dist")
    except (Error, OSError, MemoryError) as error:
        cause = " ".join(str(error).split()) or type(error).__name__
        print(f"l0dist: error: {cause}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
