"""The public surface as lines of text. A release's lines must all be among every later one's.

`python -m tests.released.surface` prints them.
"""

import dataclasses
import inspect
from enum import Enum
from importlib import import_module

import typer

import l0dist

MODULES = ["", ".operators", ".plots", ".mri.simulation", ".mri.masks", ".mri.metrics"]
#: Special methods through which programs use these classes.
_PROTOCOLS = ("__len__", "__getitem__", "__matmul__", "__enter__", "__exit__", "_repr_html_")


def python_lines():
    for suffix in MODULES:
        module = import_module(f"l0dist{suffix}")
        for name in module.__all__:
            yield from _described(f"l0dist{suffix}.{name}", getattr(module, name))
    for kind in _returned_classes():
        yield from _members(kind.__name__, kind)


def _returned_classes():
    """Those that users get from public functions, and never name."""

    def returned(function, name):
        return function.__globals__[name]

    sweep = returned(l0dist.open_sweep, "Sweep")
    service = returned(l0dist.connect, "Service")
    return [
        sweep,
        returned(l0dist.open_sweep, "Best"),
        service,
        returned(l0dist.connect, "Job"),
        returned(l0dist.connect, "JobStatus"),
        returned(l0dist.Hooks.report, "Progress"),
    ]


def _described(name, value):
    yield name
    if not (isinstance(value, type) and issubclass(value, Enum | Exception)):
        yield from _parameters(name, value)
    if isinstance(value, type):
        yield from _members(name, value)


def _members(name, kind):
    fields = getattr(kind, "__dataclass_fields__", ())
    ours = [base for base in kind.__mro__ if base.__module__.startswith("l0dist")]
    for member in sorted({*fields, *(each for base in ours for each in vars(base))}):
        if not member.startswith("_") or member in _PROTOCOLS:
            yield f"{name}.{member}"
            if inspect.isfunction(value := getattr(kind, member, None)) and member[0] != "_":
                yield from _parameters(f"{name}.{member}", value)


def _parameters(name, function):
    required, positional = [], []
    for position, each in enumerate(inspect.signature(function).parameters.values()):
        if each.kind in (each.VAR_POSITIONAL, each.VAR_KEYWORD):
            yield f"{name} takes any {each.kind.description} argument"
            continue
        yield f"{name} takes {each.name}"
        if each.kind is not each.KEYWORD_ONLY:
            yield f"{name} takes {each.name} at {position}"
            positional.append(each.name)
        if each.default is each.empty:
            required.append(each.name)
        elif isinstance(each.default, str | int | float | tuple | None):
            yield f"{name} takes {each.name}={each.default!r}"
    yield f"{name} needs only ({', '.join(required)})"
    # An argument that a release required may have become optional since.
    for count in range(len(required) + 1, len(positional) + 1):
        if positional[: len(required)] == required:
            yield f"{name} needs only ({', '.join(positional[:count])})"


def option_lines():
    from l0dist.solvers.registry import METHODS, method_class

    for name in METHODS:
        yield from (f"method {name} takes {f.name}" for f in dataclasses.fields(method_class(name)))


def command_lines():
    from l0dist.cli.main import app

    group = typer.main.get_command(app)
    for name, command in {"": group, **group.commands}.items():
        title = f"l0dist {name}".strip()
        yield f"command {title}"
        for each in command.params:
            if each.param_type_name == "option":
                yield from (f"command {title} {flag}" for flag in each.opts)


def route_lines(schema):
    """From the OpenAPI description that a running service gives."""
    for path, methods in schema["paths"].items():
        for method, route in methods.items():
            yield (title := f"route {method.upper()} {path}")
            yield from (f"{title} takes {each['name']}" for each in route.get("parameters", ()))
    for name in ("Files", "JobRequest", "JobStatus", "Overview", "Worker", "Estimate", "Progress"):
        yield from (f"json {name}.{f}" for f in schema["components"]["schemas"][name]["properties"])


def served_schema(server):
    import httpx

    headers = {"Authorization": f"Bearer {server.connection['token']}"}
    url = f"{server.connection['url']}/openapi.json"
    return httpx.get(url, headers=headers, trust_env=False).raise_for_status().json()


def all_lines(server):
    return [*python_lines(), *option_lines(), *command_lines(), *route_lines(served_schema(server))]


if __name__ == "__main__":
    import tempfile
    from pathlib import Path

    from benchmarks.service_rig import Server

    with (
        tempfile.TemporaryDirectory() as folder,
        Server(Path(folder, "workspace"), "--workers", 1) as running,
    ):
        print(*all_lines(running), sep="\n")
