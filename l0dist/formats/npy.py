"""NumPy's .npy and .npz. Pickled objects are never loaded."""

import math
import struct
import warnings
import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy_format

from l0dist.errors import InputError
from l0dist.formats import lazy
from l0dist.formats.contents import (
    Contents,
    blaming,
    check_declared,
    check_memory,
    checked_sparse,
    is_numeric,
)
from l0dist.formats.lazy import LazyArray
from l0dist.formats.raw import RawArray, write_raw
from l0dist.mri.pieces import Region

_LONGEST_HEADER = 2**16


def open_npy(path: Path) -> Contents:
    with path.open("rb") as file:
        shape, fortran, dtype, offset = _read_header(file, path.stat().st_size)
    if not is_numeric(dtype):
        held = "pickled Python objects, which are never loaded" if dtype.hasobject else dtype
        raise InputError(f"it holds {held}, not an array of numbers")
    return Contents("NumPy", {"": RawArray(path, shape, dtype, offset, fortran)})


def open_npz(path: Path) -> Contents:
    arrays: dict[str, Any] = {}
    with zipfile.ZipFile(path) as archive:
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        if not members:
            raise InputError("it is a zip archive (a spreadsheet, perhaps) with no NumPy arrays")
        for member in members:
            check_declared(member.filename, [member.file_size], 1, path.stat().st_size)
            with archive.open(member) as file:
                shape, fortran, dtype, offset = _read_header(file, member.file_size)
            if is_numeric(dtype):
                array = _member_array(path, member, RawArray(path, shape, dtype, offset, fortran))
                arrays[member.filename.removesuffix(".npy")] = array
    if {"format", "shape"} <= {member.filename[:-4] for member in members} and "data" in arrays:
        return Contents("SciPy sparse matrix", {"": _load_sparse(path)}, instead="a sparse matrix")
    return Contents("NumPy archive", arrays)


def _read_header(file: IO[bytes], size: int) -> tuple[tuple[int, ...], bool, np.dtype, int]:
    major, _ = npy_format.read_magic(file)
    if major not in (1, 2, 3):
        raise InputError(f"version {major} of the .npy format is not known")
    if int.from_bytes(file.read(2 if major == 1 else 4), "little") > _LONGEST_HEADER:
        raise InputError("its .npy header declares an impossible length")
    file.seek(npy_format.MAGIC_LEN)
    read = npy_format.read_array_header_1_0 if major == 1 else npy_format.read_array_header_2_0
    with warnings.catch_warnings(action="ignore"):  # About files saved by Python 2.
        shape, fortran, dtype = read(file)
    offset = file.tell()
    needed = math.prod(shape) * dtype.itemsize
    if min(shape, default=0) < 0 or (not dtype.hasobject and needed > size - offset):
        raise InputError(
            f"the file is truncated: its header declares the size {' × '.join(map(str, shape))} "
            f"({needed:,} bytes), but {size - offset:,} bytes follow"
        )
    return shape, fortran, dtype, offset


def _member_array(path: Path, member: zipfile.ZipInfo, layout: RawArray) -> LazyArray:
    if member.compress_type != zipfile.ZIP_STORED or layout.nbytes <= lazy.EAGER_BYTES:
        return _ZippedArray(member.filename, layout)
    # A stored member lies in the file as it is, after a header that ends in two lengths.
    with path.open("rb") as file:
        file.seek(member.header_offset + 26)
        layout.offset += member.header_offset + 30 + sum(struct.unpack("<HH", file.read(4)))
    return layout


class _ZippedArray(LazyArray):
    """A member that is read through zipfile, which decompresses it and checks its CRC."""

    sequential = True

    def __init__(self, name: str, layout: RawArray) -> None:
        self.name, self.layout = name, layout
        self.shape, self.dtype = layout.shape, layout.dtype
        self.storage_order = layout.storage_order

    def read(self, box: Region) -> np.ndarray:
        path = self.layout.path
        with blaming(path), zipfile.ZipFile(path) as archive, archive.open(self.name) as file:
            return self.layout.read_from(file, box)


def _load_sparse(path: Path) -> Any:
    import scipy.sparse

    with zipfile.ZipFile(path) as archive:
        check_memory("a sparse matrix", sum(member.file_size for member in archive.infolist()))
    return checked_sparse(scipy.sparse.load_npz(path), path.stat().st_size)


def write_npy(path: Path, image: Any) -> None:
    dtype = np.dtype(image.dtype)
    shape = tuple(map(int, image.shape))
    header = {"descr": npy_format.dtype_to_descr(dtype), "fortran_order": False, "shape": shape}
    with path.open("wb") as file:
        npy_format.write_array_header_1_0(file, header)
        write_raw(file, image, dtype)
