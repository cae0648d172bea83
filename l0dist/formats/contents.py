"""What every reader returns, and the checks that they share."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from l0dist.errors import Error, InputError
from l0dist.formats.lazy import EAGER_BYTES

#: No measured data shrinks by more than this; deflate cannot pass 1,032.
_BEST_COMPRESSION = 5000


@dataclass(frozen=True)
class Contents:
    """The numeric arrays in a file, each in the axis order that its author saw."""

    #: The format's name, for people.
    kind: str
    #: NumPy arrays, lazy arrays or sparse matrices. A file's only, nameless array is "".
    arrays: Mapping[str, Any]
    #: Whether the format's users put x first (MATLAB, BART, Julia) rather than last (Python).
    column_major: bool = False
    #: The axes' names, for the arrays where the file states them.
    axes: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    #: Set if the format never holds k-space: what it holds instead.
    instead: str = ""
    voxel_size: Mapping[str, float] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    def listing(self, names: Sequence[str] | None = None, limit: int = 12) -> str:
        names = list(self.arrays if names is None else names)
        shown = [f"{printable(name)} {describe(self.arrays[name])}".strip() for name in names]
        more = [f"{len(names) - limit} more"] if len(names) > limit else []
        return ", ".join(shown[:limit] + more) or "no numeric array"


def describe(array: Any) -> str:
    return f"({' × '.join(map(str, array.shape)) or 'scalar'} {array.dtype})"


def printable(text: str, limit: int = 200) -> str:
    """Text from a file, made safe for one line of a terminal."""
    shown = "".join(letter if letter.isprintable() else " " for letter in text[:limit])
    return shown + "..." * (len(text) > limit)


def is_numeric(dtype: Any) -> bool:
    return np.dtype(dtype).kind in "biufc"


def check_declared(name: str, shape: Sequence[int], itemsize: int, stored: int) -> None:
    """Refuse an array that is declared far larger than `stored` bytes could expand to."""
    declared = math.prod(shape) * itemsize
    if min(shape, default=0) < 0 or declared > max(EAGER_BYTES, _BEST_COMPRESSION * stored):
        raise InputError(
            f"{printable(name)} declares the impossible size {' × '.join(map(str, shape))} "
            f"({declared:,} bytes) but only {stored:,} bytes are stored"
        )


def check_memory(name: str, needed: int) -> None:
    """Refuse to load whole what this machine cannot hold."""
    if needed > EAGER_BYTES:
        import psutil

        if needed > psutil.virtual_memory().available:
            raise InputError(f"{name} must be loaded whole, and {needed:,} bytes do not fit memory")


@contextmanager
def blaming(path: str | Path) -> Iterator[None]:
    """Turn whatever goes wrong in reading a file into one line that starts with its name."""
    try:
        yield
    except InputError as error:
        if hasattr(error, "path"):  # An inner reader has already named its file.
            raise
        raise _blame(path, str(error).removeprefix(f"{path}: ")) from error
    except Error:
        raise
    except MemoryError as error:
        raise _blame(path, "it declares more data than fits in memory") from error
    except Exception as error:
        # The formats' libraries raise nearly every built-in exception for a damaged file.
        plain = isinstance(error, FileNotFoundError | PermissionError | NotADirectoryError)
        detail = printable(str(error)) or type(error).__name__
        cause = getattr(error, "strerror", None) if plain else None
        raise _blame(path, cause or f"the file is damaged or truncated ({detail})") from error


def _blame(path: str | Path, cause: str) -> InputError:
    error = InputError(f"{path}: {cause}")
    vars(error)["path"] = str(path)
    return error
