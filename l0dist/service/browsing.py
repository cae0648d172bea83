"""Listing the folders under the data roots, so that a file can be chosen there."""

import heapq
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from pydantic import BaseModel, Field

from l0dist.errors import InputError
from l0dist.service.jobs.roots import Roots
from l0dist.service.jobs.workspace import Workspace
from l0dist.service.refusals import ForbiddenPathError

MAX_ENTRIES = 1000
_STORE_MARKS = ("zarr.json", ".zarray", ".zgroup")


class Entry(BaseModel):
    name: str
    path: str
    is_folder: bool = Field(description="False for a zarr store, which is chosen like a file.")
    size: int | None = Field(description="A file's bytes.")


class Listing(BaseModel):
    path: str = Field(description="Empty for the list of the roots.")
    parent: str | None
    entries: list[Entry]
    truncated: bool = Field(description=f"Whether more than {MAX_ENTRIES} entries match.")


def list_roots(roots: Roots, workspace: Workspace) -> Listing:
    folders = sorted(dict.fromkeys(roots.folders), key=lambda root: root == workspace.folder)
    entries = [Entry(name=str(root), path=str(root), is_folder=True, size=None) for root in folders]
    return Listing(path="", parent=None, entries=entries, truncated=False)


def list_folder(roots: Roots, workspace: Workspace, path: str, search: str) -> Listing:
    """The entries with `search` in their name. What a job would be refused is left out."""
    folder = Path(os.path.normpath(path))
    if not (path.isprintable() and folder.is_absolute() and roots.holds(folder)):
        raise ForbiddenPathError(f"{path!r} is outside the service's data roots (--data-root)")
    own = (workspace.jobs, workspace.folder / "service.lock")

    def matching() -> Iterator[Path]:
        with os.scandir(folder) as found:
            for name in (item.name for item in found):
                visible = name.isprintable() and not name.startswith(".")
                if visible and search.casefold() in name.casefold() and folder / name not in own:
                    yield folder / name

    try:
        first = heapq.nsmallest(MAX_ENTRIES + 1, matching(), key=lambda item: item.name.casefold())
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from error
    entries = [
        entry for item in first[:MAX_ENTRIES] if roots.holds(item) and (entry := _entry(item))
    ]
    entries.sort(key=lambda entry: not entry.is_folder)
    parent = str(folder.parent) if folder.parent != folder and roots.holds(folder.parent) else ""
    return Listing(
        path=str(folder), parent=parent, entries=entries, truncated=len(first) > MAX_ENTRIES
    )


def _entry(path: Path) -> Entry | None:
    with suppress(OSError):  # It is gone, or is not ours to read.
        if path.is_file():
            return Entry(name=path.name, path=str(path), is_folder=False, size=path.stat().st_size)
        if path.is_dir():
            is_store = any((path / mark).exists() for mark in _STORE_MARKS)
            return Entry(name=path.name, path=str(path), is_folder=not is_store, size=None)
    return None
