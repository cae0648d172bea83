"""What every reader returns, and the checks that they share."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from l0dist.errors import Error, InputError
from l0dist.formats import lazy
from l0dist.mri.scan import SERIES_AXES, SPATIAL_AXES, TRAJECTORY_AXES, parse_axes

#: No measured data shrinks by more than this; deflate cannot pass 1,032.
_BEST_COMPRESSION = 5000
_HARMLESS_BYTES = 64 * 2**20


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
    if min(shape, default=0) < 0 or declared > max(_HARMLESS_BYTES, _BEST_COMPRESSION * stored):
        raise InputError(
            f"{printable(name)} declares the impossible size {' × '.join(map(str, shape))} "
            f"({declared:,} bytes) but only {stored:,} bytes are stored"
        )


def check_memory(name: str, needed: int) -> None:
    """Refuse to load whole what this machine cannot hold."""
    if needed > _HARMLESS_BYTES:
        import psutil

        if needed > psutil.virtual_memory().available:
            raise InputError(f"{name} must be loaded whole, and {needed:,} bytes do not fit memory")


def loaded(array: Any) -> Any:
    if not isinstance(array, lazy.LazyArray):
        return array
    check_memory("the array", array.nbytes)
    return np.asarray(array)


def loaded_if_small(array: Any) -> Any:
    """The array in memory, unless it is large and can be read in parts."""
    large = isinstance(array, lazy.LazyArray) and array.nbytes > lazy.EAGER_BYTES
    return array if large and not array.sequential else loaded(array)


def checked_sparse(matrix: Any, stored: int) -> Any:
    """SciPy's compiled loops trust a sparse matrix's indices, so those from a file are checked."""
    check_declared("a sparse matrix", [max(matrix.shape)], 1, stored)
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)
    return matrix


def stated_axes(labels: Any, shape: Sequence[int]) -> tuple[str, ...] | None:
    """A file's own names for an array's axes, if they leave no doubt about the coils."""
    if isinstance(labels, bytes):
        labels = labels.decode(errors="replace")
    try:
        names = parse_axes(labels, shape)
    except (InputError, TypeError):
        return None
    plain = {*SPATIAL_AXES, *TRAJECTORY_AXES, *SERIES_AXES, "slice"}
    return names if "coil" in names or plain.issuperset(names) else None


@contextmanager
def blaming(path: str | Path) -> Iterator[None]:
    """Turn whatever goes wrong in reading a file into one line that starts with its name."""
    try:
        yield
    except InputError as error:
        if str(error).startswith((f"{path}: ", f"{path} is ", str(Path(path).absolute()))):
            raise  # An inner reader has already named the file.
        raise type(error)(f"{path}: {error}") from error
    except Error:
        raise
    except MemoryError as error:
        raise InputError(f"{path}: it declares more data than fits in memory") from error
    except Exception as error:
        # The formats' libraries raise nearly every built-in exception for a damaged file.
        plain = isinstance(error, FileNotFoundError | PermissionError | NotADirectoryError)
        detail = printable(str(error)) or type(error).__name__
        cause = getattr(error, "strerror", None) if plain else None
        cause = cause or f"the file is damaged or truncated ({detail})"
        raise InputError(f"{path}: {cause}") from error
