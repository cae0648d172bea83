"""Trajectories as files hold them: any layout, in cycles per field of view or normalised."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from l0dist.errors import InputError
from l0dist.formats import cfl
from l0dist.formats.contents import describe
from l0dist.formats.infer.axes import MOST_COILS, fill_names
from l0dist.formats.lazy import long_axes, rearranged, with_rank
from l0dist.mri.scan import SPATIAL_AXES, TRAJECTORY_AXES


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


def bart_layout(kspace: Any, points: np.ndarray) -> tuple[Any, tuple[str, ...], np.ndarray]:
    """K-space of 1 × samples × shots × coils × ..., less its first axis; its axes; its points."""
    rank = max(4, len(kspace.shape))
    kspace = rearranged(with_rank(kspace, rank), range(1, rank))
    sizes = points.shape[:-1] + (1,) * (rank - points.ndim)
    if sizes[:2] != kspace.shape[:2] or len(sizes) >= rank:
        raise _mismatch(kspace, points)
    return kspace, ("sample", "shot", *cfl.AXES[3:rank]), points.reshape(*sizes, -1)


def infer_layout(
    kspace: Any, points: np.ndarray, column_major: bool
) -> tuple[tuple[str, ...], np.ndarray]:
    """The axes of k-space, found by their sizes in the trajectory; and the points to match."""
    shape = kspace.shape
    points = points.reshape(*(size for size in points.shape[:-1] if size > 1), -1)
    placed = _place(shape, points.shape[:-1], column_major)
    if placed is None:
        raise _mismatch(kspace, points)
    rest = [axis for axis in long_axes(shape) if axis not in placed]
    if len(placed) > 2 or len(rest) > 1 or any(shape[axis] > MOST_COILS for axis in rest):
        raise InputError(
            f"the order of the axes of {describe(kspace)} is not obvious; name them with --axes, "
            "using sample, shot, coil and slice or frame"
        )
    # Neighbouring samples of a readout lie closer together than neighbouring shots.
    steps = [np.abs(np.diff(points, axis=axis)).max() for axis in range(len(placed))]
    roles = zip(np.argsort(steps, kind="stable"), ("sample", "shot"), strict=False)
    names = {placed[axis]: role for axis, role in roles} | dict.fromkeys(rest, "coil")
    sources = [placed.index(axis) if axis in placed else None for axis in range(len(shape))]
    return fill_names(shape, names), rearranged(points, [*sources, len(placed)])


def _place(shape: Sequence[int], sizes: Sequence[int], column_major: bool) -> list[int] | None:
    """The axes of `shape` that have these sizes, in the same order if possible."""
    for arrange in (itertools.combinations, itertools.permutations):
        options = [
            list(axes)
            for axes in arrange(long_axes(shape), min(len(sizes), 4))
            if [shape[axis] for axis in axes] == list(sizes)
        ]
        if options and sizes:
            return options[0 if column_major else -1]
    return None


def _mismatch(kspace: Any, points: np.ndarray) -> InputError:
    sizes = " × ".join(map(str, points.shape[:-1]))
    return InputError(f"a trajectory of {sizes} points does not fit k-space {describe(kspace)}")


def nyquist_limit(points: np.ndarray) -> float | None:
    """0.5, 1 or π for a trajectory normalised to that range; None for cycles per field of view."""
    reach = float(np.abs(points).max())
    if reach == 0:
        raise InputError("the trajectory is zero everywhere")
    return next((limit for limit in (0.5, 1.0, math.pi) if reach <= 1.02 * limit), None)


def in_cycles(
    points: np.ndarray, axes: Sequence[str]
) -> tuple[np.ndarray, dict[str, int], list[str]]:
    """Points in cycles per field of view; the grid, if it had to be inferred; and a note."""
    limit = nyquist_limit(points)
    if limit is None:
        return points, {}, []
    points = points / np.float32(2 * limit)
    size = _supported_size(points, axes)
    note = (
        f"the trajectory spans ±{limit:.3g}, so a grid of {size} points a side was inferred from "
        "its sampling; for another, give it in cycles per field of view"
    )
    return points * size, dict.fromkeys(SPATIAL_AXES[: points.shape[-1]], size), [note]


def _supported_size(points: np.ndarray, axes: Sequence[str]) -> int:
    """The grid for points within ±0.5. Too large a one only adds background; too small folds."""
    dimensions = points.shape[-1]
    volume = math.pi / 4 if dimensions == 2 else math.pi / 6
    one_image = points[tuple(slice(None) if axis in TRAJECTORY_AXES else 0 for axis in axes)]
    along = [axis for axis in axes if axis in TRAJECTORY_AXES]
    moves = np.moveaxis(one_image, along.index("sample") if "sample" in along else 0, 0)
    moves = np.diff(moves, axis=0)
    steps = np.linalg.norm(moves, axis=-1)
    size = (one_image.size / dimensions / volume) ** (1 / dimensions)
    step = float(np.quantile(steps, 0.9)) if len(steps) > 1 else 0.0
    if step * 32 * size > 1 and step < 0.1:  # Otherwise the points are not in readouts' order.
        # However few the shots, each readout is sampled finely enough for the field of view.
        size = 1 / step
        bends = np.linalg.norm(np.diff(moves, axis=0), axis=-1)
        if np.median(bends) > 1e-3 * step:
            # A spiral's turns may lie closer than its samples: the more path, the closer.
            path = float(np.minimum(steps, step).sum())
            size = np.clip((path / volume) ** (1 / (dimensions - 1)), size, 3 * size)
    return max(2, 2 * round(size / 2))
