"""The unit of a trajectory: cycles per field of view, normalised, or physical."""

import math
from collections.abc import Sequence

import numpy as np

from l0dist.errors import InputError
from l0dist.formats.infer.trajectory import by_readouts
from l0dist.formats.options import ReadOptions, lengths_along
from l0dist.mri.scan import SPATIAL_AXES

CYCLES = "cycles per field of view"
#: Cycles per millimetre in one of each unit, the more usual ones first.
PHYSICAL_UNITS = {
    "1/m": 1e-3,
    "1/mm": 1.0,
    "1/cm": 0.1,
    "rad/m": 1e-3 / math.tau,
    "rad/mm": 1 / math.tau,
    "rad/cm": 0.1 / math.tau,
}


def nyquist_limit(points: np.ndarray) -> float | None:
    """0.5, 1 or π for a trajectory within that range; None for one that reaches further."""
    reach = float(np.abs(points).max())
    if reach == 0:
        raise InputError("the trajectory is zero everywhere")
    return next((limit for limit in (0.5, 1.0, math.pi) if reach <= 1.02 * limit), None)


def in_cycles(
    points: np.ndarray, axes: Sequence[str], options: ReadOptions, notes: list[str]
) -> tuple[np.ndarray, dict[str, int]]:
    """Points, with a scan's axes, in cycles per field of view; and the grid, if it is inferred."""
    limit, reach = nyquist_limit(points), float(np.abs(points).max())
    lines = by_readouts(points, axes)
    names = SPATIAL_AXES[: points.shape[-1]]
    normalised = limit is not None and reach > 0.8 * limit
    if options.fov:
        lengths = np.array(list(lengths_along(options.fov, names).values()), np.float32)
        if unit := _physical_unit(lines, lengths, limit, notes):
            points = points if unit == CYCLES else points * (lengths * PHYSICAL_UNITS[unit])
            return points.astype(np.float32, copy=False), {}
    if limit is None and (2 * math.ceil(reach - 1e-3) in options.maps_shape or _in_cycles(lines)):
        return points, {}
    if limit is None and _step(lines) > 1 and not _is_straight(lines):
        notes.append(  # Such a spiral may as well be undersampled in every direction.
            f"warning: the trajectory was taken in {CYCLES}, though its samples then lie "
            f"{_step(lines):.2g} apart; if it is in physical units such as 1/m, give --fov"
        )
        return points, {}
    span = 2 * (limit if limit and normalised else reach)
    size = _supported_size(lines / np.float32(span))
    if limit is not None:
        notes.append(
            f"the trajectory spans ±{span / 2:.3g}, so a grid of {size} points a side was inferred "
            f"from its sampling; for another, give it in {CYCLES}"
            + ("" if options.fov else ", or give --fov if it is in physical units")
        )
    else:
        notes.append(
            f"warning: the trajectory is not in {CYCLES}, since its samples would lie "
            f"{_step(lines):.2g} apart, so a grid of {size} points a side was inferred from its "
            "sampling; if it is in physical units such as 1/m, give --fov"
        )
    return points * np.float32(size / span), dict.fromkeys(names, size)


def roughly_in_cycles(lines: np.ndarray) -> np.ndarray:
    """(shot, sample, coordinate) in any unit, scaled well enough for a coarse image."""
    if nyquist_limit(lines) is None and _in_cycles(lines):
        return lines
    lines = lines / (2 * np.abs(lines).max())
    return lines * _supported_size(lines)


def _in_cycles(lines: np.ndarray) -> bool:
    """Whether readouts in this unit would be sampled as a scanner samples them."""
    step, reach = _step(lines), float(np.abs(lines).max())
    if not step:
        return True
    if _is_straight(lines):
        return 0.2 < step < 1.5 or (0.1 < step < 1.5 and reach > 30)
    return (step < 1.5 or _turn_spacing(lines) < 1.8) and (reach > 12 or step > 0.1)


