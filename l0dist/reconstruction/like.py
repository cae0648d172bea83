"""A record's file, and taking the method and options of an earlier reconstruction from it."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Protocol

from l0dist.errors import InputError
from l0dist.formats.atomic import write_bytes
from l0dist.mri.settings import CoilOptions
from l0dist.reconstruction.record import VERSION
from l0dist.solvers.options import option_types
from l0dist.store.layout import committed_kind
from l0dist.store.locations import Location
from l0dist.store.results import open_result

_LARGEST_RECORD = 2**24


class _Default(str):
    """Unlike the same text from a caller, it gives way to a record's method."""


DEFAULT_METHOD = _Default("frame")


class _Recorded(Protocol):
    @property
    def record(self) -> Mapping[str, Any]: ...


#: A result or a sweep's winner, a record, or the file or store that holds one.
Like = _Recorded | Mapping[str, Any] | Location


def read_record(source: Location) -> dict[str, Any]:
    """The record in a JSON file or a result store."""
    place = os.path.expanduser(source)  # noqa: PTH111 - Path would turn s3:// into s3:/
    if "://" in place or Path(place).is_dir():
        if committed_kind(place) != "result":
            raise InputError(f"{source} is not a result store, so it holds no record")
        return open_result(place).record
    try:
        with Path(place).open("rb") as file:
            record = json.loads(file.read(_LARGEST_RECORD))
    except OSError as error:
        raise InputError(f"cannot read {source}: {error.strerror}") from error
    except (ValueError, RecursionError):
        record = None
    if not isinstance(record, dict):
        raise InputError(f"{source} is not a record, as --record writes, or a .zarr result")
    if isinstance(version := record.get("record_version"), int) and version > VERSION:
        raise InputError(f"{source} is the record of a newer l0dist: upgrade l0dist")
    return record


def write_record(path: str, record: Mapping[str, Any], overwrite: bool = False) -> None:
    write_bytes(path, f"{json.dumps(record, indent=2)}\n".encode(), overwrite)


def settings_like(
    like: Like | None, method: str | None, options: Mapping[str, Any]
) -> tuple[str, dict[str, Any]]:
    """A method and its options: those given, and for the rest those of `like`, if there is one.

    Another method than the record's takes only the options that every method has.
    """
    method = None if method is DEFAULT_METHOD else method
    if like is None:
        return str(DEFAULT_METHOD) if method is None else method, dict(options)
    name, record = "like", getattr(like, "record", like)
    if isinstance(like, str | os.PathLike):
        name, record = os.fspath(like), read_record(like)
    if not (
        isinstance(record, Mapping)
        and isinstance(record.get("method"), str)
        and isinstance(record.get("options"), Mapping)
    ):
        raise InputError(f"{name} is not a reconstruction's record: it lacks a method and options")
    earlier = dict(record["options"])
    if method not in (None, record["method"]):
        shared = {"joint", *option_types(CoilOptions)}
        earlier = {option: value for option, value in earlier.items() if option in shared}
    elif record.get("prior") and options.get("prior") is None:
        raise InputError(f"{name} was made with a Python function as its prior: give prior= again")
    return method or record["method"], earlier | dict(options)
