"""Regrouping the shots of a trajectory: into frames, or into the partitions of a stack."""

from dataclasses import replace
from typing import Any

import numpy as np

from l0dist.errors import InputError
from l0dist.formats.lazy import rearranged
from l0dist.formats.views import taken
from l0dist.mri.scan import Scan


def in_frames(scan: Scan, shots_per_frame: Any) -> Scan:
    """The scan with its consecutive shots sorted into a leading `frame` axis."""
    whole = isinstance(shots_per_frame, int | np.integer) and not isinstance(shots_per_frame, bool)
    if not whole or shots_per_frame < 1:
        raise InputError(f"--shots-per-frame is a whole number from 1, not {shots_per_frame!r}")
    if "shot" not in scan.axes:
        raise InputError(
            f"--shots-per-frame needs spokes or spirals, but {scan!r} has no shot axis "
            "(see --trajectory)"
        )
    if "frame" in scan.axes:
        if scan.sizes["frame"] > 1:
            raise InputError(f"{scan!r} is already in frames: leave out --shots-per-frame")
        scan = replace(scan, axes=["image" if axis == "frame" else axis for axis in scan.axes])
    frames, left = divmod(scan.sizes["shot"], int(shots_per_frame))
    if not frames:
        raise InputError(f"--shots-per-frame {shots_per_frame} is more than its {left} shots")
    note = f"sorted the shots into {frames} frames of {shots_per_frame}"
    note += f", and left out the last {left}" if left else ""
    table = np.arange(frames * shots_per_frame).reshape(frames, -1)
    arrays = _regrouped(scan, table, position=0)
    arrays["density"] = None  # The weights of all shots together do not suit a part of them.
    return replace(scan, axes=("frame", *scan.axes), notes=(*scan.notes, note), **arrays)


def _regrouped(scan: Scan, table: np.ndarray, position: int) -> dict[str, Any]:
    """The scan's arrays with the shots of `table`, whose rows make a new axis at `position`."""
    shot, arrays = scan.axes.index("shot"), {}
    for name in scan.arrays.keys() & {"kspace", "mask", "trajectory", "density"}:
        array = scan.arrays[name]
        varies = array.shape[shot] > 1
        array = taken(array, shot, table if varies else np.zeros((1, 1), int))
        order = [axis for axis in range(len(array.shape)) if axis != shot]
        arrays[name] = rearranged(array, [*order[:position], shot, *order[position:]])
    return arrays
