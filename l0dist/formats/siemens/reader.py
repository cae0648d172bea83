"""A twix file's acquisitions: one measurement's, with noise scans from it or an earlier one."""

from pathlib import Path
from typing import BinaryIO

import numpy as np

from l0dist.errors import InputError
from l0dist.formats.acquisitions import table
from l0dist.formats.acquisitions.centres import turned_centres
from l0dist.formats.acquisitions.header import Encoding, Header
from l0dist.formats.acquisitions.records import BinaryRecords
from l0dist.formats.acquisitions.sorting import Acquisitions
from l0dist.formats.options import ReadOptions
from l0dist.formats.siemens import blocks
from l0dist.formats.siemens.blocks import Measurement, twixtools
from l0dist.formats.siemens.protocol import Protocol

#: Of Siemens' receivers, as siemens_to_ismrmrd states it.
_NOISE_BANDWIDTH = 0.793
_FLAGS = {
    table.NOISE: "NOISEADJSCAN",
    table.CALIBRATION: "PATREFSCAN",
    table.CALIBRATION_AND_IMAGING: "PATREFANDIMASCAN",
    table.REVERSED: "REFLECT",
    table.NOT_IMAGING: "RTFEEDBACK HPFEEDBACK PHASCOR PHASESTABSCAN REFPHASESTABSCAN noname60 "
    "RETRO_DUMMYSCAN SLICE_ACCEL_REFSCAN SLICE_ACCEL_PHASCOR",
}
_FIELDS = {"samples": "SamplesInScan", "coils": "UsedChannels", "centre": "CenterCol"}
_FIELDS |= {"centre_y": "CenterLin", "centre_z": "CenterPar"}
_COUNTERS = {"y": "Lin", "z": "Par", "average": "Ave", "slice": "Sli", "contrast": "Eco"}
_COUNTERS |= {"phase": "Phs", "repetition": "Rep", "set": "Set"}
_COUNTERS |= {f"user{number}": f"Id{letter}" for number, letter in enumerate("abcde")}


def read_twix(path: Path, options: ReadOptions) -> Acquisitions:
    notes: list[str] = []
    with path.open("rb") as file:
        *earlier, measurement = _up_to_chosen(blocks.measurements(file), options.variable, notes)
        protocol = Protocol(blocks.protocol_bytes(file, measurement))
        found = blocks.readouts(file, measurement)
        _check_whole(found, measurement, notes)
        heads, extents = _heads(found.headers, protocol.dwell), found.extents
        noise = table.has(heads, table.NOISE)
        # A sequence's own noise scans last 7.68 ms, whatever its dwell time.
        heads["dwell"][noise] = 5 if protocol.from_xa else 7680 / heads["samples"][noise]
        if not noise.any() and (more := _earlier_noise(file, earlier, extents[-1], notes)):
            heads, extents = np.concatenate([more[0], heads]), np.concatenate([more[1], extents])
    heads["row"] = np.arange(len(heads))
    records = BinaryRecords(path, extents)
    heads["centre"] = turned_centres(heads, records, between_samples=True)
    if protocol.from_pulseq:
        _check_labels(heads, options, notes)
        heads["directions"], encoding = 0, Encoding()
    else:
        encoding = protocol.encoding()
    header = Header((encoding,), _NOISE_BANDWIDTH, vendor="siemens")
    return Acquisitions(heads, records, header, tuple(notes))


def _up_to_chosen(
    measurements: list[Measurement], variable: str | None, notes: list[str]
) -> list[Measurement]:
    """The scan is the last measurement: those before it are the scanner's adjustments."""
    count = len(measurements)
    if variable not in (None, *map(str, range(1, count + 1))):
        raise InputError(f"--variable takes the number of a measurement, from 1 to {count}")
    number = int(variable or count)
    if count > 1:
        notes.append(f"read measurement {number} of {count}; --variable chooses another")
    return measurements[:number]


