"""Refusing an output that would replace, remove or change an input, however either is named."""

import io
import os
import pickle
import posixpath
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from l0dist.errors import InputError
from l0dist.formats import cfl
from l0dist.formats.lazy import LazyArray
from l0dist.formats.reading import files_of
from l0dist.formats.sources import split_variable
from l0dist.formats.writing import output_format
from l0dist.store.foreign import is_zarr
from l0dist.store.layout import StoredArray
from l0dist.store.locations import Location, is_remote

#: What is the same for every name of a file or folder: its device and inode, or its S3 key.
_Identity = tuple[int, int] | str


def check_apart(
    inputs: Iterable[Location | None],
    outputs: Iterable[Location | None] = (),
    folders: Iterable[Location | None] = (),
) -> None:
    """Refuse an output that is an input, holds one, is in an input's store, or is named twice.

    `outputs` are named as for `write`, so a bare stem is a .cfl and its .hdr. `folders` are written
    under exactly their names. Any None is left out.
    """
    written = [(name, part) for name in filter(None, outputs) for part in _parts_written(name)]
    written += [(name, _expanded(name)) for name in filter(None, folders)]
    read: dict[_Identity, Location] = {}
    around: dict[_Identity, Location] = {}
    for source in filter(None, inputs):
        files = _parts_read(source)
        read |= dict.fromkeys(_identities(files), source)
        # A link is lost with the folder that holds it, and so is what it leads to.
        links = [file for file in files[1:] if os.path.islink(file)]  # noqa: PTH114
        around |= dict.fromkeys(_identities(_folders_around(files[:2] + links)), source)
    for name, part in written:
        own = _identities([part])
        for problem, sources, places in (
            ("it already exists as", read, own),
            ("it holds", around, own),
            ("it is inside", read, _identities(_folders_around([part]))),
        ):
            for place in places & sources.keys():
                raise InputError(f"cannot write {name}: {problem} the input {sources[place]}")
    taken: dict[str, Location] = {}
    for name, part in written:
        if (place := _resolved(part)) in taken:
            raise InputError(
                f"{taken[place]} and {name} are the same: outputs need different files"
            )
        taken[place] = name


def check_not_source(output: Location, *arrays: Any, folder: bool = False) -> None:
    """Refuse to write onto a file or store that one of these arrays is still being read from."""
    finder = _SourceFinder()
    for array in arrays:
        if isinstance(array, LazyArray | StoredArray):
            with suppress(pickle.PicklingError, TypeError, AttributeError):  # Not all is ours.
                finder.dump(array)
    if finder.sources:
        try:
            check_apart(finder.sources, [], [output] if folder else _parts_written(output))
        except InputError as error:
            raise InputError(
                f"cannot write {output}: the array is being read from there; choose another name"
            ) from error


class _SourceFinder(pickle.Pickler):
    """Lazy arrays wrap one another in many ways, but each pickles as the places that it reads."""

    def __init__(self) -> None:
        super().__init__(io.BytesIO())
        self.sources: set[Location] = set()

    def persistent_id(self, part: Any) -> str | None:
        if isinstance(part, Path):
            self.sources.add(part)
        elif isinstance(part, LazyArray | StoredArray) and hasattr(part, "location"):
            self.sources.add(part.location)
        return "skipped" if isinstance(part, np.ndarray) else None


def _expanded(location: Location) -> str:
    return os.path.expanduser(location)  # noqa: PTH111 - Path would turn s3:// into s3:/


def _parts_read(source: Location) -> list[str]:
    text = split_variable(source)[0]
    if "://" in text:
        return [text]
    path = Path(text)
    if os.path.isdir(path) and not is_zarr(path):  # noqa: PTH112
        pair = [str(part) for part in cfl.pair(path) if part.is_file()]
        if pair:  # A stem, which a folder happens to share.
            return pair
    return list(map(str, files_of(path)))


def _parts_written(output: Location) -> list[str]:
    text = _expanded(output)
    with suppress(InputError):  # Not an image, but perhaps a table or a record.
        if output_format(text) == ".cfl":
            return list(map(str, cfl.pair(Path(text))))
    return [text]


def _resolved(place: str) -> str:
    if is_remote(place):
        return "s3:/" + posixpath.normpath("/" + place.removeprefix("s3://").lstrip("/"))
    return os.path.realpath(place)


def _folders_around(places: Iterable[str]) -> set[str]:
    folders: set[str] = set()
    for place in places:
        if is_remote(place):
            parts = _resolved(place).split("/")
            folders.update("/".join(parts[:count]) for count in range(3, len(parts)))
            continue
        named = Path(os.path.realpath(Path(place).parent), Path(place).name)
        for path in (Path(os.path.normpath(named)), Path(_resolved(place))):
            folders.update(map(str, path.parents))
    return folders


def _identities(places: Iterable[str]) -> set[_Identity]:
    found: set[_Identity] = set()
    for place in places:
        if is_remote(place):
            found.add(_resolved(place))
            continue
        with suppress(OSError):  # What does not exist cannot be harmed.
            status = Path(_resolved(place)).stat()
            # Some file systems in user space give every file the inode 0.
            found.add((status.st_dev, status.st_ino) if status.st_ino else _resolved(place))
    return found
