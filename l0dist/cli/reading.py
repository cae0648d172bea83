"""The flags that say how to read a scan, declared once for every command that reads one."""

import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any

import typer

from l0dist.cli.options import Axes, Variable
from l0dist.formats.sources import FILE_OPTIONS, spoke_order


def _text(metavar: str, meaning: str) -> Any:
    return Annotated[str | None, typer.Option(metavar=metavar, help=meaning)]


_FILE = "FILE[:VARIABLE]"
#: By the names of `l0dist.read`'s arguments.
_FLAGS = {
    "axes": Axes,
    "variable": Variable,
    "mask": _text(_FILE, "Which samples were measured."),
    "maps": _text(_FILE, "Coil maps, instead of estimating them."),
    "trajectory": _text(_FILE, "Sample positions; or radial or golden-angle, to supply spokes."),
    "calibration": _text(_FILE, "Calibration lines that were acquired separately."),
    "fov": _text("MM[,MM...]", "The field of view; a trajectory may then be in physical units."),
    "shots_per_frame": Annotated[
        int | None, typer.Option(metavar="N", min=1, help="Sort consecutive shots into frames.")
    ],
}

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
    """The further files, each as FILE or FILE:VARIABLE, that these flags make a command read."""
    named = {name: reading[name] for name in FILE_OPTIONS if reading[name] is not None}
    return [file for name, file in named.items() if name != "trajectory" or not spoke_order(file)]
