"""Which axis of a scan, if any, is solved as one series."""

from typing import Any

import numpy as np

from l0dist.errors import InputError, unknown_name
from l0dist.mri.pieces import piece_shape, regions
from l0dist.mri.scan import SERIES_AXES, Scan
from l0dist.mri.settings import Settings

# Without a mask, this share of the measured samples may differ because of zeros that are chance.
_STRAY_ZEROS = 0.02


def joint_axis(scan: Scan, settings: Settings, read: bool = True) -> str | None:
    """The axis that was asked for, or the longest time or echo axis along which sampling differs.

    Unless it may `read` samples, a scan without a mask or trajectory is taken to differ.
    """
    asked = settings.joint and settings.joint.strip().lower()
    if asked not in (None, "none", *scan.batch_axes):
        raise unknown_name("joint axis", asked, ("none", *scan.batch_axes))
    if asked == "none" or (asked and scan.sizes[asked] == 1):
        return None
    if asked:
        if not settings.kind.takes_prior:
            raise InputError(f"{settings.method} cannot solve a series as one: use frame")
        if _maps_vary(scan, asked):
            raise InputError(f"the coil maps change along {asked!r}, so it cannot be joined")
        return asked
    if not settings.kind.takes_prior:
        return None
    series = [axis for axis in scan.batch_axes if axis in SERIES_AXES and scan.sizes[axis] > 1]
    for axis in sorted(series, key=lambda axis: -scan.sizes[axis]):
        if not _maps_vary(scan, axis) and _sampling_differs(scan, scan.axes.index(axis), read):
            return axis
    return None


def _maps_vary(scan: Scan, axis: str) -> bool:
    if scan.maps is None:
        return False
    return dict(zip(scan.axes_of("maps"), scan.maps.shape, strict=True)).get(axis, 1) > 1


def _sampling_differs(scan: Scan, axis: int, read: bool) -> bool:
    if scan.trajectory is not None:
        first, *others = np.moveaxis(scan.trajectory, axis, 0)
        if any(np.abs(points - first).max() > 1e-3 for points in others):
            return True
    coil = [scan.axes.index("coil")] if "coil" in scan.axes else []
    if scan.mask is not None:
        return _patterns_differ(scan.mask, axis, coil, 0)
    if not read:
        return scan.trajectory is None
    return _patterns_differ(scan.kspace, axis, coil, _STRAY_ZEROS)


def _patterns_differ(array: Any, axis: int, coil: list[int], tolerance: float) -> bool:
    """Whether the frames that hold any sample are not zero in different places."""
    frames = array.shape[axis]
    shape = [1 if n == axis else size for n, size in enumerate(array.shape)]
    piece = [1 if n == axis else size for n, size in enumerate(piece_shape(array, whole=coil))]
    counts, union = np.zeros(frames, np.int64), 0
    for region in regions(shape, piece) if frames > 1 else ():
        seen: Any = False
        for frame in range(frames):
            values = np.asarray(
                array[(*region[:axis], slice(frame, frame + 1), *region[axis + 1 :])]
            )
            measured = (values != 0).any(axis=tuple(coil))
            counts[frame] += np.count_nonzero(measured)
            seen = seen | measured
        union += int(np.count_nonzero(seen))
    return bool((counts[counts > 0] < (1 - tolerance) * union).any())
