"""Files that appear whole or not at all, and the error for a disk that is full."""

import errno
import os
import re
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from l0dist.errors import InputError, RunError

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class DiskFullError(RunError, OSError):
    """There is no room for a file: on its disk, in the user's quota, or under a limit of size."""


@contextmanager
def naming_full_disk(place: object = None) -> Iterator[None]:
    """Say where a full disk was met: at `place`, or else at the file that the error names."""
    try:
        yield
    except DiskFullError:
        raise
    except Exception as error:
        if not (code := _no_room(error)):
            raise
        place = place or getattr(error, "filename", None)
        # The user knows a half-written store by the name that it was to have.
        known = re.sub(r"/\.([^/]+)\.[0-9a-f]+\.partial(/.*)?$", r"/\1", str(place))
        where = f" at {known}" if place else ""
        full = DiskFullError(
            f"the disk is full ({os.strerror(code)}){where}: make room and run this again"
        )
        full.errno = code
        raise full from error


def _no_room(error: Exception) -> int | None:
    """The errno, if it is for lack of room. HDF5 and SQLite give it only in their text."""
    if (code := getattr(error, "errno", None)) in _NO_ROOM:
        return code
    if "database or disk is full" in str(error):
        return errno.ENOSPC
    return next((code for code in _NO_ROOM if f"errno = {code}," in str(error)), None)


@contextmanager
def atomic_path(path: str | Path, overwrite: bool = False) -> Iterator[Path]:
    """Yield a hidden file beside `path`, which takes its name if the block ends without error."""
    path = Path(path)
    check_free(path, overwrite)
    partial = path.with_name(f".{path.name[:100]}.{secrets.token_hex(4)}.partial")
    try:
        with naming_full_disk(path):
            yield partial
            with partial.open("rb") as file:
                os.fsync(file.fileno())
            _publish(partial, path, overwrite)
    finally:
        partial.unlink(missing_ok=True)


def write_bytes(path: str | Path, content: bytes, overwrite: bool = False) -> None:
    with atomic_path(path, overwrite) as partial:
        partial.write_bytes(content)


def check_free(path: str | Path, overwrite: bool = False, *, folder: bool = False) -> None:
    """Refuse a name at which a file (or a folder) cannot or may not be made."""
    path = Path(path)
    if not os.path.isdir(path.parent):  # noqa: PTH112 - Path.is_dir raises for some bad names
        raise InputError(f"cannot write {path}: there is no folder {path.parent}")
    if not os.access(path.parent, os.W_OK | os.X_OK):
        raise InputError(f"cannot write {path}: no permission to write in {path.parent}")
    if os.path.isdir(path) and not folder:  # noqa: PTH112
        raise InputError(f"cannot write {path}: it is a folder")
    if os.path.lexists(path) and not overwrite:
        raise _exists(path)


def _publish(partial: Path, path: Path, overwrite: bool) -> None:
    if not overwrite:
        try:
            # Unlike a rename, a link fails if another process took the name meanwhile.
            return os.link(partial, path)
        except FileExistsError:
            raise _exists(path) from None
        except OSError:  # This file system has no hard links.
            check_free(path)
    partial.replace(path)
    return None


def _exists(path: Path) -> InputError:
    return InputError(f"{path} already exists; pass --overwrite to replace it")
