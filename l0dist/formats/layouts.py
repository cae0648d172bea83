"""HDF5 files that describe their own k-space: ISMRMRD and fastMRI."""

from pathlib import Path

from l0dist.errors import InputError
from l0dist.formats import hdf5, unread
from l0dist.formats.acquisitions.sorting import Acquisitions
from l0dist.formats.contents import printable
from l0dist.formats.fastmri.breast import is_breast, read_breast
from l0dist.formats.fastmri.prostate import is_prostate, read_prostate
from l0dist.formats.fastmri.slices import is_slices, read_slices
from l0dist.formats.ismrmrd.reader import read_ismrmrd
from l0dist.formats.ismrmrd.records import holds_records
from l0dist.formats.options import ReadOptions
from l0dist.mri.scan import Scan

_FASTMRI = ((is_slices, read_slices), (is_prostate, read_prostate), (is_breast, read_breast))


def read_known_layout(path: Path, options: ReadOptions) -> Scan | Acquisitions | None:
    """The scan, or None if the file (or the variable asked for) is just arrays."""
    variable = options.variable
    with hdf5.opened(path) as file:
        found = hdf5.members(file)
        unread.refuse_hdf5(found)
        for fits, read in _FASTMRI if variable in (None, "kspace", "/kspace") else ():
            if fits(file, found):
                return read(found, options)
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
        if any(fits(file, found) for fits, _ in _FASTMRI):
            return "fastMRI"
        return "ISMRMRD" if any(map(holds_records, found.values())) else None


def _group(name: str) -> str:
    return name.rpartition("/")[0]
