"""The flags that say how to read a scan, declared once for every command that reads one."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from l0dist.cli.options import Axes, Variable

#: By the names of `l0dist.read`'s arguments.
_FLAGS = {
    "axes": Axes,
    "variable": Variable,
    "mask": Annotated[Path | None, typer.Option(help="Which samples were measured.")],
    "maps": Annotated[Path | None, typer.Option(help="Coil maps, instead of estimating them.")],
    "trajectory": Annotated[
        Path | None, typer.Option(help="Sample positions, in BART's convention.")
    ],
}
#: Those that name a file, which the command must then not write.
_FILES = ("mask", "maps", "trajectory")

Reading = dict[str, Any]


def reads_scan(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command those flags. It gets their values as its argument `reading`."""

    @functools.wraps(command)
    def with_flags(**arguments: Any) -> None:
        reading = {name: arguments.pop(name) for name in _FLAGS}
        command(reading=reading, **arguments)

    parameters = []
    for each in inspect.signature(command).parameters.values():
        flags = [each.replace(name=n, annotation=flag, default=None) for n, flag in _FLAGS.items()]
        parameters += flags if each.name == "reading" else [each]
    keywords = [each.replace(kind=each.KEYWORD_ONLY) for each in parameters]
    vars(with_flags)["__signature__"] = inspect.Signature(keywords)
    with_flags.__annotations__ = {each.name: each.annotation for each in parameters}
    return with_flags


def files_named(reading: Reading) -> list[Any]:
    """The further files that these flags make a command read."""
    return [reading[name] for name in _FILES if reading[name] is not None]
