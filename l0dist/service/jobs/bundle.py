"""Plain arrays in one stream: how input is uploaded, and how a job keeps its copy.

The first line is a JSON header, whose `arrays` gives each array's shape and type. Their bytes
follow in that order. Nothing in it is ever executed, and its size is known from the header alone.
"""

import json
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from l0dist.errors import InputError
from l0dist.formats.contents import blaming, loaded_if_small
from l0dist.formats.lazy import rearranged, slabs
from l0dist.formats.raw import RawArray
from l0dist.mri.pieces import storage_order

VERSION = 1
NO_PRIOR = (
    "a job cannot hold a Python function, such as prior, since the service runs no user's code: "
    "call l0dist.reconstruct(scan, prior=f, client=...)"
)
MAX_HEADER_BYTES = 2**20
_MAX_AXES = 16
_SLAB_BYTES = 16 * 2**20
_TYPES = {
    "bool",
    *(f"{kind}{bits}" for kind in ("int", "uint") for bits in (8, 16, 32, 64)),
    *("float16", "float32", "float64", "complex64", "complex128"),
}


@dataclass(frozen=True)
class Bundle:
    #: JSON that says what the arrays mean.
    content: dict[str, Any]
    arrays: Mapping[str, Any]

    def header(self, **extra: Any) -> bytes:
        # An array is sent in the order in which it is stored, the only quick way to read it.
        declared = {
            name: {
                "shape": list(map(int, array.shape)),
                "dtype": _type_name(array.dtype),
                "order": storage_order(array),
            }
            for name, array in self.arrays.items()
        }
        fields = {"version": VERSION, "content": self.content, "arrays": declared, **extra}
        return to_json(fields) + b"\n"

    @property
    def array_bytes(self) -> int:
        return sum(math.prod(a.shape) * np.dtype(a.dtype).itemsize for a in self.arrays.values())

    def pieces(self) -> Iterator[bytes]:
        """What follows the header, never more than a slab at a time."""
        for array in self.arrays.values():
            stored = rearranged(array, storage_order(array))
            dtype = np.dtype(array.dtype).newbyteorder("<")
            for box in slabs(stored.shape, _SLAB_BYTES // dtype.itemsize):
                yield np.asarray(stored[box], dtype).tobytes()


def to_json(fields: Any) -> bytes:
    def plain(value: Any) -> Any:
        if isinstance(value, np.generic | np.ndarray) and value.dtype.kind in "biufU":
            return value.tolist()
        if isinstance(value, range):
            return list(value)
        if callable(value):
            raise TypeError(NO_PRIOR)
        raise TypeError(f"a job holds only numbers, text and lists, not a {type(value).__name__}")

    try:
        return json.dumps(fields, default=plain, allow_nan=False).encode()
    except (TypeError, ValueError) as error:
        raise InputError(f"the job cannot be written as JSON: {error}") from error


def parse_header(line: bytes) -> tuple[dict[str, Any], int]:
    """The checked header, and the bytes that it declares will follow."""
    try:
        header = json.loads(line)
        if header["version"] > VERSION:
            raise InputError(f"the arrays have version {header['version']}, from a newer l0dist")
        return header, sum(_declared_bytes(name, item) for name, item in header["arrays"].items())
    except InputError:
        raise
    except (ValueError, TypeError, KeyError, AttributeError, RecursionError) as error:
        raise InputError(
            "an upload begins with one line of JSON that has a version and declares its arrays"
        ) from error


def open_bundle(path: Path) -> Bundle:
    """Large arrays stay on disk."""
    with blaming("the job's input"):
        with path.open("rb") as file:
            line = file.readline(MAX_HEADER_BYTES)
        header, _ = parse_header(line)
        arrays, offset = {}, len(line)
        for name, item in header["arrays"].items():
            order = item.get("order", range(len(item["shape"])))
            dtype = np.dtype(item["dtype"]).newbyteorder("<")
            stored = RawArray(path, [item["shape"][axis] for axis in order], dtype, offset)
            arrays[name] = rearranged(loaded_if_small(stored), np.argsort(order).tolist())
            offset += stored.nbytes
        return Bundle(dict(header["content"]), arrays)


def _declared_bytes(name: str, item: dict[str, Any]) -> int:
    shape, axes = item["shape"], list(range(len(item["shape"])))
    if (
        not 1 <= len(shape) <= _MAX_AXES
        or not all(type(size) is int and size >= 0 for size in shape)
        or sorted(item.get("order", axes)) != axes
    ):
        raise InputError(f"the array {name[:40]!r} declares an impossible shape")
    return math.prod(shape) * np.dtype(_type_name(item["dtype"])).itemsize


def _type_name(dtype: Any) -> str:
    name = dtype if isinstance(dtype, str) else np.dtype(dtype).name
    if name not in _TYPES:
        raise InputError(f"an array must hold plain numbers, not {name[:40]!r}")
    return name
