"""Fitting a mask or coil maps from another file to the axes of a scan."""

import itertools
from collections import Counter
from typing import Any

import numpy as np

from l0dist.errors import InputError
from l0dist.formats import cfl
from l0dist.formats.contents import describe
from l0dist.formats.lazy import long_axes, rearranged, with_rank
from l0dist.mri.scan import SPATIAL_AXES, Scan


def fit_mask(mask: Any, scan: Scan, from_bart: bool) -> np.ndarray:
    mask = np.asarray(mask.toarray() if hasattr(mask, "toarray") else mask)
    if from_bart:
        renamed = {"sample": "y", "shot": "z", "z": "slice"} if scan.trajectory is not None else {}
        axes = [renamed.get(axis, axis) for axis in scan.axes]
        placed = _by_bart_names(mask, axes, scan.shape)
        if placed is not None and (_in_bart_order(axes) or scan.voxel_size):
            return placed
    return mask


def fit_maps(maps: Any, scan: Scan, from_bart: bool) -> Any:
    """Maps with the axes that Scan expects, sets last."""
    if scan.trajectory is None:
        return _fitted(maps, scan.sizes, scan, from_bart)
    grid = dict(scan.matrix) | {axis: size for axis, size in scan.sizes.items() if axis == "z"}
    shared = {"coil": scan.coils} | {axis: grid[axis] for axis in SPATIAL_AXES if axis in grid}
    each = {axis: scan.sizes[axis] for axis in scan.batch_axes} | shared
    if not _for_each_image(maps, shared, each, from_bart):
        return _fitted(maps, shared, scan, from_bart)
    return with_rank(_fitted(maps, each, scan, from_bart), len(each) + 1)


def _for_each_image(
    maps: Any, shared: dict[str, int], each: dict[str, int], from_bart: bool
) -> bool:
    """Whether off-grid maps have an axis of slices or frames, which is not one of sets."""
    if from_bart:
        return any(axis > cfl.AXES.index("map") for axis in long_axes(maps.shape))
    extra = Counter(maps.shape[axis] for axis in long_axes(maps.shape)) - Counter(shared.values())
    images = Counter(each.values()) - Counter(shared.values())
    return bool(extra & images)


def _fitted(maps: Any, sizes: dict[str, int], scan: Scan, from_bart: bool) -> Any:
    if from_bart:
        axes = [*("" if axis == "map" else axis for axis in sizes), "map"]
        sets = maps.shape[4] if len(maps.shape) > 4 else 1
        placed = _by_bart_names(maps, axes, [*sizes.values(), sets])
        # Only a header tells which axis is really x; otherwise axes match in their order.
        named = _in_bart_order(scan.axes) or scan.voxel_size or scan.matrix
        if named and placed is not None and _serves(placed.shape, sizes):
            return placed if sets > 1 else rearranged(placed, range(len(sizes)))
        # BART's later dimensions count images, whatever the scan calls them, and never sets.
        later = [axis for axis in long_axes(maps.shape) if axis > 4]
        if later and sets == 1:
            return _by_size(maps, sizes, from_bart, may_have_sets=False)
    if len(maps.shape) - len(sizes) in (0, 1) and _serves(maps.shape, sizes):
        return maps
    return _by_size(maps, sizes, from_bart)


def _in_bart_order(axes: Any) -> bool:
    return [axis for axis in cfl.AXES if axis in axes] == list(axes) or axes[0] == "sample"


def _by_bart_names(array: Any, axes: list[str], shape: Any) -> Any:
    names = cfl.AXES[: len(array.shape)]
    if any(names[axis] not in axes for axis in long_axes(array.shape)):
        return None
    placed = rearranged(array, [names.index(axis) if axis in names else None for axis in axes])
    return placed if _fits(placed.shape, shape) else None


def _fits(shape: Any, full: Any) -> bool:
    return all(size in (1, whole) for size, whole in zip(shape, full, strict=True))


def _serves(shape: Any, sizes: dict[str, int]) -> bool:
    """Whether maps have every point and coil. One set of maps may serve several images."""
    return all(
        size == whole or (size == 1 and name not in (*SPATIAL_AXES, "coil"))
        for size, (name, whole) in zip(shape, sizes.items(), strict=False)
    )


def _by_size(maps: Any, sizes: dict[str, int], from_bart: bool, may_have_sets: bool = True) -> Any:
    """Match the long axes in their order, but for the coil axis and sets, which may be anywhere."""
    long = long_axes(maps.shape)
    every = [name for name, size in sizes.items() if size > 1]
    one_image = [name for name in every if name in (*SPATIAL_AXES, "coil")]
    images_last = [*one_image, *(name for name in every if name not in one_image)]
    orders = (every, images_last, one_image)
    for names, with_sets in itertools.product(orders, (False, True)[: 1 + may_have_sets]):
        ordered = [name for name in names if name != "coil"]
        movable = ["coil"] * ("coil" in names) + ["set of maps"] * with_sets
        if len(ordered) + len(movable) != len(long):
            continue
        options = []
        for chosen in itertools.permutations(long, len(movable)):
            rest = [axis for axis in long if axis not in chosen]
            places = dict(zip(movable + ordered, [*chosen, *rest], strict=True))
            if from_bart and places.get("coil", 3) != 3:
                continue
            if all(maps.shape[places[name]] == sizes[name] for name in names) and (
                not with_sets or maps.shape[places["set of maps"]] <= 4
            ):
                options.append(places)
        if len(options) == 1:
            return rearranged(
                maps,
                [options[0].get(name) for name in (*sizes, *movable[len(movable) - with_sets :])],
            )
    wanted = " × ".join(f"{name} {size}" for name, size in sizes.items())
    raise InputError(f"coil maps of shape {describe(maps)} do not match the scan ({wanted})")
