"""Regrouping the shots of a trajectory: into frames, or into the partitions of a stack."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np

from l0dist.errors import InputError
from l0dist.formats.infer.trajectory import by_readouts
from l0dist.formats.lazy import rearranged
from l0dist.formats.views import taken
from l0dist.mri.scan import SPATIAL_AXES, Scan


def in_frames(scan: Scan, shots_per_frame: int) -> Scan:
    """The scan with its consecutive shots sorted into a leading `frame` axis."""
    if "shot" not in scan.axes:
        raise InputError(
            f"--shots-per-frame needs spokes or spirals, but {scan!r} has no shot axis "
            "(see --trajectory)"
        )
    if "frame" in scan.axes:
        if scan.sizes["frame"] > 1:
            raise InputError(f"{scan!r} is already in frames: leave out --shots-per-frame")
        scan = replace(scan, axes=tuple("image" if axis == "frame" else axis for axis in scan.axes))
    frames, left = divmod(scan.sizes["shot"], shots_per_frame)
    if not frames:
        raise InputError(f"--shots-per-frame {shots_per_frame} is more than its {left} shots")
    note = f"sorted the shots into {frames} frames of {shots_per_frame}"
    note += f", and left out the last {left}" if left else ""
    table = np.arange(frames * shots_per_frame).reshape(frames, -1)
    arrays = _regrouped(scan, table, 0, ("kspace", "mask", "trajectory"))
    arrays["density"] = None  # The weights of all shots together do not suit a part of them.
    if scan.maps is not None and len(scan.maps.shape) > 2 + len(
        set(scan.image_sizes) & set(SPATIAL_AXES)
    ):
        arrays["maps"] = rearranged(scan.maps, [None, *range(len(scan.maps.shape))])
    return replace(scan, axes=("frame", *scan.axes), notes=(*scan.notes, note), **arrays)


def as_stack(scan: Scan) -> Scan:
    """The scan with an axis z, if its 3-D trajectory is the same shots in evenly spaced planes."""
    points = scan.trajectory
    if points is None or points.shape[-1] < 3 or not {"sample", "shot"} <= set(scan.axes):
        return scan
    shot, first = scan.axes.index("shot"), by_readouts(points, scan.axes)
    depths = np.rint(first[:, 0, 2]).astype(int)
    if np.abs(first[..., 2] - depths[:, np.newaxis]).max() > 1e-3 or not np.ptp(depths):
        return scan
    size = max(scan.matrix["z"], -2 * depths.min(), 2 * depths.max() + 1)
    levels, counts = np.unique(depths, return_counts=True)
    if np.ptp(counts) or size > scan.matrix["z"] + 1:
        return scan
    size = size if np.ptp(depths) >= scan.matrix["z"] else scan.matrix["z"]
    table = np.full((size, counts[0]), -1)
    rows = (levels + size // 2) % size  # On a grid of even size, n / 2 and -n / 2 are the same.
    table[rows] = np.argsort(depths, kind="stable").reshape(len(levels), -1)
    plane = points.take(table[rows[0]], shot)
    for level, row in zip(levels, rows, strict=True):
        offset = np.array([0, 0, level - levels[0]], np.float32)
        if np.abs(points.take(table[row], shot) - plane - offset).max() > 1e-3:
            return scan
    position = max(shot, scan.axes.index("sample")) + 1  # The image stays x,y,z.
    if len(levels) < size and scan.mask is None:
        scan = replace(
            scan, mask=np.ones([n if i == shot else 1 for i, n in enumerate(scan.shape)], bool)
        )
    arrays = _regrouped(scan, table, position, ("kspace", "mask"))
    return replace(
        scan,
        axes=(*scan.axes[:position], "z", *scan.axes[position:]),
        trajectory=np.expand_dims(plane[..., :2], position),
        density=None,
        matrix={**scan.matrix, "z": size},
        notes=(*scan.notes, f"the trajectory is a stack of {len(levels)} partitions"),
        **arrays,
    )


def _regrouped(
    scan: Scan, table: np.ndarray, position: int, names: Collection[str]
) -> dict[str, Any]:
    """The scan's arrays with the shots of `table`, whose rows make a new axis at `position`."""
    shot, arrays = scan.axes.index("shot"), {}
    for name in scan.arrays.keys() & set(names):
        array = scan.arrays[name]
        everywhere = np.minimum(table[:, :1], 0) if (table < 0).any() else np.zeros((1, 1), int)
        array = taken(array, shot, table if array.shape[shot] > 1 else everywhere)
        order = [axis for axis in range(len(array.shape)) if axis != shot]
        arrays[name] = rearranged(array, [*order[:position], shot, *order[position:]])
    return arrays
