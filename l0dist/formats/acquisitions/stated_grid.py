"""Scaling a trajectory to the grid and field of view that a header states."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from l0dist.formats.acquisitions.header import Encoding
from l0dist.formats.infer.spokes import whole_length
from l0dist.formats.infer.units import PHYSICAL_UNITS, in_cycles, nyquist_limit
from l0dist.formats.options import ReadOptions, lengths_along
from l0dist.mri.scan import SPATIAL_AXES

#: How far, as a share, a trajectory's reach may be from the header's resolution.
_TOLERANCE = 0.06


def in_image_cycles(
    points: np.ndarray,
    axes: Sequence[str],
    encoding: Encoding,
    options: ReadOptions,
    notes: list[str],
) -> tuple[np.ndarray, dict[str, int]]:
    """Points in cycles per final field of view, and the image's size.

    ISMRMRD fixes no unit, so the one is taken in which the points reach the stated resolution.
    """
    names = SPATIAL_AXES[: points.shape[-1]]
    lengths = _lengths(encoding) | (lengths_along(options.fov, names) if options.fov else {})
    fov = [lengths[axis] for axis in names] if set(names) <= set(lengths) else []
    matrix = _stated_matrix(encoding, names, shots=points.shape[-3])
    if matrix is None:
        return in_cycles(points, axes, replace(options, fov=tuple(fov)), notes)
    sizes, limit = np.array(list(matrix.values()), np.float32), nyquist_limit(points)
    reach = float(np.linalg.norm(points[..., : 2 if limit is None else 3], axis=-1).max())
    reaches = reach, float(np.abs(points).max())
    encoded = encoding.acquired.matrix.get("x", 0)
    # Each unit's name, and the cycles in one of it.
    units = [("", sizes / np.float32(2 * limit) if limit else np.ones_like(sizes))]
    if not limit and encoded:
        units.append(("", np.array([matrix["x"] / encoded] * 2 + [1], np.float32)[: len(names)]))
    plain = list(units)
    if fov:
        units += [(name, per * np.array(fov, np.float32)) for name, per in PHYSICAL_UNITS.items()]
    resolutions = [matrix["x"] / 2]
    if fov and encoded and "x" in encoding.acquired.field_of_view:
        resolutions.append(encoded / 2 * fov[0] / encoding.acquired.field_of_view["x"])

    def misfit(scale: np.ndarray) -> float:
        return min(abs(math.log(k * scale[0] / wanted)) for k in reaches for wanted in resolutions)

    name, scale = min(units, key=lambda unit: max(misfit(unit[1]), 0.02))
    if misfit(scale) < _TOLERANCE:
        notes += [f"took the trajectory's unit as {name}"] * bool(name)
        return points * scale, matrix
    for _, scale in plain:  # It may stop short of the header's resolution.
        share = float(np.abs(points[..., :2]).max()) * scale[0] / matrix["x"] * 2
        if 0.2 < share <= 1.1:
            if share < 0.7:
                notes.append(
                    f"warning: the trajectory reaches {share:.0%} of the way to the edge of the "
                    "header's k-space; if it is in another unit, the image has the wrong scale"
                )
            return points * scale, matrix
    notes.append("warning: the trajectory's unit is unknown, so its reach was taken as the grid's")
    return points * np.float32(matrix["x"] / (2 * reaches[1])), matrix


def spokes_in_image_cycles(
    points: np.ndarray, axes: Sequence[str], encoding: Encoding
) -> tuple[np.ndarray, dict[str, int]]:
    """The same for supplied spokes, whose samples lie 1 apart. Their image is square."""
    length = whole_length(points, axes)
    size = {**encoding.acquired.matrix, **encoding.image.matrix}.get("x", 0)
    size = size if 1 < size <= 2**14 else length
    step = size / length
    wide, final = (space.field_of_view.get("x") for space in (encoding.acquired, encoding.image))
    if wide and final and wide != final and encoding.acquired.matrix.get("x") == length:
        step = final / wide  # The image may be finer than what was measured.
    return points * np.float32(step), {"x": size, "y": size}


def voxel_size(matrix: dict[str, int], encoding: Encoding, whole_slab: bool) -> dict[str, float]:
    """`whole_slab`: the image spans the encoded field of view along z, not the final one."""
    lengths = _lengths(encoding)
    stated = {**encoding.acquired.matrix, **encoding.image.matrix}
    if "x" in lengths and matrix.get("y") == matrix.get("x") != stated.get("y"):
        lengths["y"] = lengths["x"]
    if whole_slab and "z" in encoding.acquired.field_of_view:
        lengths["z"] = encoding.acquired.field_of_view["z"]
    sizes = {axis: lengths[axis] / size for axis, size in matrix.items() if axis in lengths}
    return sizes | (
        {"slice": lengths["z"]} if sizes and "z" in lengths and "z" not in matrix else {}
    )


def _lengths(encoding: Encoding) -> dict[str, float]:
    return {**encoding.acquired.field_of_view, **encoding.image.field_of_view}


def _stated_matrix(encoding: Encoding, names: Sequence[str], shots: int) -> dict[str, int] | None:
    stated = {**encoding.acquired.matrix, **encoding.image.matrix}
    if any(not 1 < stated.get(axis, 0) <= 2**14 for axis in names):
        return None
    matrix = {axis: stated[axis] for axis in names}
    if not encoding.image.matrix or matrix["y"] == shots:  # Then y may count the spokes.
        matrix["y"] = matrix["x"]
    return matrix