def _flagged(headers: np.ndarray, names: str) -> np.ndarray:
    bits = sum(1 << twixtools("mdh_def").mask_dict[name] for name in names.split())
    return headers["EvalInfoMask"] & np.uint64(bits) != 0


def _check_whole(found: blocks.Readouts, measurement: Measurement, notes: list[str]) -> None:
    if not len(found.headers):
        raise InputError("it holds no readouts" + ("" if found.finished else ": it is truncated"))
    if not (found.finished or _flagged(found.headers[-1:], "LASTSCANINMEAS")[0]):
        raise InputError(
            f"it is truncated: the measurement stops after {len(found.headers):,} readouts, "
            "without the block that ends it"
        )
    if measurement.vb and _flagged(found.headers, "RAWDATACORRECTION").any():
        notes.append(
            "warning: some lines were received with another gain, and Siemens' raw data "
            "correction is not applied to them"
        )


def _heads(headers: np.ndarray, dwell: float) -> np.ndarray:
    heads = np.zeros(len(headers), table.HEAD)
    for flag, names in _FLAGS.items():
        heads["flags"][_flagged(headers, names)] |= flag
    for name, source in _FIELDS.items():
        heads[name] = headers[source]
    for name, source in _COUNTERS.items():
        heads[name] = headers["Counter"][source]
    heads["discard_pre"], heads["discard_post"] = (headers["CutOff"][n] for n in ("Pre", "Post"))
    heads["dwell"] = dwell
    for axis, name in enumerate(("Sag", "Cor", "Tra")):
        heads["position"][:, axis] = headers["SliceData"]["SlicePos"][name]
    heads["directions"] = _directions(headers["SliceData"]["Quaternion"])
    return heads


def _directions(quaternions: np.ndarray) -> np.ndarray:
    """Read, phase and slice, from rotations (w, x, y, z) whose columns are phase, read, slice."""
    from scipy.spatial.transform import Rotation

    with np.errstate(all="ignore"):
        valid = np.abs(np.linalg.norm(quaternions, axis=1) - 1) < 1e-2
    directions = np.zeros((len(quaternions), 3, 3), np.float32)
    if valid.any():
        matrices = Rotation.from_quat(quaternions[valid][:, [1, 2, 3, 0]]).as_matrix()
        directions[valid] = matrices.swapaxes(1, 2)[:, [1, 0, 2]]
    return directions


def _earlier_noise(
    file: BinaryIO, earlier: list[Measurement], like: np.void, notes: list[str]
) -> tuple[np.ndarray, np.ndarray] | None:
    """The heads and extents of the latest noise scans through the same channels as a readout."""
    for number, measurement in reversed(list(enumerate(earlier, 1))):
        headers, extents, _ = blocks.readouts(file, measurement)
        noise = _flagged(headers, "NOISEADJSCAN") & (extents["coils"] == like["coils"])
        if noise.any() and blocks.channels(file, extents[noise][0]) == blocks.channels(file, like):
            notes.append(f"took the noise scans of measurement {number}")
            dwell = Protocol(blocks.protocol_bytes(file, measurement)).dwell
            return _heads(headers[noise], dwell), extents[noise]
    return None


def _check_labels(heads: np.ndarray, options: ReadOptions, notes: list[str]) -> None:
    """Pulseq plays a sequence of which the protocol knows nothing. Only labels set its counters."""
    signal = heads[~table.has(heads, table.NOISE | table.NOT_IMAGING)]
    others = ("z", "average", *table.COUNTERS)
    labelled = table.group_numbers(signal, others).any() or len(set(np.diff(signal["y"]))) > 1
    if not labelled and options.trajectory is None:
        raise InputError(
            f"it is from a Pulseq sequence, and its counters do not say where its {len(signal)} "
            "readouts belong: sort them into an array with the .seq file or, if they make one "
            "image, pass their --trajectory"
        )
    notes.append(
        "warning: it is from a Pulseq sequence, so its field of view and orientation are unknown"
        + (", and its labels are taken as they are" if labelled else "")
    )
