"""Siemens and Philips raw files, written without l0dist."""

import struct

import numpy as np
from twixtools import hdr_def, mdh_def

from tests.formats.making import PATIENT

AXIAL = (0.5**0.5, 0, 0, 0.5**0.5)


def protocol(base=16, lines=24, read=160, phase=240, depth=4, xprotocol=None, **more):
    """In `more`, __ stands for a dot."""
    settings = {
        "tSequenceFileName": r'"%SiemensSeq%\gre"',
        "sKSpace.lBaseResolution": base,
        "sKSpace.lPhaseEncodingLines": lines,
        "sKSpace.ucDimension": "0x2",
        "sKSpace.ucTrajectory": "0x1",
        "sSliceArray.asSlice[0].dReadoutFOV": read,
        "sSliceArray.asSlice[0].dPhaseFOV": phase,
        "sSliceArray.asSlice[0].dThickness": depth,
        "sRXSPEC.alDwellTime[0]": 10000,
    } | {name.replace("__", "."): value for name, value in more.items()}
    ascconv = "".join(f"{name}\t = \t{value}\n" for name, value in settings.items())
    parameters = {"flReadoutOSFactor": 2} | (xprotocol or {})
    buffers = {
        "Config": f'<ParamString."tPatientName">  {{ "{PATIENT}"  }}\n',
        "Meas": "".join(
            f'<ParamDouble."{name}">  {{ <Precision> 6  {value:f}  }}\n'
            for name, value in parameters.items()
        ),
        "MeasYaps": f"### ASCCONV BEGIN ###\n{ascconv}### ASCCONV END ###\n",
    }
    body = b"".join(
        name.encode() + b"\0" + struct.pack("<I", len(text)) + text.encode()
        for name, text in buffers.items()
    )
    body += bytes(-(len(body) + 8) % 32)
    return struct.pack("<II", len(body) + 8, len(buffers)) + body


def block(data, *flags, position=(0, 0, 0), rotation=AXIAL, first_channel=0, **fields):
    """One readout, as a function from "is the file VB?" to its bytes."""
    data = np.asarray(data, np.complex64)

    def written(vb):
        header = mdh_def.VB17_header() if vb else mdh_def.Scan_header()
        header.UsedChannels, header.SamplesInScan = data.shape
        header.CenterCol = data.shape[1] // 2
        place = header.SliceData.SlicePos
        place.Sag, place.Cor, place.Tra = position
        header.SliceData.Quaternion[:] = rotation
        for name, value in fields.items():
            owner = next(o for o in (header.Counter, header.CutOff, header) if hasattr(o, name))
            setattr(owner, name, int(value))
        mdh_def.set_flags(header, list(flags))
        length = data.nbytes + (128 * len(data) if vb else 192 + 32 * len(data))
        header.FlagsAndDMALength = length
        parts = [] if vb else [bytes(header)]
        for number, coil in enumerate(data, first_channel):
            channel = header if vb else mdh_def.Channel_header()
            channel.ChannelId = number
            parts += [bytes(channel), coil.tobytes()]
        return b"".join(parts)

    return written


def blocks_of(kspace, *flags, rows=None, **fields):
    fields = {"CenterLin": kspace.shape[1] // 2} | fields
    rows = range(kspace.shape[1]) if rows is None else rows
    return [block(kspace[:, y], *flags, Lin=y, **fields) for y in rows]


def save_twix(path, *measurements, vb=False):
    """Each measurement is (protocol, blocks)."""
    end = block(np.zeros((1, 16)), "ACQEND")
    parts = [text + b"".join(one(vb) for one in [*blocks, end]) for text, blocks in measurements]
    directory, content = np.zeros(1, hdr_def.MultiRaidFileHeader)[0], b""
    directory["hdr"]["count_"] = len(parts)
    for entry, part in zip(directory["entry"], parts, strict=False):
        entry["off_"], entry["len_"], entry["patName_"] = 10240 + len(content), len(part), PATIENT
        content += part + bytes(-len(part) % 512)
    path.write_bytes(parts[0] if vb else directory.tobytes().ljust(10240, b"\0") + content)
    return path


_COLUMNS = "mix dyn card echo loca chan extr1 extr2 ky kz na aver sign rf grad enc rtop rr"


def vectors_of(kspace, rows=None, centre=None, **attributes):
    """The vectors of (coil, y, x): each is (kind, attributes, samples)."""
    centre = kspace.shape[1] // 2 if centre is None else centre
    return [
        ("STD", {"ky": y - centre, "chan": chan} | attributes, kspace[chan, y])
        for y in (range(kspace.shape[1]) if rows is None else rows)
        for chan in range(len(kspace))
    ]


def save_philips(stem, vectors, settings):
    """A setting's name may be (name, echo, location)."""
    lines = ["# === DATA DESCRIPTION FILE ===", f"# Scan name   : {PATIENT}"]
    for key, value in settings.items():
        name, echo, location = (key, 0, 0) if isinstance(key, str) else key
        numbers = " ".join(map(str, np.ravel(value)))
        lines.append(f".    0    {echo}    {location}  {name:35}: {numbers}")
    lines.append("# === START OF DATA VECTOR INDEX ===")
    data = bytearray()
    for kind, attributes, samples in vectors:
        stored = np.asarray(samples, np.complex64).tobytes()
        numbers = [({"sign": 1} | attributes).get(name, 0) for name in _COLUMNS.split()]
        lines.append(f"  {kind} {' '.join(f'{n:5}' for n in numbers)} {len(stored)} {len(data)}")
        data += stored
    lines.append("# === END OF DATA VECTOR INDEX ===")
    stem.with_suffix(".list").write_bytes("\r\n".join(lines).encode() + b"\r\n")
    stem.with_suffix(".data").write_bytes(data)
    return stem.with_suffix(".data")
