"""A Philips export's acquisitions. It says nothing of sizes in millimetres, or of directions."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from l0dist.errors import InputError
from l0dist.formats.acquisitions import table
from l0dist.formats.acquisitions.header import Header
from l0dist.formats.acquisitions.records import EXTENT, BinaryRecords
from l0dist.formats.acquisitions.sorting import Acquisitions
from l0dist.formats.options import ReadOptions
from l0dist.formats.philips import grid
from l0dist.formats.philips.index import KINDS, Index, pair, read_index

_COUNTERS = {"repetition": "dyn", "set": "mix", "phase": "card", "contrast": "echo"}
_COUNTERS |= {"slice": "loca", "average": "aver", "user0": "extr1", "user1": "extr2"}
_STANDARD, _NOISE = KINDS.index("STD"), KINDS.index("NOI")


class CentredRecords(BinaryRecords):
    """Readouts with the linear phase that moves the image to the middle of the grid."""

    def __init__(self, path: Path, extents: np.ndarray) -> None:
        super().__init__(path, extents)
        #: For each readout, turns of phase at its first sample and from one to the next.
        self.turns = np.zeros((len(extents), 2))

    def corrected(self, row: int, values: np.ndarray) -> np.ndarray:
        first, step = self.turns[row]
        if first or step:
            with np.errstate(invalid="ignore", over="ignore"):
                values *= np.exp(-2j * np.pi * (first + step * np.arange(values.shape[1])))
        return values


def read_export(path: Path, options: ReadOptions) -> Acquisitions:
    data, listing = pair(path)
    if not data.is_file():
        raise InputError(f"a Philips .list needs its samples beside it, in {data.name}")
    if options.variable is not None:
        raise InputError("a Philips export holds one scan: leave out --variable")
    index, notes = read_index(listing), []
    kinds = index.vectors["kind"]
    _check_vectors(index.vectors, data.stat().st_size)
    if others := np.count_nonzero((kinds != _STANDARD) & (kinds != _NOISE)):
        notes.append(f"left out {others} navigator, rejected or correction vectors")
    firsts, extents = _readouts(index.vectors[(kinds == _STANDARD) | (kinds == _NOISE)])
    records, heads = CentredRecords(data, extents), _heads(firsts, extents)
    signal = firsts["kind"] == _STANDARD
    shifts = _centre_and_shifts(index, firsts, heads)
    if _stored_backwards(records, heads[signal], firsts[signal]):
        heads["flags"][signal & (firsts["sign"] < 0)] |= table.REVERSED
    # Along x, k runs from -centre; or down to it, in a readout that is stored backwards.
    backwards = table.has(heads, table.REVERSED)
    first_kx = np.where(backwards, heads["samples"] - 1, 0) - heads["centre"]
    records.turns[:, 0] = (shifts * np.stack([first_kx, firsts["ky"], firsts["kz"]], 1)).sum(axis=1)
    records.turns[:, 1] = np.where(backwards, -1, 1) * shifts[:, 0]
    encoding = grid.encoding_of(index, _reach(heads[signal], firsts[signal]))
    for axis, centre in encoding.centre.items():
        heads[axis] = firsts[f"k{axis}"] * grid.line_step(index, axis) + centre
    if any(grid.sense_factor(index, axis) > 1 for axis in encoding.centre):
        notes.append(
            "warning: it is a SENSE scan, whose coil maps are not in the export: the image is "
            "folded without them, and they can be given only if the factor is a whole number"
        )
    encoding = replace(encoding, echo_planar=KINDS.index("PHX") in kinds)
    return Acquisitions(heads, records, Header((encoding,), vendor="philips"), tuple(notes))


def _check_vectors(vectors: np.ndarray, stored: int) -> None:
    standard = vectors[vectors["kind"] == _STANDARD]
    if not len(standard):
        raise InputError("it holds no k-space: its .list names no standard readouts")
    sizes, offsets = vectors["size"], vectors["offset"]
    if (sizes <= 0).any() or (sizes % 8).any() or (offsets < 0).any() or (offsets >> 60).any():
        raise InputError("its .list is damaged: a readout has an impossible size or offset")
    if (needed := int((offsets + sizes).max())) > stored:
        raise InputError(f"its .data is truncated: it has {stored:,} of {needed:,} bytes")
    order = np.argsort(offsets)
    if (np.diff(offsets[order]) < sizes[order][:-1]).any():
        raise InputError("its .list is damaged: two readouts share bytes of the .data")
    counted = [standard[name] for name in _COUNTERS.values()]
    counted += [standard[name].astype(int) + 2**15 for name in ("ky", "kz")]
    if any((values >> 16).any() for values in counted):
        raise InputError("its .list is damaged: a readout has an impossible counter")


def _readouts(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Gather the coils' vectors into readouts: the first vector of each, and its extent."""
    vectors = vectors.copy()
    for name in {*_COUNTERS.values(), "ky", "kz", "sign"} - {"loca"}:
        vectors[name][vectors["kind"] == _NOISE] = 0  # A noise scan's are arbitrary.
    lines = table.group_numbers(vectors, ["kind", "size", "ky", "kz", "sign", *_COUNTERS.values()])
    # A line may be measured again under the same counters; each coil's n-th time goes together.
    order = np.lexsort((vectors["chan"], lines))
    vectors, lines = vectors[order], lines[order]
    new = np.r_[True, (np.diff(lines) != 0) | (np.diff(vectors["chan"]) != 0)]
    times = np.arange(len(new)) - np.flatnonzero(new)[np.cumsum(new) - 1]
    order = np.lexsort((times, lines))
    vectors, lines, times = vectors[order], lines[order], times[order]
    new = np.r_[True, (np.diff(lines) != 0) | (np.diff(times) != 0)]
    starts, readouts = np.flatnonzero(new), np.cumsum(new) - 1
    extents, offsets = np.zeros(len(starts), EXTENT), vectors["offset"]
    extents["offset"], extents["samples"] = offsets[starts], vectors["size"][starts] // 8
    extents["coils"] = np.bincount(readouts)
    extents["stride"] = offsets[starts + (extents["coils"] > 1)] - offsets[starts]
    coils = np.arange(len(vectors)) - starts[readouts]
    if (offsets != extents["offset"][readouts] + coils * extents["stride"][readouts]).any():
        raise InputError("its .list is damaged: a readout's coils are not evenly spaced")
    order = np.argsort(extents["offset"])
    return vectors[starts][order], extents[order]


