"""From what a user asks for (grids, lists, random draws) to a list of points."""

import hashlib
import itertools
import json
import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from l0dist.errors import InputError, unknown_name
from l0dist.mri.masks import seeded
from l0dist.mri.settings import CoilOptions, WaveletOptions
from l0dist.solvers.options import option_types
from l0dist.solvers.registry import METHODS, method_class

MAX_POINTS = 1_000_000
#: Axes that change the data and not the method.
SCAN_AXES = ("rate", "noise", "seed", "pattern")
PROBLEM_AXES = ("rate", "noise", "seed")

Grid = Mapping[str, Any] | Iterable[Mapping[str, Any]]


def expand(grid: Grid, draws: int | None = None, draw_seed: int = 0) -> list[dict[str, Any]]:
    """Every combination of a mapping's values, or `draws` random ones; for a list, of each item.

    A value that is not a list stands for itself, so a list of plain mappings is a list of points.
    """
    parts = list(grid) if isinstance(grid, Iterable) and not isinstance(grid, Mapping) else [grid]
    if not parts or not all(isinstance(part, Mapping) for part in parts):
        raise InputError("a grid is a mapping such as {'weight': [0.01, 0.02]}, or a list of them")
    if draws is not None and not (isinstance(draws, numbers.Integral) and draws >= 1):
        raise InputError(f"draws must be a whole number, 1 or more, not {draws!r}")
    generator = seeded(draw_seed)
    points: list[dict[str, Any]] = []
    for part in parts:
        axes = {str(name): _axis(name, part[name], draws) for name in part}
        if len(points) + (draws or math.prod(map(len, axes.values()))) > MAX_POINTS:
            raise InputError(f"a sweep has at most {MAX_POINTS:,} points")
        rows: Iterable[Iterable[Any]]
        if draws:
            rows = ([_draw(axis, generator) for axis in axes.values()] for _ in range(draws))
        else:
            rows = itertools.product(*axes.values())
        points.extend(dict(zip(axes, map(_unboxed, row), strict=True)) for row in rows)
    return points


def check_names(
    points: Iterable[Mapping[str, Any]], for_scan: bool, data_axes: Sequence[str] | None = None
) -> None:
    """Refuse a name that no method knows. A bad value spoils only its own point."""
    if data_axes is None:
        data_axes = SCAN_AXES if for_scan else PROBLEM_AXES
    known = {"method", *data_axes}
    known.update(
        [*option_types(CoilOptions), *option_types(WaveletOptions), "joint", "prior"]
        if for_scan
        else ["x0"]
    )
    names = {name for point in points for name in point}
    for method in ("frame", "pdasc", *METHODS):
        if names <= known:
            return
        known.update(option_types(method_class(method)))
    if unknown := names - known:
        raise unknown_name("option", min(unknown), known)


def label(value: Any) -> Any:
    """A value as a table or a store shows it: itself if JSON can hold it, or else text."""
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, np.ndarray):
        return f"array{value.shape} {hashlib.sha256(value.tobytes()).hexdigest()[:12]}"
    return repr(value)


def key_of(options: Mapping[str, Any]) -> str:
    """The same for equal settings, in any order and whether written 4 or 4.0."""
    whole = {
        name: int(value) if isinstance(value, float) and value.is_integer() else label(value)
        for name, value in options.items()
    }
    return hashlib.sha256(json.dumps(whole, sort_keys=True).encode()).hexdigest()[:20]


def _axis(name: str, values: Any, draws: int | None) -> Any:
    if isinstance(values, Mapping) or hasattr(values, "rvs"):
        if not draws:
            raise InputError(f"{name!r} is a distribution: say how many draws to make (--draws)")
        return _distribution(name, values) if isinstance(values, Mapping) else values
    if isinstance(values, str) or not np.iterable(values):
        return [values]
    if isinstance(values, set | frozenset):
        values = sorted(values, key=repr)
    if not (listed := list(itertools.islice(values, MAX_POINTS + 1))):
        raise InputError(f"the axis {name!r} has no values")
    return listed


def _distribution(name: str, description: Mapping[str, Any]) -> Any:
    from scipy import stats

    match list(description.items()):
        case [("uniform", [float() | int() as low, float() | int() as high])] if (
            -math.inf < low < high < math.inf
        ):
            return stats.uniform(low, high - low)
        case [("log_uniform", [float() | int() as low, float() | int() as high])] if (
            0 < low < high < math.inf
        ):
            return stats.loguniform(low, high)
    raise InputError(
        f"{name!r} must be drawn from uniform or log_uniform (above 0), between a low and a "
        f"higher bound, not {dict(description)}"
    )


def _draw(axis: Any, generator: np.random.Generator) -> Any:
    if isinstance(axis, list):
        return axis[generator.integers(len(axis))]
    return axis.rvs(random_state=generator)


def _unboxed(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value
