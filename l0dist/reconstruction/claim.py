"""The work directory that belongs to an output: one run's at a time, and gone once it succeeds."""

import fcntl
import hashlib
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path

from l0dist.errors import InputError
from l0dist.reconstruction.work import holds_work
from l0dist.store.locations import absolute, is_remote, join, remove


def work_directory_of(output: str, parent: str | None = None) -> str:
    """The name of an output's work directory, which is beside it or under `parent`."""
    folder, name = _folder_and_stem(output)
    if parent:  # It may serve outputs of one name in many folders.
        name += "-" + hashlib.sha256(os.fsencode(folder)).hexdigest()[:8]
    return join(parent or folder or "/", f".{name}.l0dist-work")


def _folder_and_stem(output: str) -> tuple[str, str]:
    folder, _, name = absolute(output).rpartition("/")
    return folder, name.removesuffix(".cfl").removesuffix(".hdr")[:200]  # Three names, one output.


@contextmanager
def claimed(output: str, parent: str | None = None) -> Iterator[str]:
    """Yield the work directory for an output, which no other run may use meanwhile."""
    directory, (folder, stem) = work_directory_of(output, parent), _folder_and_stem(output)
    # S3 has no locks. There the later of two runs takes over, and the earlier one stops.
    with nullcontext() if is_remote(directory) else _locked(Path(directory), output):
        # What a run that was killed while it wrote the output has left.
        partial = rf"\.{re.escape(stem)}(\.cfl|\.hdr)?\.[0-9a-f]+\.partial"
        for path in () if is_remote(folder) else Path(folder or "/").glob(".*.partial"):
            if re.fullmatch(partial, path.name):
                remove(path)
        try:
            yield directory
        except BaseException:
            if not holds_work(directory):
                remove(directory)
            raise
        remove(directory)


@contextmanager
def _locked(directory: Path, output: str) -> Iterator[None]:
    """The kernel releases this lock however its holder ends."""
    lock = directory / "lock"
    while True:
        directory.mkdir(parents=True, exist_ok=True)
        # Its last holder may be removing the directory, and the lock with it.
        try:
            file = lock.open("a")
        except FileNotFoundError:
            continue
        with file:
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise InputError(f"another l0dist command is already making {output}") from None
            except OSError:  # This file system has no locks, so the later run takes over.
                pass
            if _is_same_file(file.fileno(), lock):
                yield
                return


def _is_same_file(descriptor: int, path: Path) -> bool:
    with suppress(FileNotFoundError):
        return os.path.samestat(os.fstat(descriptor), path.stat())
    return False
