"""The only places from which the service reads, and noticing that a file there has changed."""

import os
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from l0dist.errors import InputError
from l0dist.formats.reading import files_of
from l0dist.formats.sources import SpokeOrder
from l0dist.service.models import Files
from l0dist.service.refusals import ForbiddenPathError

Stamps = dict[str, list[int]]


class Roots:
    def __init__(self, folders: Sequence[Path], private: Sequence[Path]) -> None:
        for folder in folders:
            if not folder.is_dir():
                raise InputError(f"the data root {folder} is not a folder")
        self.folders = [folder.resolve() for folder in folders]
        self._private = [path.resolve() for path in private]

    def confine(self, files: Files) -> Files:
        """The same files by absolute paths, if all that reading them opens is under a root."""
        paths = files.paths
        # A file that is called "radial" comes before the spokes of that name.
        if files.trajectory in tuple(SpokeOrder) and self._find(files.trajectory):
            paths["trajectory"] = files.trajectory
        return files.model_copy(
            update={role: str(self._confine(text)) for role, text in paths.items()}
        )

    def _find(self, text: str) -> Path | None:
        """A relative path is looked for under each root; an absolute one is left as it is."""
        choices = (folder / text for folder in self.folders)
        return next((path for path in choices if any(map(os.path.exists, files_of(path)))), None)

    def _confine(self, text: str) -> Path:
        if "://" in text or not text.isprintable():
            raise ForbiddenPathError(f"{text!r} is not a path under one of the data roots")
        try:
            path = self._find(text) or self.folders[0] / text
            allowed = self.holds(path) and all(map(self.holds, _opened(path)))
        except OSError as error:
            raise InputError(f"{text}: {error.strerror}") from error
        if not allowed:
            raise ForbiddenPathError(f"{text} is outside the service's data roots (--data-root)")
        return path

    def holds(self, path: Path) -> bool:
        """Whether a path leads under a root, and not to one of the service's private files."""
        real = Path(os.path.realpath(path))
        inside = any(map(real.is_relative_to, self.folders))
        return inside and not any(map(real.is_relative_to, self._private))


def _opened(path: Path) -> Iterator[Path]:
    """Every file and folder that reading a path could open. Each is given before it is entered."""
    waiting, entered = list(files_of(path)), set()
    while waiting:
        yield (item := waiting.pop())
        if item.is_dir() and (real := item.resolve()) not in entered:
            entered.add(real)
            waiting.extend(item.iterdir())


def stamp(paths: Iterable[str]) -> Stamps:
    """For each file: its size, and what any rewriting or replacing of it changes."""
    stamps = {}
    for file in (file for path in paths for file in _opened(Path(path)) if file.is_file()):
        status = file.stat()
        stamps[str(file)] = [status.st_size, status.st_mtime_ns, status.st_ctime_ns]
    return stamps


def check_unchanged(files: Files, accepted: Stamps) -> None:
    now = stamp(files.paths.values())
    for name in sorted(now.keys() | accepted.keys()):
        if now.get(name) != accepted.get(name):
            what = "changed" if name in now else "removed"
            raise InputError(f"{name} was {what} after the job was accepted: submit it again")
