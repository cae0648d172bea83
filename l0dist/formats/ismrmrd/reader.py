"""An ISMRMRD file's acquisitions, with the habits of the vendors' converters undone."""

from dataclasses import replace
from typing import Any

import numpy as np

from l0dist.formats.acquisitions import table
from l0dist.formats.acquisitions.centres import centre_step, peak_step, turned_centres
from l0dist.formats.acquisitions.header import Encoding, Header, Space
from l0dist.formats.acquisitions.records import Records
from l0dist.formats.acquisitions.sorting import Acquisitions
from l0dist.formats.ismrmrd.header import read_header
from l0dist.formats.ismrmrd.records import IsmrmrdRecords


def read_ismrmrd(dataset: Any, xml: Any) -> Acquisitions:
    notes: list[str] = []
    header = read_header(xml, notes)
    records = IsmrmrdRecords(dataset)
    heads = records.heads()
    heads["centre"] = turned_centres(heads, records, between_samples=header.vendor == "siemens")
    if header.vendor in ("siemens", ""):
        # siemens_to_ismrmrd keeps the true centre here, and the middle line in the header.
        heads["centre_y"], heads["centre_z"] = heads["user5"], heads["user6"]
    if header.vendor == "siemens":
        heads["user5"] = heads["user6"] = 0
    partitions = _slices_are_partitions(heads, records, header, notes)
    if partitions:
        heads["z"], heads["slice"] = heads["slice"], 0
        heads["directions"] = 0  # Which way the partitions run is not stated.
    if header.vendor == "ge":
        encodings = tuple(_ge_depths(encoding, partitions) for encoding in header.encodings)
        header = replace(header, encodings=encodings)
    return Acquisitions(heads, records, header, tuple(notes))


def _slices_are_partitions(
    heads: np.ndarray, records: Records, header: Header, notes: list[str]
) -> bool:
    """ge_to_ismrmrd counts partitions as slices, but others give their slices as the z size."""
    heads = heads[~table.has(heads, table.NOISE | table.NOT_IMAGING) & (heads["coils"] > 0)]
    if not len(heads) or heads["z"].any() or not np.ptp(heads["slice"]):
        return False
    encoding = header.encoding(int(heads["encoding"][-1]))
    if encoding.acquired.matrix.get("z", 0) <= heads["slice"].max():
        return False
    away = np.abs(heads["y"] - centre_step(heads, "y", encoding))
    # GE's header can be believed, unless the scanner has already transformed along z.
    expected = header.vendor == "ge"
    if peak_step(records, heads[away == away.min()], "slice", expected) is not None:
        notes.append("its slice counter counts the partitions of a 3-D scan")
        return True
    if header.vendor == "ge":
        notes.append(
            "warning: its header says 3-D, but the data do not peak along the slice counter as "
            "partitions do, so they are read as slices"
        )
    return False


def _ge_depths(encoding: Encoding, partitions: bool) -> Encoding:
    """GE's fields of view along z are one slice's thickness, and the gap to the next."""
    depth = encoding.acquired.field_of_view.get("z")
    if depth is None:
        return encoding
    depth *= encoding.acquired.matrix.get("z", 1) if partitions else 1
    acquired, image = (
        Space(space.matrix, {**space.field_of_view, "z": depth})
        for space in (encoding.acquired, encoding.image)
    )
    return replace(encoding, acquired=acquired, image=image)