def _physical_unit(
    lines: np.ndarray, lengths: np.ndarray, limit: float | None, notes: list[str]
) -> str | None:
    """The unit in which the sampling best suits the field of view; None if it is normalised."""
    scales = {name: lengths * factor for name, factor in PHYSICAL_UNITS.items()}
    scales = ({CYCLES: np.ones_like(lengths)} if limit is None else {}) | scales
    misfits = {name: _misfit(lines * scale) for name, scale in scales.items()}
    ranked = sorted(misfits, key=lambda name: misfits[name] + 0.03 * list(scales).index(name))
    best, second = ranked[:2]
    reach = float(np.linalg.norm(lines, axis=-1).max())
    if limit is not None and abs(reach / limit - 1) < 0.02 and misfits[best] > 0.03:
        return None
    if misfits[best] > math.log(3):
        if limit is not None:
            return None
        raise InputError(
            f"the trajectory, which reaches {reach:.3g}, suits a field of view of "
            f"{lengths[0]:g} mm in none of the units {', '.join(scales)}: check --fov"
        )
    notes.append(f"took the trajectory's unit as {best}")
    if misfits[second] < misfits[best] + 0.06:
        notes.append(
            f"warning: the trajectory's unit could also be {second}, which would change the voxel "
            f"size; to be sure, give it in {CYCLES}"
        )
    return best


def _misfit(lines: np.ndarray) -> float:
    """How far, as a logarithm, points in cycles per field of view are from usual sampling."""
    span = 2 * float(np.abs(lines).max())
    step = _step(lines)
    if step and _is_straight(lines):  # Spokes are sampled once or twice for each cycle.
        return min(abs(math.log(step)), abs(math.log(2 * step)), abs(math.log(4 * step)) + 0.15)
    if not step:
        return abs(math.log(_supported_size(lines / span) / span))
    # A spiral's turns lie a cycle apart or, if undersampled, a few; then its samples lie closer.
    turns = _turn_spacing(lines)
    too_sparse = math.log(min(step, turns) / 1.1) * 2
    return max(too_sparse, math.log(0.9 / turns), math.log(turns / 1.1) / 4, 0)


def _turn_spacing(lines: np.ndarray) -> float:
    span = 2 * float(np.abs(lines).max())
    return span / _size_from_path(lines / span)


def _step(lines: np.ndarray) -> float:
    """The usual distance between samples, or 0 if the points are not in the order of readouts."""
    steps = np.linalg.norm(np.diff(lines[:256], axis=1), axis=-1)
    step = float(np.quantile(steps, 0.9)) if steps.shape[1] > 1 else 0.0
    span, dimensions = 2 * float(np.abs(lines).max()), lines.shape[-1]
    return (
        step if step < 0.1 * span < step * 3.2 * _size_from_count(lines.size, dimensions) else 0.0
    )


def _is_straight(lines: np.ndarray) -> bool:
    moves = np.diff(lines[:256], axis=1)
    bends = np.linalg.norm(np.diff(moves, axis=1), axis=-1)
    return bool(np.median(bends) <= 1e-3 * _step(lines))


def _ball(dimensions: int) -> float:
    return math.pi / 4 if dimensions == 2 else math.pi / 6


def _size_from_count(values: int, dimensions: int) -> float:
    return (values / dimensions / _ball(dimensions)) ** (1 / dimensions)


def _size_from_path(lines: np.ndarray) -> float:
    """The grid whose cells readouts within ±0.5 would cross once each."""
    steps = np.linalg.norm(np.diff(lines, axis=1), axis=-1)
    path, dimensions = float(np.minimum(steps, _step(lines)).sum()), lines.shape[-1]
    return (path / _ball(dimensions)) ** (1 / (dimensions - 1))


def _supported_size(lines: np.ndarray) -> int:
    """The grid for points within ±0.5. Too large a one only adds background; too small folds."""
    size = _size_from_count(lines.size, lines.shape[-1])
    if step := _step(lines):
        # However few the shots, each readout is sampled finely enough for the field of view.
        size = 1 / step
        if not _is_straight(lines):  # A spiral's turns may lie closer than its samples.
            size = float(np.clip(_size_from_path(lines), size, 3 * size))
    return max(2, 2 * round(size / 2))