def _heads(firsts: np.ndarray, extents: np.ndarray) -> np.ndarray:
    heads = np.zeros(len(firsts), table.HEAD)
    heads["row"] = np.arange(len(heads))
    heads["flags"][firsts["kind"] == _NOISE] = table.NOISE
    heads["coils"], heads["samples"] = extents["coils"], extents["samples"]
    for name, source in _COUNTERS.items():
        heads[name] = firsts[source]
    return heads


def _centre_and_shifts(index: Index, firsts: np.ndarray, heads: np.ndarray) -> np.ndarray:
    """Fill in each readout's centre, and give its image's shift along x, y and z."""
    shifts = np.zeros((len(heads), 3))
    images = table.group_numbers(firsts, ("kind", "mix", "echo", "loca"))
    order = np.argsort(images, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(images[order])) + 1):
        if firsts["kind"][rows[0]] == _NOISE:
            continue
        image = firsts[["mix", "echo", "loca"]][rows[0]].item()
        samples = heads["samples"][rows]
        low, high = index.numbers("kx_range", *image) or (-(samples // 2), (samples - 1) // 2)
        if np.any(high - low + 1 != samples) or not np.all((low <= 0) & (high >= 0)):
            raise InputError("its .list is damaged: the readouts do not fit its kx_range")
        heads["centre"][rows] = np.negative(low)
        shifts[rows] = [grid.image_shift(index, axis, *image) for axis in "xyz"]
    return shifts


def _stored_backwards(records: BinaryRecords, heads: np.ndarray, firsts: np.ndarray) -> bool:
    """Whether readouts under a negative gradient show the mirror image of the others."""
    backwards = firsts["sign"] < 0
    if backwards.all() or not backwards.any():
        return False
    away = np.abs(firsts["ky"]) + np.abs(firsts["kz"]) + 2**20 * firsts["loca"].astype(int)
    rows = sorted(np.flatnonzero(side)[away[side].argmin()] for side in (backwards, ~backwards))
    length = int(heads["samples"][rows].max())
    one, other = (np.abs(np.fft.fft(values, length)) for values in records.each(heads[rows]))
    mirrored = np.roll(other[:, ::-1], 1, axis=1)
    return one.shape == other.shape and bool(np.vdot(one, mirrored) > np.vdot(one, other))


def _reach(heads: np.ndarray, firsts: np.ndarray) -> dict[str, tuple[int, int]]:
    reach = {
        "x": (-int(heads["centre"].max()), int((heads["samples"] - heads["centre"]).max()) - 1)
    }
    for axis in "yz" if np.ptp(firsts["kz"]) else "y":
        reach[axis] = int(firsts[f"k{axis}"].min()), int(firsts[f"k{axis}"].max())
    return reach
