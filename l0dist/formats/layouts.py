"""HDF5 files that describe their own k-space: ISMRMRD and fastMRI."""

from pathlib import Path

from l0dist.errors import InputError
from l0dist.formats import hdf5, unread
from l0dist.formats.acquisitions.sorting import Acquisitions
from l0dist.formats.contents import printable
from l0dist.formats.fastmri import is_fastmri, read_fastmri
from l0dist.formats.ismrmrd.reader import read_ismrmrd
from l0dist.formats.ismrmrd.records import holds_records
from l0dist.formats.options import ReadOptions
from l0dist.mri.scan import Scan


def read_known_layout(path: Path, options: ReadOptions) -> Scan | Acquisitions | None:
    """The scan, or None if the file (or the variable asked for) is just arrays."""
    axes, variable, points = options.axes, options.variable, options.trajectory
    with hdf5.opened(path) as file:
        found = hdf5.members(file)
        unread.refuse_hdf5(found)
        if is_fastmri(file, found) and points is None and variable in (None, "kspace", "/kspace"):
            return read_fastmri(found, axes)
        tables = [name for name, node in found.items() if holds_records(node)]
        if variable is not None:
            tables = [name for name in tables if variable.strip("/") in (name, _group(name))]
        if not tables:
            return None
        if len(tables) > 1:
            groups = printable(", ".join(map(_group, tables)))
            raise InputError(f"it holds several ISMRMRD scans: {groups}; choose with --variable")
        header = found.get(f"{_group(tables[0])}/xml".lstrip("/"))
        return read_ismrmrd(found[tables[0]], header)


def layout_name(path: Path) -> str | None:
    with hdf5.opened(path) as file:
        found = hdf5.members(file)
        if is_fastmri(file, found):
            return "fastMRI"
        return "ISMRMRD" if any(map(holds_records, found.values())) else None


def _group(name: str) -> str:
    return name.rpartition("/")[0]
