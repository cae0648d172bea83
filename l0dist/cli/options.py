"""Flags that mean the same in several commands."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

from l0dist.errors import InputError


def existing_file(text: str) -> Any:
    return typer.Option(help=text, exists=True, dir_okay=False)


#: In a path, this stands for the name of each scan of a batch.
NAME = "{name}"
#: The registry's names, which help cannot import without NumPy.
METHOD_NAMES = (
    *("alternating-projections", "bregman", "cosamp", "douglas-rachford", "dual-descent"),
    *("entropic", "fista", "frame", "gradient-pursuit", "htp", "iht", "omp", "pdasc", "raar"),
    "zero-filled",
)


def complete_method(incomplete: str) -> list[str]:
    return [name for name in METHOD_NAMES if name.startswith(incomplete)]


def method_flag(default: str = "") -> Any:
    text = f"One of {', '.join(METHOD_NAMES)}. `l0dist methods` lists their options. {default}"
    return typer.Option(
        "--method", metavar="NAME", help=text.strip(), autocompletion=complete_method
    )


Method = Annotated[str, method_flag()]
Settings = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="An option of the method. May be repeated."),
]
Axes = Annotated[str | None, typer.Option("--axes", help="The input's axes, such as coil,y,x.")]
Variable = Annotated[
    str | None, typer.Option("--variable", help="The array to read from a file that has several.")
]
Workers = Annotated[int | None, typer.Option("--workers", min=1, help="Worker processes to start.")]
MemoryLimit = Annotated[
    str | None, typer.Option("--memory-limit", help="Memory for each worker, such as 1GB.")
]
Scheduler = Annotated[
    str | None, typer.Option("--scheduler", help="The address of a Dask scheduler to use.")
]
TlsCaFile = Annotated[Path | None, existing_file("The authority of a tls:// scheduler.")]
TlsCert = Annotated[Path | None, existing_file("The certificate to show that scheduler.")]
TlsKey = Annotated[Path | None, existing_file("The key of that certificate.")]
RhsVariable = Annotated[
    str | None, typer.Option("--rhs-variable", help="The same as --variable, for b.")
]
Split = Annotated[str, typer.Option("--split", help="auto, blocks or coupled.")]
WorkDirectory = Annotated[
    str | None,
    typer.Option("--work-directory", help="Where to keep unfinished work, if not beside OUTPUT."),
]
Record = Annotated[
    str | None, typer.Option("--record", metavar="FILE.json", help="Also save how it was made.")
]
Like = Annotated[
    str | None,
    typer.Option(
        "--like",
        metavar="FILE.json",
        help="Use the method and options of this record or .zarr result.",
    ),
]
DryRun = Annotated[bool, typer.Option("--dry-run", help="Check the scan, explain the plan, stop.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace the output if it exists.")]
Json = Annotated[bool, typer.Option("--json", help="Print the outcome as JSON.")]


def parse_value(text: str, option: str = "") -> Any:
    """A number, true, false or null where the text is one; otherwise the text itself."""
    text = text.strip()
    if option == "joint" and text.lower() == "none":  # No axis, where null would mean the default.
        return "none"
    if text.lower() in ("true", "false", "null", "none"):
        return json.loads(text.lower().replace("none", "null"))
    for number in (int, float):
        try:
            return number(text)
        except ValueError:
            continue
    return text


def split_assignment(text: str, flag: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not (equals and name.strip() and value.strip()):
        raise InputError(f"{flag} takes KEY=VALUE, not {text!r}")
    name = name.strip().replace("-", "_")
    if name == "prior":
        raise InputError(
            f"prior is a Python function, which {flag} cannot give: call "
            "l0dist.reconstruct(scan, prior=f)"
        )
    return name, value


def parse_settings(assignments: list[str] | None) -> dict[str, Any]:
    pairs = (split_assignment(text, "--set") for text in assignments or ())
    return {name: parse_value(value, name) for name, value in pairs}
