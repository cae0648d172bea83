"""Walking a twix file's measurements and data blocks, with twixtools' layouts of their headers.

`twixtools.read_twix` is not used: it prints, keeps an object for every coil of every readout, and
trusts each length in the file, so that a damaged one can make it loop for ever.
"""

import re
import struct
from pathlib import Path
from types import ModuleType
from typing import BinaryIO, NamedTuple

import numpy as np

from l0dist.errors import InputError, import_extra
from l0dist.formats.acquisitions.records import EXTENT

_MOST_MEASUREMENTS, _MOST_COILS = 64, 1024
_MOST_PROTOCOL_BYTES = 64 * 2**20
_LENGTH_BITS = 2**25 - 1


def twixtools(module: str) -> ModuleType:
    return import_extra(f"twixtools.{module}", "siemens", "reading a Siemens raw file")


def is_twix(path: Path, start: bytes = b"") -> bool:
    """VB starts with a protocol; VD and later with a directory of measurements."""
    if len(start) < 32:
        return False
    first, count, _, _, offset = struct.unpack_from("<4IQ", start)
    named = re.match(rb"(Config|Dicom|Meas|MeasYaps)\0", start[8:])
    listed = first < 10000 and 9728 < offset < 2**20 and offset % 512 == 0
    return 1 <= count <= _MOST_MEASUREMENTS and bool(named or listed)


class Measurement(NamedTuple):
    """The bytes at which its protocol and its data start, and at which it ends."""

    start: int
    data: int
    end: int
    #: Whether it is from VB software, which has a whole header for each coil.
    vb: bool


class Readouts(NamedTuple):
    #: twixtools' headers (MDH), as a structured array.
    headers: np.ndarray
    extents: np.ndarray
    #: Whether the block that ends a measurement was reached.
    finished: bool


def measurements(file: BinaryIO) -> list[Measurement]:
    size, layout = file.seek(0, 2), twixtools("hdr_def").MultiRaidFileHeader
    vb = _read(file, 8, 4) in (b"Conf", b"Dico", b"Meas")
    spans = [(0, size)]
    if not vb:
        directory = np.frombuffer(_read(file, 0, layout.itemsize), layout)[0]
        entries = directory["entry"][: directory["hdr"]["count_"]]
        starts = entries["off_"].tolist()
        # A length of zero is one that the scanner did not fill in.
        lengths = zip(starts, entries["len_"].tolist(), [*starts[1:], size], strict=True)
        spans = [(start, start + n if n else following) for start, n, following in lengths]
    found = []
    for start, end in spans:
        if max(start, end) > size:
            raise InputError(f"it is truncated: it has {size:,} of {max(start, end):,} bytes")
        length = int.from_bytes(_read(file, start, 4), "little")
        if not 8 <= length <= min(end - start, _MOST_PROTOCOL_BYTES):
            raise InputError(f"it is truncated or damaged: a protocol declares {length:,} bytes")
        found.append(Measurement(start, start + length, end, vb))
    return found


def protocol_bytes(file: BinaryIO, measurement: Measurement) -> bytes:
    return _read(file, measurement.start, measurement.data - measurement.start)


def readouts(file: BinaryIO, measurement: Measurement) -> Readouts:
    """The blocks that hold samples. Each is checked to lie whole in its measurement."""
    layouts = twixtools("mdh_def")
    layout = np.dtype(layouts.VB17_header if measurement.vb else layouts.Scan_header)
    size, flags_at = layout.itemsize, (layout.fields or {})["EvalInfoMask"][1]
    before, between = (0, size) if measurement.vb else (size, _channel_layout().itemsize)
    last, physiology = (1 << layouts.mask_dict[name] for name in ("ACQEND", "SYNCDATA"))
    headers, extents, at, finished = bytearray(), bytearray(), measurement.data, False
    while at + size <= measurement.end:
        header = _read(file, at, size)
        flags, samples, coils = struct.unpack_from("<QHH", header, flags_at)
        if finished := bool(flags & last):
            break
        stride = between + 8 * samples
        length = before + coils * stride
        if flags & physiology:
            length = int.from_bytes(header[:4], "little") & _LENGTH_BITS
        elif not (samples and 0 < coils <= _MOST_COILS):
            length = 0
        if length < size:
            raise InputError(f"it is damaged: there is no valid readout at byte {at:,}")
        if at + length > measurement.end:
            raise InputError(f"it is truncated or damaged: the readout at byte {at:,} is cut off")
        if not flags & physiology:
            headers += header
            extents += struct.pack("=qqii", at + before + between, stride, coils, samples)
        at += length
    return Readouts(np.frombuffer(headers, layout), np.frombuffer(extents, EXTENT), finished)


def channels(file: BinaryIO, extent: np.void) -> list[int]:
    """The receiver channel of each coil of a VD or VE readout."""
    layout = _channel_layout()
    starts = extent["offset"] - layout.itemsize + extent["stride"] * np.arange(extent["coils"])
    headers = b"".join(_read(file, int(start), layout.itemsize) for start in starts)
    return np.frombuffer(headers, layout)["ChannelId"].tolist()


def _channel_layout() -> np.dtype:
    return np.dtype(twixtools("mdh_def").Channel_header)


def _read(file: BinaryIO, at: int, count: int) -> bytes:
    file.seek(at)
    found = file.read(count)
    if len(found) < count:
        raise InputError(f"it is truncated: it ends within the header at byte {at:,}")
    return found
