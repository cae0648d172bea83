"""From the arguments of `submit` to the JSON of a request."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from l0dist.formats.sources import FILE_OPTIONS, VALUE_OPTIONS, exists, split_variable

_JOB_FIELDS = ("name", "batch", "priority", "idempotency_key", "retries", "time_limit", "grid")
_FILE_FIELDS = ("rhs", "reference", *FILE_OPTIONS)


def split_arguments(
    method: str | None, given: Mapping[str, Any]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The request, less its input; and the arguments that name the input or say how to read it."""
    options = dict(given)
    request = _take(options, *_JOB_FIELDS)
    sources = _take(options, *_FILE_FIELDS, *VALUE_OPTIONS, "x0")
    if isinstance(sources.get("trajectory"), str | os.PathLike):
        sources["trajectory"] = _located(os.fspath(sources["trajectory"]))
    kind = "sweep" if "grid" in request else "solve" if "rhs" in sources else "reconstruct"
    return request | {"kind": kind, "method": method, "options": options}, sources


def _take(options: dict[str, Any], *names: str) -> dict[str, Any]:
    taken = {name: options.pop(name, None) for name in names}
    return {name: value for name, value in taken.items() if value is not None}


def as_files(subject: Any, sources: dict[str, Any]) -> dict[str, Any] | None:
    """The input as the service would name it, if all of it is in files."""
    paths = {"path": subject} | {k: v for k, v in sources.items() if k not in VALUE_OPTIONS}
    if "x0" in paths or not all(isinstance(path, str | os.PathLike) for path in paths.values()):
        return None
    values = {name: _plain(sources[name]) for name in VALUE_OPTIONS if name in sources}
    return {role: _located(os.fspath(path)) for role, path in paths.items()} | values


def origin_of(subject: Any, sources: dict[str, Any]) -> dict[str, Any] | None:
    """As much of an upload's input as is in files, named in the same way."""
    named = {
        role: source
        for role, source in sources.items()
        if role in VALUE_OPTIONS or (role != "x0" and isinstance(source, str | os.PathLike))
    }
    return as_files(subject, named)


def _plain(value: Any) -> Any:
    """Several axes or lengths as the command line has them: one text, with commas."""
    value = value.tolist() if hasattr(value, "tolist") else value
    return ",".join(map(str, value)) if isinstance(value, list | tuple) else value


def _located(text: str) -> str:
    """A relative path means a file here if there is one, and otherwise one under a data root."""
    file, variable = split_variable(text)
    if not exists(file):
        return text
    return str(Path(file).absolute()) + (f":{variable}" if variable else "")
