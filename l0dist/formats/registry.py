"""Telling formats apart by their content, and opening each."""

import gzip
import stat
from importlib import import_module
from pathlib import Path

from l0dist.errors import InputError
from l0dist.formats import cfl
from l0dist.formats.contents import Contents
from l0dist.formats.encoding import decode
from l0dist.formats.options import ReadOptions
from l0dist.mri.scan import Scan

_HDF5 = b"\x89HDF\r\n\x1a\n"
_SIGNATURES = (
    (0, b"\x93NUMPY", "npy"),
    (0, b"PK\x03\x04", "npz"),
    (0, b"PK\x05\x06", "npz"),
    (124, b"\x00\x01IM", "mat"),
    (124, b"\x01\x00MI", "mat"),
    (344, b"n+1\x00", "nifti"),
    (4, b"n+2\x00", "nifti"),
    (0, b"\x89PNG\r\n", "picture"),
    (0, b"\xff\xd8\xff", "picture"),
    (0, b"II*\x00", "picture"),
    (0, b"MM\x00*", "picture"),
)
# Imported on demand, because most bring a library that is slow to load.
_READERS = {
    "cfl": ("cfl", "open_cfl"),
    "npy": ("npy", "open_npy"),
    "npz": ("npy", "open_npz"),
    "mat": ("matlab", "open_mat"),
    "hdf5": ("hdf5", "open_hdf5"),
    "nifti": ("nifti", "open_nifti"),
    "picture": ("picture", "open_picture"),
    "market": ("market", "open_market"),
    "table": ("table", "open_table"),
}


def open_file(path: Path, options: ReadOptions) -> Scan | Contents:
    """The scan, if the file describes its own k-space, and otherwise its arrays."""
    kind, scan = detect(path), None
    if kind == "hdf5":
        from l0dist.formats.layouts import read_known_layout

        scan = read_known_layout(path, options)
    return scan or open_contents(path, kind)


def format_name(path: Path) -> str:
    """What a file's format is called."""
    from l0dist.formats.layouts import layout_name

    return (detect(path) == "hdf5" and layout_name(path)) or open_contents(path).kind


def files_opened(path: Path) -> list[Path]:
    """Every file that reading `path` could open. No file's content leads to another file."""
    if path.is_dir():  # A zarr store. Links to folders are listed, not followed.
        return [path, *path.rglob("*"), *(part for part in cfl.pair(path) if part.exists())]
    if path.is_file() and path.suffix.lower() not in (".cfl", ".hdr"):
        return [path]
    pair = cfl.pair(path)
    return list(pair) if path in pair or any(part.exists() for part in pair) else [path]


def open_contents(path: Path, kind: str | None = None) -> Contents:
    module, function = _READERS[kind or detect(path)]
    return getattr(import_module(f"l0dist.formats.{module}"), function)(path)


def detect(path: Path) -> str:
    """The kind of a file. Only a .cfl, which has no signature, is known by its name."""
    named_bart = path.suffix.lower() in (".cfl", ".hdr")
    has_partner = any(part != path and part.is_file() for part in cfl.pair(path))
    if has_partner and (named_bart or not path.is_file()):
        return "cfl"
    if not path.exists():
        raise InputError("no such file")
    if not stat.S_ISREG(path.stat().st_mode):
        raise InputError("it is a folder, not a file" if path.is_dir() else "not a regular file")
    with path.open("rb") as file:
        start = file.read(4096 + len(_HDF5))
    if not start:
        raise InputError("the file is empty")
    if kind := _by_signature(start):
        return kind
    if named_bart:
        return "cfl"
    if start.startswith(b"\x1f\x8b"):
        with gzip.open(path) as unpacked:
            start = unpacked.read(4096)
        if _by_signature(start) == "nifti":
            return "nifti"
    return _kind_of_text(start)


def _by_signature(start: bytes) -> str | None:
    if any(start.startswith(_HDF5, offset) for offset in (0, 512, 1024, 2048, 4096)):
        return "hdf5"
    return next((kind for at, mark, kind in _SIGNATURES if start.startswith(mark, at)), None)


def _kind_of_text(start: bytes) -> str:
    text = decode(start).lstrip()
    if text.lower().startswith(("%%matrixmarket", "%matrixmarket")):
        return "market"
    if start.startswith(b"DICM", 128):
        raise InputError("it is a DICOM image, not raw data")
    if text.startswith("version https://git-lfs"):
        raise InputError("it is a Git LFS pointer, not the data: run git lfs pull")
    if text.startswith("MATLAB ") and "MAT-file" in text[:30]:
        raise InputError("it is a truncated or damaged MATLAB file")
    if any(letter < " " and letter not in "\t\n\f\x1a" for letter in text):
        raise InputError(
            "the format is not recognised (known: BART, ISMRMRD, fastMRI, HDF5, MATLAB, NumPy, "
            "zarr, NIfTI, Matrix Market, CSV)"
        )
    return "table"
