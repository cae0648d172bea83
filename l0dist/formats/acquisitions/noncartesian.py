"""Radial, spiral and other readouts off the grid, and stacks of them."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from l0dist.errors import InputError
from l0dist.formats.acquisitions.header import Encoding
from l0dist.formats.acquisitions.readouts import Readouts, kept_samples
from l0dist.formats.acquisitions.records import Records
from l0dist.formats.acquisitions.shot_order import Places, flat_places, partitions, stack_places
from l0dist.formats.acquisitions.stated_grid import (
    in_image_cycles,
    spokes_in_image_cycles,
    voxel_size,
)
from l0dist.formats.acquisitions.table import REVERSED
from l0dist.formats.infer.layout import fit_points
from l0dist.formats.infer.spokes import supplied_spokes
from l0dist.formats.infer.trajectory import sample_axis, split_weights, third_is_weight
from l0dist.formats.lazy import rearranged
from l0dist.formats.options import ReadOptions
from l0dist.formats.sources import SpokeOrder
from l0dist.mri.scan import Scan

#: Gives (sample, dimension) for each of some readouts, by their numbers in ascending order.
Lines = Callable[[np.ndarray], Iterable[np.ndarray]]


def is_off_grid(records: Records, imaging: np.ndarray, encoding: Encoding) -> bool:
    """Whether the header names a curved trajectory, or the readouts' own is not along x."""
    if imaging["dimensions"].min() < 2:
        if encoding.trajectory in ("radial", "goldenangle", "spiral"):
            choices = "FILE" if encoding.trajectory == "spiral" else "radial, golden-angle or FILE"
            raise InputError(
                f"it is a {encoding.trajectory} scan that holds no trajectory; "
                f"pass --trajectory {choices}"
            )
        return False
    if encoding.trajectory not in ("", "cartesian"):
        return True
    points = _stored_points(records, imaging[:: max(1, len(imaging) // 7)][:8])
    return any(np.ptp(line[:, 1]) > 0.01 * np.ptp(line[:, 0]) for line in points)


def non_cartesian_scan(
    records: Records,
    imaging: np.ndarray,
    counters: dict[str, np.ndarray],
    encoding: Encoding,
    options: ReadOptions,
    notes: list[str],
) -> Scan:
    """Each readout is a shot of its image; averages are further shots.

    Partitions that share their shots make an axis z. Others give the trajectory a third coordinate.
    """
    given, density = options.trajectory, None
    if not isinstance(given, SpokeOrder):
        imaging = imaging.copy()
        imaging["flags"] &= ~REVERSED  # The trajectory is in the order of the samples.
    lines = _lines(records, imaging, given)
    solid = (
        _has_own_kz(imaging, lines, encoding)
        if lines
        else isinstance(given, np.ndarray) and given.shape[-1] == 3
    )
    stacked = bool(np.ptp(imaging["z"])) and not solid
    places = (
        stack_places(imaging, counters, encoding) if stacked else flat_places(imaging, counters)
    )
    points = _gathered(lines, places) if lines else None
    if lines and points is None:
        places = flat_places(imaging, counters)
        points = _gathered(lines, places)
    readouts = Readouts(records, imaging, places.indices, places.sizes, np.zeros(len(imaging), int))
    kspace, axes, mask = readouts.loaded_if_small(), list(places.sizes), readouts.sampling()[0]

    if isinstance(given, SpokeOrder):
        numbers, centre = places.spoke_numbers(imaging), _centre_sample(imaging)
        points = supplied_spokes(
            given, kspace, axes, notes, options.shots_per_frame, numbers=numbers, centre=centre
        )
        points, matrix = spokes_in_image_cycles(points, axes, encoding)
    else:
        if points is None:
            assert given is not None
            points, density = split_weights(fit_points(given, places.sizes), axes, notes)
        elif points.shape[-1] > 2 and not solid:
            weights = points[..., 2]
            density = weights if np.ptp(weights, axis=-1).any() else None
            points = points[..., :2]
        points, matrix = in_image_cycles(points, axes, encoding, options, notes)
    if stacked:
        steps, size, kept = partitions(imaging, encoding)
        if "z" in axes:
            matrix["z"] = kept
        else:
            points, matrix["z"] = _with_depth(points, steps, places), size
    lengths = voxel_size(matrix, encoding, whole_slab=stacked and "z" not in axes)
    scan = Scan(
        kspace, axes, mask, trajectory=points, density=density, matrix=matrix, voxel_size=lengths
    )
    return _with_z_last(scan) if "z" in axes else scan


def _stored_points(records: Records, heads: np.ndarray) -> Iterator[np.ndarray]:
    """(sample, dimension) for each readout, less its discarded samples."""
    dimensions = min(3, int(heads["dimensions"].min()))
    for at, batch in records.batches(heads["row"]):
        for head, values in zip(heads[at], batch["traj"], strict=True):
            kept = slice(head["discard_pre"], head["samples"] - head["discard_post"])
            yield values.reshape(head["samples"], -1)[kept, :dimensions]


def _lines(records: Records, imaging: np.ndarray, given: Any) -> Lines | None:
    """Each readout's own points: those stored, or those given if there is a line for each."""
    if given is None:
        return lambda numbers: _stored_points(records, imaging[numbers])
    if isinstance(given, SpokeOrder):
        return None
    points = given.reshape(*(size for size in given.shape[:-1] if size > 1), -1)
    wanted = (len(imaging), int(kept_samples(imaging)[1].max()))
    if points.shape[:-1] == wanted[::-1] and (wanted[0] != wanted[1] or sample_axis(points) == 0):
        points = points.swapaxes(0, 1)
    return points.__getitem__ if points.shape[:-1] == wanted else None


def _has_own_kz(imaging: np.ndarray, lines: Lines, encoding: Encoding) -> bool:
    """Whether a third value is a coordinate, and not a weight or the partition counter again."""
    # Irregular steps, so that the readouts are not all of one partition or one angle.
    numbers = np.unique((np.arange(96) * 0.618034 % 1 * len(imaging)).astype(int))
    found = list(lines(numbers))
    some = np.stack([line[: min(map(len, found))] for line in found])
    if some.shape[-1] < 3 or not some[..., 2].any() or not np.isfinite(some).all():
        return False
    steps, depths = imaging["z"][numbers], some[:, 0, 2]
    if np.ptp(steps) and np.ptp(depths) and not np.ptp(some[..., 2], axis=1).any():
        return bool(np.corrcoef(steps, depths)[0, 1] < 1 - 1e-6)
    return not third_is_weight(
        some, volume=encoding.acquired.matrix.get("z", 1) > 1 and not np.ptp(imaging["z"])
    )


def _gathered(lines: Lines, places: Places) -> np.ndarray | None:
    """Points with the scan's axes, one set for all partitions; or None if theirs differ."""
    counted = {name: index for name, index in places.indices.items() if name != "z"}
    shape = [places.sizes[name] for name in counted]
    flat = np.ravel_multi_index(tuple(counted.values()), shape)
    seen, points = np.zeros(np.prod(shape), int), None
    for place, line in zip(flat, lines(np.arange(len(flat))), strict=True):
        if points is None:
            points = np.zeros((len(seen), places.sizes["sample"], line.shape[-1]), np.float32)
        if not np.isfinite(line).all():
            raise InputError("the trajectory holds NaN or Inf")
        shared = min(seen[place], len(line))
        if (
            shared
            and np.abs(line[:shared] - points[place, :shared])[:, :2].max()
            > 1e-4 * np.abs(line[:, :2]).max()
        ):
            return None
        if len(line) > seen[place]:
            points[place, : len(line)], seen[place] = line, len(line)
    assert points is not None
    sizes = [1 if name in ("coil", "z") else size for name, size in places.sizes.items()]
    return points.reshape(*sizes, -1)


def _centre_sample(imaging: np.ndarray) -> int | None:
    """The kept sample at k = 0, if the readouts state it."""
    stated = int(np.median(imaging["centre"] - imaging["discard_pre"]))
    return stated if 0 < stated < kept_samples(imaging)[1].max() else None


def _with_depth(points: np.ndarray, steps: np.ndarray, places: Places) -> np.ndarray:
    """The points with each readout's kz as their third coordinate."""
    depth = np.zeros(points.shape[:-1], np.float32)
    *image, shot = places.indices.values()
    lines: Any = (*image, 0, shot)
    depth[lines] = steps[:, np.newaxis]
    return np.concatenate([points, depth[..., np.newaxis]], axis=-1)


def _with_z_last(scan: Scan) -> Scan:
    """So that a stack's image has the axes x,y,z, as every other image off the grid has."""
    order = sorted(range(len(scan.axes)), key=lambda axis: scan.axes[axis] == "z")
    arrays = {
        name: rearranged(array, [*order, *range(len(order), len(array.shape))])
        for name, array in scan.arrays.items()
    }
    return replace(scan, axes=tuple(scan.axes[axis] for axis in order), **arrays)
