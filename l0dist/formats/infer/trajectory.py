"""Trajectories as files hold them: real or complex, with their coordinates first or last."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from l0dist.errors import InputError
from l0dist.formats.contents import describe
from l0dist.mri.scan import TRAJECTORY_AXES


def coordinates(array: Any, column_major: bool) -> np.ndarray:
    """Real positions, with x, y[, z] along a last axis."""
    points = np.asarray(array)
    if not np.isfinite(points).all():
        raise InputError("the trajectory holds NaN or Inf")
    if np.iscomplexobj(points) and points.imag.any():
        return np.stack([points.real, points.imag], axis=-1).astype(np.float32)
    ends = (0, -1) if column_major else (-1, 0)
    axis = next((end for end in ends if points.ndim > 1 and points.shape[end] in (2, 3)), None)
    if axis is None:
        raise InputError(
            f"a trajectory is 3 × samples × shots, or complex kx + i ky, not {describe(points)}"
        )
    points = np.moveaxis(points.real, axis, -1).astype(np.float32)
    return points if points[..., 2:].any() else points[..., :2]


def by_readouts(points: np.ndarray, axes: Sequence[str]) -> np.ndarray:
    """(shot, sample, coordinate) of the first image, from points that have a scan's axes."""
    one_image = points[tuple(slice(None) if axis in TRAJECTORY_AXES else 0 for axis in axes)]
    along = [axis for axis in axes if axis in TRAJECTORY_AXES]
    lines = np.moveaxis(one_image, along.index("sample") if "sample" in along else 0, -2)
    return lines.reshape(-1, *lines.shape[-2:])


def sample_axis(points: np.ndarray) -> int:
    """The axis of the readout, whose neighbouring samples lie closer together than shots do."""
    steps = [np.abs(np.diff(points, axis=axis)).max(initial=0) for axis in range(points.ndim - 1)]
    reach = np.abs(points).max()
    # Along an axis of partitions or frames, points may not move at all, or only in z.
    moves = [np.ptp(points[..., :2], axis=axis).max() > reach / 8 for axis in range(len(steps))]
    return min(range(len(steps)), key=lambda i: (not moves[i], points.shape[i] < 8, steps[i]))


def runs_through_centre(points: np.ndarray) -> bool:
    """Whether points are smooth readouts that each pass k = 0, as no image, map or grid does."""
    if points.ndim < 2 or points.shape[:-1] == (1,) or not points.any():
        return False
    lines = np.moveaxis(points, sample_axis(points), -2)
    radii = np.linalg.norm(lines, axis=-1)
    if radii.shape[-1] < 16 or np.abs(np.diff(lines, axis=-2)).max() > radii.max() / 3:
        return False
    near, far = radii.min(axis=-1), radii.max(axis=-1)
    same_place = np.ptp(radii.argmin(axis=-1)) <= 2 + radii.shape[-1] // 16
    return bool(same_place and (near < 0.05 * far).all() and far.min() > 0.5 * far.max())


def third_is_weight(lines: np.ndarray, volume: bool = False) -> bool:
    """Whether the third value of (shot, sample, 3) is a density weight, as Gadgetron keeps it.

    A weight is never negative, but nor is kz over a half sphere. There, shots that rise more
    steeply reach less far in x and y. `volume`: a header says that the image is 3-D.
    """
    third = lines[..., 2]
    if third.min() < 0 or (np.ptp(third) > 0 and not np.ptp(third, axis=-1).any()):
        return False
    if np.ptp(third, axis=0).max() <= 1e-3 * third.max():  # The same for every shot.
        return True
    reach, height = np.linalg.norm(lines[..., :2], axis=-1).max(axis=-1), third.max(axis=-1)
    varied = np.ptp(reach) > 0.1 * reach.max() and np.ptp(height) > 0
    return not (volume or (varied and np.corrcoef(reach, height)[0, 1] < -0.5))


def split_weights(
    points: np.ndarray, axes: Sequence[str], notes: list[str]
) -> tuple[np.ndarray, np.ndarray | None]:
    """Points that have a scan's axes, and the density weights if a third value holds those."""
    if points.shape[-1] < 3 or not set(TRAJECTORY_AXES) <= set(axes):
        return points, None
    lines = by_readouts(points, axes)
    if len(lines) < 2 or not lines[..., 2].any() or not third_is_weight(lines):
        return points, None
    notes.append("took the trajectory's third value as the density weights")
    return points[..., :2], points[..., 2]
