"""Placing Cartesian readouts on a grid, whether or not the header agrees with them."""

from dataclasses import replace

import numpy as np

from l0dist.formats.acquisitions.averages import phase_factors
from l0dist.formats.acquisitions.centres import centre_step
from l0dist.formats.acquisitions.header import Encoding, Space
from l0dist.formats.acquisitions.readouts import Readouts, kept_samples
from l0dist.formats.acquisitions.records import Records
from l0dist.formats.acquisitions.table import REVERSED, group_numbers, has
from l0dist.formats.infer.spectrum import centring_notes, find_peaks
from l0dist.mri.scan import Scan

EPI_WARNING = (
    "warning: EPI lines are placed as they are, with no ghost or ramp correction, so the image "
    "has ghosts and is distorted"
)


def cartesian_scan(
    records: Records,
    imaging: np.ndarray,
    counters: dict[str, np.ndarray],
    encoding: Encoding,
    notes: list[str],
) -> tuple[Scan, float]:
    """The scan, and the share of one readout's noise variance that averaging leaves."""
    encoding = _with_true_oversampling(encoding, imaging, notes)
    places = {name: np.searchsorted(values, imaging[name]) for name, values in counters.items()}
    sizes = {name: len(values) for name, values in counters.items()}
    sizes["coil"] = int(imaging["coils"][0])
    grid, matrix = {}, {}
    for axis in "zyx" if np.ptp(imaging["z"]) else "yx":
        first, last = _frequencies(imaging, axis, encoding)
        grid[axis], first = _grid_size(first, last, axis, encoding, notes)
        grid[axis], matrix[axis] = image_size(grid[axis], axis, encoding)
        places[axis] = first + grid[axis] // 2
    columns = places.pop("x")
    sizes |= grid
    distances = sum(np.abs(places[axis] - grid[axis] // 2) for axis in grid if axis != "x")
    factors = phase_factors(records, imaging, list(counters), np.asarray(distances), notes)
    readouts = Readouts(records, imaging, places, sizes, columns, factors)
    kspace = readouts.loaded_if_small()
    mask, noise_share = readouts.sampling()
    notes += centring_notes(find_peaks(kspace), list(sizes))
    if encoding.echo_planar or _read_both_ways(imaging, list(counters)):
        notes.append(EPI_WARNING)
    crop = {axis: size for axis, size in matrix.items() if size < grid[axis]}
    voxel_size = _with_true_lengths(encoding, grid, matrix).voxel_size(grid)
    return Scan(kspace, list(sizes), mask, matrix=crop, voxel_size=voxel_size), noise_share


def _read_both_ways(heads: np.ndarray, counters: list[str]) -> bool:
    """Whether some image has both forward and reversed lines."""
    images, backwards = group_numbers(heads, counters), has(heads, REVERSED)
    return bool(np.isin(images[backwards], images[~backwards]).any())


def _with_true_lengths(encoding: Encoding, grid: dict[str, int], kept: dict[str, int]) -> Encoding:
    """Writers may leave out the encoded field of view, or give the cropped one in its place."""
    lengths = dict(encoding.acquired.field_of_view)
    for axis, final in encoding.image.field_of_view.items():
        if axis in grid and lengths.get(axis, final) == final:
            lengths[axis] = final * grid[axis] / kept[axis]
    return replace(encoding, acquired=Space(encoding.acquired.matrix, lengths))


def _with_true_oversampling(encoding: Encoding, heads: np.ndarray, notes: list[str]) -> Encoding:
    """Programs that remove or keep the twofold readout oversampling may forget the header."""
    first, last = _frequencies(heads, "x", encoding)
    length = int(last.max() - first.min()) + 1
    acquired, wanted = encoding.acquired.matrix.get("x"), encoding.image.matrix.get("x", 0)
    if {acquired, length} != {wanted, 2 * wanted} or first.min() != -(length // 2) or not acquired:
        return encoding
    notes.append(f"the readouts have {length} samples, not the header's {acquired}")
    lengths = dict(encoding.acquired.field_of_view)
    if "x" in lengths:
        lengths["x"] *= length / acquired
    return replace(encoding, acquired=Space({**encoding.acquired.matrix, "x": length}, lengths))


def _frequencies(heads: np.ndarray, axis: str, encoding: Encoding) -> tuple[np.ndarray, np.ndarray]:
    """The lowest and highest k that each readout covers along an axis."""
    if axis == "x":
        skip, length = kept_samples(heads)
        # A centre of zero is one that the writer did not fill in.
        stated = (heads["centre"] > 0) & (heads["centre"] < heads["samples"])
        first = skip - np.where(stated, heads["centre"], skip + length // 2)
        return first, first + length - 1
    steps = heads[axis] - centre_step(heads, axis, encoding)
    return steps, steps


def _grid_size(
    first: np.ndarray, last: np.ndarray, axis: str, encoding: Encoding, notes: list[str]
) -> tuple[int, np.ndarray]:
    """The encoded size, grown if need be to hold every sample; and the frequencies on it."""
    size = encoding.acquired.matrix.get(axis, 0)
    low, high = int(first.min()), int(last.max())
    needed = max(-2 * low, 2 * high + 1)
    if needed <= size:
        return size, first
    if axis != "x" and needed == size + 1 and high - low < size:
        # On a grid of even size, k = n / 2 and k = -n / 2 are the same frequency.
        return size, (first + size // 2) % size - size // 2
    needed += needed % 2 and low + high != 0
    if axis != "x" and size > 1 and high - low >= 2 * size:
        notes.append(
            f"warning: it counts {high - low + 1} steps along {axis} where its header has {size}; "
            "if the counter also runs over echoes, slices or spokes, the image is wrong"
        )
    elif size > 1:
        notes.append(f"the data reach past the header's {size} points along {axis}: took {needed}")
    return needed, first


def image_size(grid: int, axis: str, encoding: Encoding) -> tuple[int, int]:
    """The grid, padded to the image's resolution, and how much of it the image keeps."""
    acquired, wanted = encoding.acquired.matrix.get(axis, 0), encoding.image.matrix.get(axis, 0)
    if wanted <= 1:
        return grid, grid
    lengths = [space.field_of_view.get(axis) for space in (encoding.acquired, encoding.image)]
    if lengths[0] and lengths[1] and acquired != 2 * wanted and 1 <= lengths[0] / lengths[1] <= 4:
        share = lengths[1] / lengths[0]
        padded = round(wanted / share)
        if grid <= padded <= 4 * grid:
            return padded, wanted
        return grid, max(1, round(grid * share))
    if acquired <= 1:
        return grid, wanted if grid == 2 * wanted else grid
    return grid, min(grid, max(1, round(wanted * grid / acquired)))


def reference_of(
    records: Records,
    heads: np.ndarray,
    counters: dict[str, np.ndarray],
    encoding: Encoding,
    scan: Scan,
) -> np.ndarray | None:
    """Separate calibration lines, on the smallest centred grid that holds them."""
    sizes = dict.fromkeys(counters, 1) | {"coil": scan.coils}
    for name, values in counters.items():
        if np.isin(values, heads[name]).all():
            heads, sizes[name] = heads[np.isin(heads[name], values)], len(values)
        elif name == "slice":
            return None
        else:  # One calibration serves every repetition or contrast.
            heads = heads[heads[name] == heads[name].min()]
    places = {
        name: np.searchsorted(values, heads[name]) * (sizes[name] > 1)
        for name, values in counters.items()
    }
    for axis in scan.encoded_axes:
        first, last = _frequencies(heads, axis, encoding)
        if axis != "x" and not first.min() < 0 < last.max():
            # These lines are counted from their own first one, not on the scan's grid.
            first = last = first - (first.min() + last.max() + 1) // 2
        sizes[axis] = max(-2 * int(first.min()), 2 * int(last.max()) + 1)
        places[axis] = first + sizes[axis] // 2
    columns = places.pop("x")
    reference = Readouts(records, heads, places, sizes, columns)
    kept = [min(size, full) for size, full in zip(reference.shape, scan.shape, strict=True)]
    starts = [size // 2 - part // 2 for size, part in zip(reference.shape, kept, strict=True)]
    box = tuple(slice(start, start + part) for start, part in zip(starts, kept, strict=True))
    return reference[box]
