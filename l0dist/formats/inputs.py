"""The scans that a command's inputs stand for: files, pairs of files, stores and folders."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path, PurePath

from l0dist.errors import InputError
from l0dist.formats.sources import split_variable

#: The ending of a header, and that of the data which it describes.
_PAIRS = {".hdr": ".cfl", ".list": ".data"}
#: What counts as a scan in a folder. A file that is named by itself may have any ending.
_ENDINGS = (".cfl", ".data", ".dat", ".h5", ".hdf5", ".hdf", ".mrd", ".mat", ".npy", ".npz")


@dataclass(frozen=True)
class NamedScan:
    #: The file's name without its ending.
    name: str
    #: As `l0dist.read` takes it.
    source: str


def is_batch(inputs: Sequence[str]) -> bool:
    """Whether there are several inputs or a folder, however few scans those come to."""
    return len(inputs) > 1 or any(map(_is_folder, inputs))


def named_scans(inputs: Iterable[str], companions: Iterable[str] = ()) -> list[NamedScan]:
    """Each scan once, in the order given, and a folder's by name. Two may share a name.

    A folder's own folders are not searched, and its `companions` (a mask, say) are no scans.
    Nothing is read, so a bad or missing file is left for its reader to refuse.
    """
    others = {_identity(file) for file in companions if not split_variable(file)[1]}
    scans: dict[tuple[str, str | None], NamedScan] = {}
    for given in inputs:
        sources = [given]
        if _is_folder(given):
            sources = [file for file in _scans_in(Path(given)) if _identity(file) not in others]
            if not sources:
                raise InputError(f"{given} holds no scans ({', '.join(_ENDINGS)} or zarr stores)")
        for source in sources:
            scans.setdefault(_identity(source), NamedScan(scan_name(source), source))
    return list(scans.values())


def _is_folder(source: str) -> bool:
    path = Path(source).expanduser()
    if "://" in source or not path.is_dir() or _data_file(path) != path:
        return False
    return not _is_store(path)


def _is_store(folder: Path) -> bool:
    marks = ("zarr.json", ".zgroup", ".zarray")
    return folder.suffix.lower() == ".zarr" or any((folder / mark).exists() for mark in marks)


def _scans_in(folder: Path) -> list[str]:
    def is_scan(path: Path) -> bool:
        if path.is_dir():
            return _is_store(path)
        lone_header = path.suffix.lower() == ".hdr" and _data_file(path) == path
        return lone_header or path.suffix.lower() in _ENDINGS

    visible = (path for path in folder.expanduser().iterdir() if not path.name.startswith("."))
    return [str(path) for path in sorted(visible) if is_scan(path)]


def _data_file(path: Path) -> Path:
    """The data of the pair whose header or stem this is; otherwise the path itself."""
    if ending := _PAIRS.get(path.suffix.lower()):
        names = [path.with_suffix(ending), path.with_suffix(ending.upper())]
    else:
        names = [] if path.is_file() else [Path(f"{path}{each}") for each in _PAIRS.values()]
    return next((name for name in names if name.is_file()), path)


def _identity(source: str) -> tuple[str, str | None]:
    file, variable = split_variable(source)
    if "://" in file:
        return file.rstrip("/"), variable
    path = _data_file(Path(file).expanduser())
    return os.path.join(os.path.realpath(path.parent), path.name), variable  # noqa: PTH118


def scan_name(source: str) -> str:
    """The file's name without its ending, and with the variable if one is named."""
    file, variable = _identity(source)
    stem = PurePath(file.removesuffix(".gz")).stem
    return f"{stem}-{variable.strip('/').replace('/', '-')}" if variable else stem
