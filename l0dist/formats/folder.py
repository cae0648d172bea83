"""Folders that appear whole or not at all."""

import secrets
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from l0dist.formats.atomic import naming_full_disk


@contextmanager
def atomic_folder(path: Path, check: Callable[[], None]) -> Iterator[Path]:
    """Yield a hidden folder beside `path`, which takes its name if the block ends without error.

    `check` raises unless whatever is at `path` by then may be replaced.
    """
    hidden = (f".{path.name[:100]}.{secrets.token_hex(4)}.partial" for _ in range(2))
    new, old = map(path.with_name, hidden)
    try:
        with naming_full_disk(path):
            new.mkdir()
            yield new
        check()
        if path.exists():
            path.rename(old)
        new.rename(path)
    finally:
        if old.exists() and not path.exists():
            old.rename(path)
        for folder in (new, old):
            shutil.rmtree(folder, ignore_errors=True)
