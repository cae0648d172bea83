"""An ISMRMRD file's acquisitions."""

from typing import Any

from l0dist.formats.acquisitions.sorting import Acquisitions
from l0dist.formats.ismrmrd.header import read_header
from l0dist.formats.ismrmrd.records import IsmrmrdRecords


def read_ismrmrd(dataset: Any, xml: Any) -> Acquisitions:
    notes: list[str] = []
    header = read_header(xml, notes)
    records = IsmrmrdRecords(dataset)
    return Acquisitions(records.heads(), records, header, tuple(notes))
