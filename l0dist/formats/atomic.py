"""Files that appear whole or not at all."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from l0dist.errors import InputError


@contextmanager
def atomic_path(path: str | Path, overwrite: bool = False) -> Iterator[Path]:
    """Yield a hidden file beside `path`, which takes its name if the block ends without error."""
    path = Path(path)
    check_free(path, overwrite)
    partial = path.with_name(f".{path.name[:100]}.{secrets.token_hex(4)}.partial")
    try:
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
