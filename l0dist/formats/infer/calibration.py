"""Fitting calibration lines from another file to the axes of a scan."""

import itertools
from typing import Any

import numpy as np

from l0dist.errors import InputError
from l0dist.formats import cfl
from l0dist.formats.contents import describe, loaded_if_small
from l0dist.formats.infer.variables import holds_pairs
from l0dist.formats.lazy import RealPairs, long_axes, rearranged
from l0dist.mri.scan import SPATIAL_AXES, Scan


def fit_calibration(lines: Any, scan: Scan, from_bart: bool) -> Any:
    """Calibration k-space with the scan's axes. It is an array, or a scan that names its own."""
    if scan.trajectory is not None:
        raise InputError("calibration lines serve a Cartesian scan: for a trajectory, give --maps")
    names = cfl.AXES[: len(lines.shape)] if from_bart else None
    if isinstance(lines, Scan):
        lines, names = lines.kspace if lines.mask is None else _measured(lines), lines.axes
    lines = loaded_if_small(RealPairs(lines) if holds_pairs(lines) else lines)
    if np.dtype(lines.dtype).kind != "c" and np.dtype(scan.kspace.dtype).kind == "c":
        raise InputError(f"calibration lines are complex k-space, not {describe(lines)}")
    for sources in _arrangements(lines.shape, names, scan):
        sizes = [1 if axis is None else lines.shape[axis] for axis in sources]
        if set(long_axes(lines.shape)) <= set(sources) and _fits(sizes, scan):
            return rearranged(lines, sources)
    raise InputError(
        f"calibration lines {describe(lines)} do not fit {scan!r}: they need its coils, "
        "and no more points than it has along x, y and z"
    )


def _measured(scan: Scan) -> np.ndarray:
    return np.asarray(scan.kspace) * scan.mask


def _arrangements(shape: tuple[int, ...], names: Any, scan: Scan) -> list[list[int | None]]:
    """Ways to give an array the scan's axes: by name, in order, or with its coils elsewhere."""
    found: list[list[int | None]] = []
    if names:
        found.append([names.index(axis) if axis in names else None for axis in scan.axes])
    long = long_axes(shape)
    every = [axis for axis, size in scan.sizes.items() if size > 1]
    one_image = [axis for axis in every if axis not in scan.batch_axes]
    slices = [axis for axis in every if axis in one_image or axis == "slice"]
    orders = [axes for axes in (every, slices, one_image) if len(axes) == len(long)]
    for axes, at in itertools.product(list(orders), range(len(long))):
        others = [axis for axis in axes if axis != "coil"]
        orders.append([*others[:at], "coil", *others[at:]][: len(long)])
    for axes in orders:
        places = dict(zip(axes, long, strict=True))
        found.append([places.get(axis) for axis in scan.axes])
    return found


def _fits(sizes: list[int], scan: Scan) -> bool:
    return all(
        min(2, full) <= size <= full
        if axis in SPATIAL_AXES
        else size == full or (size == 1 and axis != "coil")
        for size, (axis, full) in zip(sizes, scan.sizes.items(), strict=True)
    )
