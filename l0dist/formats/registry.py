"""Telling formats apart by their content, and opening each."""

import gzip
import stat
from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

from l0dist.errors import InputError
from l0dist.formats import unread
from l0dist.formats.acquisitions.sorting import Acquisitions, sorted_scan
from l0dist.formats.contents import Contents
from l0dist.formats.encoding import decode
from l0dist.formats.options import ReadOptions
from l0dist.mri.scan import Scan


@dataclass(frozen=True)
class Format:
    """How a kind of file is known and read.

    Functions are named as "module.function" in this package, and imported on demand, because most
    bring a library that is slow to load.
    """

    #: (offset, bytes): any one of them marks the format.
    signatures: tuple[tuple[int, bytes], ...] = ()
    #: `(path, start) -> bool`, for a format with no signature.
    test: str = ""
    #: `(path) -> Contents`
    arrays: str = ""
    #: `(path, options) -> Scan | Acquisitions | None`, where None leaves the file to `arrays`.
    scan: str = ""
    #: For people, if `arrays` does not give it.
    name: str = ""
    #: `(path) -> tuple[Path, Path]`, for a format that is kept in two files.
    pair: str = ""


_HDF5 = tuple((offset, b"\x89HDF\r\n\x1a\n") for offset in (0, 512, 1024, 2048, 4096))
_PICTURES = tuple((0, mark) for mark in (b"\x89PNG\r\n", b"\xff\xd8\xff", b"II*\x00", b"MM\x00*"))
_FORMATS = {
    "hdf5": Format(_HDF5, arrays="hdf5.open_hdf5", scan="layouts.read_known_layout"),
    "npy": Format(((0, b"\x93NUMPY"),), arrays="npy.open_npy"),
    "npz": Format(((0, b"PK\x03\x04"), (0, b"PK\x05\x06")), arrays="npy.open_npz"),
    "mat": Format(((124, b"\x00\x01IM"), (124, b"\x01\x00MI")), arrays="matlab.open_mat"),
    "nifti": Format(((344, b"n+1\x00"), (4, b"n+2\x00")), arrays="nifti.open_nifti"),
    "picture": Format(_PICTURES, arrays="picture.open_picture"),
    "cfl": Format(arrays="cfl.open_cfl", pair="cfl.pair"),
    "siemens": Format(
        test="siemens.blocks.is_twix", scan="siemens.reader.read_twix", name="Siemens twix"
    ),
    "philips": Format(
        test="philips.index.is_export",
        scan="philips.reader.read_export",
        name="Philips .data/.list",
        pair="philips.index.pair",
    ),
    "market": Format(arrays="market.open_market"),
    "table": Format(arrays="table.open_table"),
}
#: Enough of a file to hold any signature.
_START_BYTES = 4096 + 8


def _function(name: str) -> Callable[..., Any]:
    module, _, function = name.rpartition(".")
    return getattr(import_module(f"l0dist.formats.{module}"), function)


def open_file(path: Path, options: ReadOptions) -> Scan | Contents:
    """The scan, if the file describes its own k-space, and otherwise its arrays."""
    kind = detect(path)
    reader = _FORMATS[kind].scan
    found = _function(reader)(path, options) if reader else None
    if found is None:
        return open_contents(path, kind)
    return sorted_scan(found, options) if isinstance(found, Acquisitions) else found


def open_contents(path: Path, kind: str | None = None) -> Contents:
    known = _FORMATS[kind or detect(path)]
    if not known.arrays:
        raise InputError(f"it is a {known.name} scan, not a plain array")
    return _function(known.arrays)(path)


def format_name(path: Path) -> str:
    """What a file's format is called."""
    kind = detect(path)
    layout = _function("layouts.layout_name")(path) if kind == "hdf5" else None
    return layout or _FORMATS[kind].name or open_contents(path, kind).kind


def files_opened(path: Path) -> list[Path]:
    """Every file that reading `path` could open. No file's content leads to another file."""
    pairs = [_function(known.pair)(path) for known in _FORMATS.values() if known.pair]
    partners = [part for pair in pairs for part in pair if part.exists()]
    if path.is_dir():  # A zarr store. Links to folders are listed, not followed.
        return [path, *path.rglob("*"), *partners]
    if not path.is_file():  # The stem of a pair.
        pairs = [pair for pair in pairs if path in pair or set(pair) & set(partners)]
        return [part for pair in pairs for part in pair] or [path]
    return next((list(pair) for pair in pairs if path in pair), [path])


def detect(path: Path) -> str:
    """The kind of a file. Only pairs of files, which have no signature, are known by name."""
    pairs = {kind: _function(known.pair)(path) for kind, known in _FORMATS.items() if known.pair}
    for kind, pair in pairs.items():
        has_partner = any(part != path and part.is_file() for part in pair)
        if has_partner and (path in pair or not path.is_file()) and _passes(kind, path, b""):
            return kind
    start = _start_of(path)
    if found := _by_signature(start):
        return found
    if path in pairs["cfl"]:
        return "cfl"
    if start.startswith(b"\x1f\x8b"):
        with gzip.open(path) as unpacked:
            if _by_signature(start := unpacked.read(_START_BYTES)) == "nifti":
                return "nifti"
    unread.refuse_file(path, start)
    tested = (kind for kind, known in _FORMATS.items() if known.test)
    found = next((kind for kind in tested if _passes(kind, path, start)), None)
    return found or _kind_of_text(path, start)


def _passes(kind: str, path: Path, start: bytes) -> bool:
    test = _FORMATS[kind].test
    return not test or _function(test)(path, start)


def _start_of(path: Path) -> bytes:
    if not path.exists():
        raise InputError("no such file")
    if path.is_dir():
        unread.refuse_folder(path)
    if not stat.S_ISREG(path.stat().st_mode):
        raise InputError("it is a folder, not a file" if path.is_dir() else "not a regular file")
    with path.open("rb") as file:
        start = file.read(_START_BYTES)
    if not start:
        raise InputError("the file is empty")
    return start


def _by_signature(start: bytes) -> str | None:
    for kind, known in _FORMATS.items():
        if any(start.startswith(mark, offset) for offset, mark in known.signatures):
            return kind
    return None


def _kind_of_text(path: Path, start: bytes) -> str:
    text = decode(start).lstrip()
    if text.lower().startswith(("%%matrixmarket", "%matrixmarket")):
        return "market"
    if text.startswith("version https://git-lfs"):
        raise InputError("it is a Git LFS pointer, not the data: run git lfs pull")
    if text.startswith("MATLAB ") and "MAT-file" in text[:30]:
        raise InputError("it is a truncated or damaged MATLAB file")
    if any(letter < " " and letter not in "\t\n\f\x1a" for letter in text):
        if path.suffix.lower() == ".data":
            raise InputError(
                f"a Philips .data needs its whole index beside it, in {path.stem}.list"
            )
        raise InputError(
            "the format is not recognised (known: Siemens twix, Philips .data/.list, BART, "
            "ISMRMRD, fastMRI, HDF5, MATLAB, NumPy, zarr, NIfTI, Matrix Market, CSV)"
        )
    return "table"
