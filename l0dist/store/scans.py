"""The scan store: a zarr group with one array for each of a Scan's."""

from typing import Any

import numpy as np

from l0dist.mri.scan import LARGE_ARRAYS, SMALL_ARRAYS, Scan, scan_facts, scan_from
from l0dist.mri.survey import survey
from l0dist.store.layout import commit, committed_kind, open_array, read_marker
from l0dist.store.locations import DamagedStoreError, Location, absolute, children, join
from l0dist.store.overlap import check_not_source
from l0dist.store.publishing import check_destination, copy_array, published

VERSION = 1


def write_scan(scan: Scan, location: Location, overwrite: bool = False) -> None:
    """Store a scan of any size, with its values and their type unchanged."""
    check_destination(location, overwrite)
    check_not_source(location, *scan.arrays.values(), folder=True)
    with published(location, overwrite) as place:
        for name, array in scan.arrays.items():
            copy_array(join(place, name), array, scan.axes_of(name))
        commit(place, "scan", VERSION, scan_facts(scan) | {"arrays": list(scan.arrays)})


def open_scan(location: Location) -> Scan:
    """The stored scan. Its large arrays stay where they are until they are indexed."""
    marker = read_marker(location, "scan", VERSION)
    try:
        names = {*LARGE_ARRAYS, *SMALL_ARRAYS}.intersection(marker["arrays"])
        arrays: dict[str, Any] = {name: open_array(join(location, name)) for name in names}
        for name in names.intersection(SMALL_ARRAYS):
            arrays[name] = np.asarray(arrays[name])
        return scan_from(arrays, marker)
    except (KeyError, TypeError) as error:
        raise DamagedStoreError(f"{absolute(location)} is damaged: {error!r}") from error


def is_scan_store(location: Location) -> bool:
    """True also for one that was never finished, so that `open_scan` can say so."""
    names = children(location)
    if "zarr.json" in names:
        return committed_kind(location) == "scan"
    return ".zgroup" not in names and "zarr.json" in children(join(location, "kspace"))


def fingerprint(scan: Scan) -> str:
    """A digest of all that bears on the image. It reads and checks every sample."""
    return survey(scan).fingerprint
