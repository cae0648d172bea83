"""What the user says about a file, where the file itself does not."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from l0dist.errors import InputError
from l0dist.formats.sources import SpokeOrder

Axes = str | Sequence[str] | None
FieldOfView = float | str | Sequence[float] | None


@dataclass(frozen=True)
class ReadOptions:
    """Every reader of scans is given these."""

    axes: Axes = None
    variable: str | None = None
    #: Sample positions, with the coordinates last; or the order of spokes to supply.
    trajectory: np.ndarray | SpokeOrder | None = None
    #: Millimetres along x, y and z. A single length serves every axis of a trajectory.
    fov: tuple[float, ...] = ()
    #: The shape of the user's coil maps, whose grid the image must have.
    maps_shape: tuple[int, ...] = ()
    shots_per_frame: int | None = None


def parse_fov(fov: FieldOfView) -> tuple[float, ...]:
    if fov is None:
        return ()
    try:
        parts = fov.split(",") if isinstance(fov, str) else np.ravel(fov).tolist()
        lengths = tuple(map(float, parts))
    except (TypeError, ValueError):
        lengths = ()
    if not 1 <= len(lengths) <= 3 or not all(0 < length < math.inf for length in lengths):
        raise InputError(f"--fov takes one to three lengths in mm, such as 240,180, not {fov!r}")
    if max(lengths) < 1:
        raise InputError(f"--fov is in millimetres, and {max(lengths):g} looks like metres")
    return lengths


def parse_shots_per_frame(count: object) -> int | None:
    if count is None:
        return None
    if isinstance(count, bool) or not isinstance(count, int | np.integer) or count < 1:
        raise InputError(f"--shots-per-frame is a whole number from 1, not {count!r}")
    return int(count)


def lengths_along(fov: Sequence[float], axes: Sequence[str]) -> dict[str, float]:
    """The field of view by axis, given one length for all of `axes` or at least one for each."""
    if 1 < len(fov) < len(axes):
        raise InputError(
            f"--fov has {len(fov)} lengths, but the image has the axes {','.join(axes)}"
        )
    return dict(zip(axes, list(fov) * len(axes), strict=False))
