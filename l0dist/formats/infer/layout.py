"""Naming the axes of non-Cartesian k-space, and giving its trajectory the same axes."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from l0dist.errors import InputError
from l0dist.formats import cfl
from l0dist.formats.contents import describe
from l0dist.formats.infer.axes import MOST_COILS, coil_among, fill_names
from l0dist.formats.infer.centre import box_around, gridded_images
from l0dist.formats.infer.coil_axis import compare
from l0dist.formats.infer.spectrum import Peak, find_peaks
from l0dist.formats.infer.trajectory import by_readouts, sample_axis, split_weights
from l0dist.formats.infer.units import roughly_in_cycles
from l0dist.formats.lazy import long_axes, rearranged, with_rank
from l0dist.mri.scan import TRAJECTORY_AXES


def bart_layout(kspace: Any, points: np.ndarray) -> tuple[Any, tuple[str, ...], np.ndarray]:
    """K-space of 1 × samples × shots × coils × ..., less its first axis; its axes; its points."""
    rank = max(4, len(kspace.shape))
    kspace = rearranged(with_rank(kspace, rank), range(1, rank))
    sizes = points.shape[:-1] + (1,) * (rank - points.ndim)
    if sizes[:2] != kspace.shape[:2] or len(sizes) >= rank:
        raise _mismatch(kspace.shape, points)
    axes, points = ["sample", "shot", *cfl.AXES[3:rank]], points.reshape(*sizes, -1)
    if "slice" in axes and kspace.shape[at := axes.index("slice")] > 1:
        # BART keeps a stack's partitions where it keeps slices.
        stacked = (
            _counts_kz(points, at) if points.shape[-1] == 3 else _is_kz(find_peaks(kspace)[at])
        )
        axes[at] = "z" if stacked else "slice"
    return kspace, tuple(axes), _in_plane(points, axes)


def fit_points(points: np.ndarray, sizes: Mapping[str, int]) -> np.ndarray:
    """Points with the axes of k-space whose axes have names."""
    axes, shape = list(sizes), list(sizes.values())
    if not set(axes) & set(TRAJECTORY_AXES) or set(axes) & {"x", "y"}:
        raise InputError("with a trajectory, name the k-space axes 'sample' and 'shot'")
    given = points.shape[:-1]
    if len(given) != len(shape) or any(n not in (1, m) for n, m in zip(given, shape, strict=True)):
        along = [axis for axis in long_axes(shape) if axes[axis] in TRAJECTORY_AXES]
        usable = [axis for axis in long_axes(shape) if axes[axis] != "coil"]
        squeezed = _squeezed(points)
        options = [each for each in _places(shape, usable, squeezed) if set(along) <= set(each)]
        if not options:
            raise _mismatch(shape, points)
        points = _with_axes(squeezed, options[0], len(shape))
    return _in_plane(points, axes)


def spoke_axes(kspace: Any, column_major: bool) -> tuple[str, ...]:
    """Names in which only `sample` and `shot` are meant, for spokes that have no trajectory."""
    shape, peaks = kspace.shape, find_peaks(kspace)
    long = long_axes(shape)
    sharp = [axis for axis in long if peaks[axis].sharp]
    if sharp:
        sample = max(sharp, key=lambda axis: shape[axis])
        # Every spoke measures k = 0, so it changes little from one to the next.
        steady = [axis for axis in long if not peaks[axis].sharp and _steady(kspace, peaks, axis)]
        steady.sort(key=lambda axis: (abs(axis - sample), (axis < sample) == column_major))
        if steady:
            names = {sample: "sample", steady[0]: "shot"}
            return tuple(names.get(axis, f"axis{axis}") for axis in range(len(shape)))
    raise _not_obvious(kspace)


def _steady(kspace: Any, peaks: Sequence[Peak], axis: int) -> bool:
    values = box_around(kspace, [peak.position for peak in peaks], {axis: 64})
    values = values[values != 0]
    changes = np.abs(np.diff(values)) / np.abs(values[1:])
    return len(values) >= 4 and bool(np.median(changes) < 0.4)


def infer_layout(
    kspace: Any, points: np.ndarray, column_major: bool, spokes: Sequence[str] = ()
) -> tuple[tuple[str, ...], np.ndarray]:
    """The axes of k-space, found by their sizes in the trajectory; and the points to match.

    `spokes` are the `spoke_axes`, if the points were supplied and so have k-space's axes already.
    """
    shape = kspace.shape
    if spokes:
        names = {spokes.index(name): name for name in TRAJECTORY_AXES}
    else:
        squeezed = _squeezed(points)
        options = _places(shape, long_axes(shape), squeezed)
        if not options:
            raise _mismatch(shape, points)
        in_order = [each for each in options if each == sorted(each)] or options
        placed = in_order[0 if column_major else -1]
        roles = _roles(squeezed)
        if roles is None:
            raise _not_obvious(kspace)
        names = dict(zip(placed, roles, strict=True))
        points = _with_axes(squeezed, placed, len(shape))
    axes = fill_names(shape, names | _other_names(kspace, points, names))
    return axes, _in_plane(points, axes)


def _roles(points: np.ndarray) -> list[str] | None:
    """What each axis of a trajectory counts."""
    count, sample = points.ndim - 1, sample_axis(points)
    rest = sorted(set(range(count)) - {sample}, key=lambda axis: abs(axis - sample))
    names = {sample: "sample"} | {
        axis: "z" for axis in rest if count > 2 and _counts_kz(points, axis)
    }
    rest = [axis for axis in rest if axis not in names]
    if len(rest) > 2 or (len(rest) == 2 and (points.shape[-1] == 3 or 0 < sample < count - 1)):
        return None
    names |= dict(zip(rest, ("shot", "frame"), strict=False))
    return [names[axis] for axis in range(count)]


def _other_names(kspace: Any, points: np.ndarray, names: dict[int, str]) -> dict[int, str]:
    """The coils and the partitions, among the axes along which the trajectory does not vary."""
    shape = kspace.shape
    rest = [axis for axis in long_axes(shape) if axis not in names]
    peaks = find_peaks(kspace) if len(rest) or "frame" in names.values() else []
    found = {axis: "z" for axis, name in names.items() if name == "frame" and _is_kz(peaks[axis])}
    if not rest:
        return found
    axes = fill_names(shape, names)
    points = split_weights(points, axes, [])[0]
    lines = roughly_in_cycles(by_readouts(points, axes))
    # The trajectory is that of the first frame.
    at = [0 if names.get(axis) == "frame" else peak.position for axis, peak in enumerate(peaks)]
    along = {
        axes.index(name): shape[axes.index(name)] for name in ("shot", "sample") if name in axes
    }
    alike = {
        axis: compare(gridded_images(kspace, at, axis, along, lines), coarse=True) for axis in rest
    }
    if points.shape[-1] == 2 and not found:
        stacked = [axis for axis in rest if _is_kz(peaks[axis]) and not alike[axis].suits_coils]
        found = dict.fromkeys(stacked[:1], "z")
    alike = {axis: each for axis, each in alike.items() if axis not in found}
    coil = coil_among(alike, shape)
    if not coil and len(alike) == 1:
        # Few shots or an imperfect trajectory make even coils differ in detail.
        ((axis, only),) = alike.items()
        smooth = only.in_detail < 0.12
        least = 0.02 if smooth or not only.in_phase else 0.05
        least = min(least, only.overall / 4) if smooth and not only.in_phase else least
        unlike = only.in_magnitude > least and not peaks[axis].bell
        blind = not peaks[axes.index("sample")].sharp and not only.in_phase
        coil = [axis] if (unlike or blind) and shape[axis] <= MOST_COILS else coil
    if coil is None or any(peaks[axis].bell for axis in alike if axis not in coil):
        raise _not_obvious(kspace)
    return found | dict.fromkeys(coil, "coil")


def _is_kz(peak: Peak) -> bool:
    return peak.bell and abs(peak.position - peak.size // 2) <= peak.size // 4


def _counts_kz(points: np.ndarray, axis: int) -> bool:
    """Whether the third coordinate changes along this axis alone."""
    if points.shape[-1] < 3 or points.shape[axis] < 2:
        return False
    depths = np.moveaxis(points[..., 2], axis, 0).reshape(points.shape[axis], -1)
    return bool(np.ptp(depths, axis=1).max() < 1e-4 * np.ptp(depths))


def _in_plane(points: np.ndarray, axes: Sequence[str]) -> np.ndarray:
    """A stack's points in x and y alone, and only once if every partition has the same."""
    if "z" not in axes:
        return points
    axis = axes.index("z")
    if points.shape[-1] == 3:
        depths = np.moveaxis(points[..., 2], axis, 0).reshape(points.shape[axis], -1)[:, 0]
        steps = np.diff(depths)
        if not _counts_kz(points, axis) or np.ptp(steps) >= 1e-3 * steps.min():
            raise InputError(
                "along the axis z, the trajectory's kz must rise in even steps; otherwise give "
                "all shots along one axis"
            )
    points, first = points[..., :2], points[..., :2].take([0], axis)
    return first if np.abs(points - first).max() <= 1e-4 * np.abs(first).max() else points


