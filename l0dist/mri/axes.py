"""What the names of an image's axes mean, and rearranging an array by them."""

from collections.abc import Mapping, Sequence

import numpy as np

from l0dist.mri.scan import SERIES_AXES, SPATIAL_AXES, TRAJECTORY_AXES

#: In our words, BART's and ISMRMRD's.
ECHO_AXES = ("echo", "contrast")


def arranged(array: np.ndarray, axes: Sequence[str], wanted: Sequence[str]) -> np.ndarray:
    """The array with the axes `wanted`. Those that are added or left out have size 1."""
    sizes = dict(zip(axes, array.shape, strict=True))
    order = sorted(sizes, key=lambda axis: wanted.index(axis) if axis in wanted else -1)
    moved = array.transpose([list(axes).index(axis) for axis in order])
    return moved.reshape([sizes.get(axis, 1) for axis in wanted])


def series_axis(sizes: Mapping[str, int]) -> str | None:
    """The axis along which images make a series: time, or else any but space, slice and coil."""
    fixed = (*SPATIAL_AXES, *TRAJECTORY_AXES, "coil", "slice")
    others = [axis for axis, size in sizes.items() if size > 1 and axis not in fixed]
    return next((axis for axis in (*SERIES_AXES, *others) if axis in others), None)
