"""Searches over all columns for the wall of the dual box that a ray meets first.

Each is one pass and one round trip. `slopes` is Aᴴd and `position` Aᴴy, both over the column
norms, so that the wall of a column that is not active lies at ±1.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from l0dist.operators.base import Vector
from l0dist.operators.compiled import kernel
from l0dist.solvers.reductions import Reduction


class Wall(NamedTuple):
    #: How far along the ray it lies.
    step: float
    column: int
    #: The column's slope; for one part of a complex entry, that part alone.
    slope: Any
    #: 1 / the column's norm, where the search has found it.
    scale: float | None = None


def steepest(slopes: Vector, split: bool) -> Reduction:
    """The first wall from the origin: that of the column that correlates best."""
    return Reduction(partial(_block_steepest, split), _nearest, (slopes,), uses_indices=True)


def first_wall(slopes: Vector, position: Vector, scales: Vector, floor: float) -> Reduction:
    """The exact line search from y. Slopes up to `floor` count as zero."""
    search = partial(_block_first_wall, floor)
    return Reduction(search, _nearest, (slopes, position, scales), uses_indices=True)


def rescaling_limit(
    slopes: Vector, position: Vector, top: float, lead: float, floor: float
) -> Reduction:
    """The γ up to which the wall of slope `top`, towards which y has come by `lead`, is first."""
    return Reduction(partial(_block_limit, top, lead, floor), min, (slopes, position))


def _nearest(walls: list[Wall]) -> Wall:
    return min(walls, key=lambda wall: wall.step)


def _parts(block: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(block).reshape(-1).view(block.real.dtype)


def _part_wall(step: float, first: int, block: np.ndarray, part: int) -> Wall:
    index, imaginary = divmod(part, 2) if block.dtype.kind == "c" else (part, 0)
    value = block.flat[index].item()
    return Wall(step, first + index, 1j * value.imag if imaginary else value.real)


def _block_steepest(split: bool, first: int, block: np.ndarray) -> Wall:
    magnitudes = np.abs(_parts(block) if split else block)
    best = int(magnitudes.argmax())
    top = float(magnitudes.flat[best])
    step = 1 / top if top else np.inf
    if split:
        return _part_wall(step, first, block, best)
    return Wall(step, first + best, block.flat[best].item())


def _block_first_wall(
    floor: float, first: int, slopes: np.ndarray, position: np.ndarray, scales: np.ndarray | float
) -> Wall:
    step, part = _shortest_step(_parts(slopes), _parts(position), floor)
    wall = _part_wall(step, first, slopes, part)
    scale = scales if isinstance(scales, float) else scales.flat[wall.column - first].item()
    return wall._replace(scale=scale)


def _block_limit(
    top: float, lead: float, floor: float, _: int, slopes: np.ndarray, position: np.ndarray
) -> float:
    return _first_overtaking(_parts(slopes), _parts(position), top, lead, floor)


@kernel
def _shortest_step(slopes: np.ndarray, position: np.ndarray, floor: float) -> tuple[float, int]:
    shortest, where = np.inf, 0
    for part in range(slopes.size):
        speed = abs(slopes[part])
        # Rounding may have carried y a little past a wall.
        room = max(1 - position[part] * np.copysign(1.0, slopes[part]), 0.0)
        if room < shortest * speed and speed > floor:
            shortest, where = room / speed, part
    return shortest, where


@kernel
def _first_overtaking(
    slopes: np.ndarray, position: np.ndarray, top: float, lead: float, floor: float
) -> float:
    limit = 2.0
    for part in range(slopes.size):
        speed = abs(slopes[part])
        gain = position[part] * np.copysign(top, slopes[part]) - lead * speed
        # A tie with the steepest wall is as good as that wall.
        if top - speed < limit * gain and floor < speed < top:
            limit = (top - speed) / gain
    return limit