def _squeezed(points: np.ndarray) -> np.ndarray:
    return points.reshape(*(size for size in points.shape[:-1] if size > 1), -1)


def _places(shape: Sequence[int], usable: Sequence[int], points: np.ndarray) -> list[list[int]]:
    """The sets of axes that have the sizes of the points: in their order first, then reversed."""
    sizes = list(points.shape[:-1])
    options = [
        list(axes)
        for axes in itertools.permutations(usable, min(len(sizes), 5))
        if sizes and [shape[axis] for axis in axes] == sizes
    ]
    return sorted(options, key=lambda axes: (axes != sorted(axes), axes[::-1] != sorted(axes)))


def _with_axes(points: np.ndarray, placed: list[int], rank: int) -> np.ndarray:
    sources = [placed.index(axis) if axis in placed else None for axis in range(rank)]
    return rearranged(points, [*sources, len(placed)])


def _mismatch(shape: Sequence[int], points: np.ndarray) -> InputError:
    sizes, wanted = (" × ".join(map(str, each)) for each in (points.shape[:-1], shape))
    return InputError(f"a trajectory of {sizes} points does not fit k-space of {wanted}")


def _not_obvious(kspace: Any) -> InputError:
    return InputError(
        f"the order of the axes of {describe(kspace)} is not obvious; name them with --axes, "
        "using sample, shot, coil, z for the partitions of a stack, and slice or frame"
    )
