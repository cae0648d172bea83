"""`l0dist methods`: the methods, and the options that `--set` can give each."""

import inspect
from dataclasses import MISSING, fields
from typing import Annotated, Any, Literal, get_args, get_origin

import typer

from l0dist.cli.options import complete_method

app = typer.Typer()

_KINDS = {bool: "true | false", int: "whole number", float: "number", str: "text"}
_Name = Annotated[
    str | None,
    typer.Argument(help="Show this one's defaults too.", autocompletion=complete_method),
]


@app.command()
def methods(name: _Name = None) -> None:
    """List the methods and their options."""
    from l0dist.mri.settings import CoilOptions, WaveletOptions
    from l0dist.solvers.registry import METHODS, method_class

    if name is None:
        for each in METHODS:
            kind: Any = method_class(each)
            summary = (inspect.getdoc(kind) or "").partition("\n")[0]
            print(f"{each}: {summary}")
            print(f"    options: {', '.join(option.name for option in fields(kind)) or 'none'}")
        print("\n`l0dist methods NAME` gives the defaults, and the options that a scan adds.")
        return
    kind = method_class(name)
    print(f"{name}: {inspect.getdoc(kind)}\n\nOptions, for --set KEY=VALUE:")
    _print_options(kind)
    print("\nFor a scan, also:")
    _print_options(CoilOptions)
    print(f"  {'joint':20}{'automatic':12}an axis | none")
    if kind.needs_basis:
        _print_options(WaveletOptions)


def _print_options(settings: Any) -> None:
    from l0dist.solvers.options import option_types

    for option in fields(settings):
        default = {MISSING: "required", None: "automatic"}.get(option.default, option.default)
        text = str(default).lower() if isinstance(default, bool) else str(default)
        print(f"  {option.name:20}{text:11} {_values(option_types(settings)[option.name])}")


def _values(annotation: Any) -> str:
    if get_origin(annotation) is Literal:
        return " | ".join(map(str, get_args(annotation)))
    if parts := get_args(annotation):
        return " | ".join(filter(None, map(_values, parts)))
    return _KINDS.get(annotation, "")
