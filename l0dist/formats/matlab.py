"""MATLAB files up to v7, which SciPy reads. Version 7.3 is HDF5, and is read there."""

import io
import math
import struct
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from l0dist.errors import InputError
from l0dist.formats import lazy, raw
from l0dist.formats.contents import (
    Contents,
    check_declared,
    check_memory,
    checked_sparse,
    is_numeric,
)

_HEADER_BYTES = 128
_MATRIX, _COMPRESSED = 14, 15
_PLAIN_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CHAR, _SPARSE, _LAST_NUMERIC, _OPAQUE = 4, 5, 15, 17
_COMPLEX_FLAG = 0x800
_MOST_CELLS = 64


def open_mat(path: Path) -> Contents:
    import scipy.io

    size = path.stat().st_size
    arrays: dict[str, Any] = {}
    with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
        for single in _single_variables(file, size):
            for name, value in scipy.io.loadmat(single).items():
                if not name.startswith("__") and name != "None":
                    arrays.update(_numeric_parts(name, value, size))
    return Contents("MATLAB v5", arrays, column_major=True)


def _numeric_parts(name: str, value: Any, stored: int) -> Iterator[tuple[str, Any]]:
    """The arrays in a variable, named as in MATLAB: scan.kspace, scans(2).kspace, cell{1}."""
    if hasattr(value, "toarray"):
        yield name, checked_sparse(value, stored)
    elif type(value) is not np.ndarray or not value.size:
        return
    elif is_numeric(value.dtype):
        yield name, value
    elif value.size <= _MOST_CELLS:
        for number, item in enumerate(value.ravel("F"), 1):
            prefix = name if value.size == 1 else f"{name}({number})"
            for field in value.dtype.names or ():
                yield from _numeric_parts(f"{prefix}.{field}", item[field], stored)
            if value.dtype == object:
                yield from _numeric_parts(f"{name}{{{number}}}", item, stored)


def _single_variables(file: IO[bytes], size: int) -> Iterator[io.BytesIO]:
    """Each variable as an uncompressed file of its own, with its structure checked.

    SciPy's compiled reader trusts types and sizes: a damaged one crashes the process.
    """
    header = file.read(_HEADER_BYTES)
    order = "<" if header.endswith(b"IM") else ">"
    while tag := file.read(8):
        kind, length = struct.unpack(f"{order}II", tag.ljust(8, b"\xff"))
        if length > size - file.tell():
            raise InputError("the file is truncated: it ends in the middle of a variable")
        check_memory("a MATLAB v5 variable", 3 * length)
        body = file.read(length)
        single = io.BytesIO(header + (_inflate(body, order) if kind == _COMPRESSED else tag + body))
        del body
        for kind, matrix in _elements(memoryview(single.getvalue())[_HEADER_BYTES:], order):
            _require(kind == _MATRIX)
            _check_matrix(matrix, order, depth=0)
        yield single


def _inflate(body: bytes, order: str) -> bytes:
    _, length = struct.unpack(f"{order}II", zlib.decompressobj().decompress(body[:4096], 8))
    check_declared("a variable", [length], 1, len(body))
    check_memory("a MATLAB v5 variable", 3 * length)
    stream = zlib.decompressobj()
    content = stream.decompress(body, length + 16)
    _require(stream.eof)
    return content


def _elements(content: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    while len(content):
        _require(len(content) >= 8)
        kind, length = struct.unpack_from(f"{order}II", content)
        start = 8
        if kind >> 16:  # Up to four bytes are packed into the tag itself.
            kind, length, start = kind & 0xFFFF, kind >> 16, 4
            _require(length <= 4 and kind != _MATRIX)
        _require(start + length <= len(content) and (kind in _PLAIN_TYPES or kind == _MATRIX))
        yield kind, content[start : start + length]
        content = content[8 * math.ceil((start + length) / 8) :]


def _check_matrix(content: memoryview, order: str, depth: int) -> None:
    if not len(content):
        return
    parts = list(_elements(content, order))
    _require(len(parts) >= 3 and len(parts[0][1]) == 8 and depth < 64)
    (flags,) = struct.unpack_from(f"{order}I", parts[0][1])
    category = flags & 0xFF
    if category not in (_SPARSE, _OPAQUE):
        shape = np.frombuffer(parts[1][1], f"{order}i4")[:64].tolist()
        if min(shape, default=0) < 0 or math.prod(shape) > len(content) + 2**16:
            raise InputError(f"a variable declares the impossible size {shape}")
    children = [part for kind, part in parts if kind == _MATRIX]
    if _CHAR <= category <= _LAST_NUMERIC:
        imaginary = bool(flags & _COMPLEX_FLAG) and category != _CHAR
        _require(len(parts) == 4 + imaginary + 2 * (category == _SPARSE) and not children)
    for child in children:
        _check_matrix(child, order, depth + 1)


def _require(condition: bool) -> None:
    if not condition:
        raise InputError("the file is damaged: a MATLAB variable is malformed")


def write_mat(path: Path, image: Any) -> None:
    """Write the variable `image`: as v5, which everything reads, unless it must be streamed."""
    if math.prod(image.shape) * np.dtype(image.dtype).itemsize > raw.SLAB_BYTES:
        _write_version_73(path, lazy.with_rank(image, max(2, len(image.shape))))
        return
    import scipy.io

    with path.open("wb") as file:
        scipy.io.savemat(file, {"image": np.asarray(image[...])}, oned_as="column")


def _write_version_73(path: Path, image: Any) -> None:
    import h5py

    dtype = np.result_type(image.dtype, np.float32)
    part = np.finfo(dtype).dtype
    stored = np.dtype([("real", part), ("imag", part)]) if dtype.kind == "c" else dtype
    backwards = lazy.rearranged(image, range(len(image.shape))[::-1])
    with h5py.File(path, "w", userblock_size=512) as file:
        dataset = file.create_dataset("image", backwards.shape, stored)
        dataset.attrs["MATLAB_class"] = np.bytes_("single" if part == np.float32 else "double")
        for box in lazy.slabs(backwards.shape, raw.SLAB_BYTES // dtype.itemsize):
            dataset[box] = np.ascontiguousarray(backwards[box], dtype).view(stored)
    with path.open("r+b") as file:
        title = b"MATLAB 7.3 MAT-file, Created by: l0dist, HDF5 schema 1.00 ."
        file.write(title.ljust(116) + bytes(8) + b"\x00\x02IM")
