"""What a file keeps beside its k-space: a trajectory, density weights or calibration lines."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from l0dist.errors import InputError
from l0dist.formats.contents import Contents, loaded, printable
from l0dist.formats.infer import variables
from l0dist.formats.infer.spectrum import find_peaks
from l0dist.formats.infer.trajectory import coordinates, runs_through_centre
from l0dist.mri.scan import SPATIAL_AXES, TRAJECTORY_AXES, Scan


def trajectory(contents: Contents, chosen: str, notes: list[str]) -> np.ndarray | None:
    """A trajectory of the right shape, known by its name or else by its smooth course."""
    sizes = set(contents.arrays[chosen].shape)
    fitting = [
        name
        for name, array in contents.arrays.items()
        if name != chosen and _could_be_points(array, sizes)
    ]
    for name in variables.called(contents, variables.TRAJECTORY):
        if name in fitting and not variables.looks_like_kspace(contents.arrays[name], 1):
            notes.append(f"took {printable(name)!r} as the trajectory")
            return coordinates(contents.arrays[name], contents.column_major)
    if sum(peak.sharp for peak in find_peaks(contents.arrays[chosen])) > 2 - (len(sizes) < 4):
        fitting = [name for name in fitting if variables.mentions(name, ("traj",))]
    found: dict[str, np.ndarray] = {}
    for name, array in _candidates(contents, fitting, sizes).items():
        if np.isfinite(array).all() and (array.dtype.kind != "c" or array.imag.any()):
            points = coordinates(array, contents.column_major)
            found |= {name: points} if runs_through_centre(points) else {}
    if len(found) > 1:
        raise InputError(
            f"several arrays could be its trajectory: {printable(', '.join(found))}; "
            "choose with --trajectory FILE:VARIABLE"
        )
    notes += [f"took {printable(name)!r} as the trajectory" for name in found]
    return next(iter(found.values()), None)


def _could_be_points(array: Any, sizes: set[int]) -> bool:
    long = [size for size in array.shape if size > 3]
    vectors = array.dtype.kind == "c" or {2, 3} & {*array.shape[:1], *array.shape[-1:]}
    return bool(vectors and long and set(long) <= sizes and not hasattr(array, "toarray"))


def _candidates(contents: Contents, names: list[str], sizes: set[int]) -> dict[str, np.ndarray]:
    """Those arrays, and the pair kx and ky as one. Coil maps, also smooth, are left out."""
    maps = variables.called(contents, variables.MAPS)
    arrays = {name: contents.arrays[name] for name in names if name not in maps}
    found = {name: loaded(array) for name, array in arrays.items() if array.size < 2**25}
    parts = [name for axis in ("kx", "ky", "kz") for name in variables.called(contents, [axis])]
    shapes = {contents.arrays[name].shape for name in parts}
    if len(parts) in (2, 3) and len(shapes) == 1 and set(*shapes) - {1} <= sizes:
        values = [np.real(contents.arrays[name][...]) for name in parts]
        found[", ".join(parts)] = np.stack(values, axis=0 if contents.column_major else -1)
    return found


def density(contents: Contents, scan: Scan, notes: list[str]) -> np.ndarray | None:
    """Density weights, for one image's samples or for each image's."""
    assert scan.trajectory is not None
    one_image = [n if axis in TRAJECTORY_AXES else 1 for axis, n in scan.sizes.items()]
    for name, weights in contents.arrays.items():
        named = name in variables.called(contents, variables.DENSITY)
        if (
            named or variables.mentions(name, ("dcf", "densitycomp"))
        ) and weights.dtype.kind == "f":
            for shape in (one_image, scan.trajectory.shape[:-1]):
                if [n for n in weights.shape if n > 1] == [n for n in shape if n > 1]:
                    notes.append(f"took {printable(name)!r} as the density weights")
                    return np.asarray(weights).reshape(shape)
    return None


def calibration(
    contents: Contents, chosen: str, kspace: Any, axes: Sequence[str], notes: list[str]
) -> np.ndarray | None:
    """Calibration k-space with the scan's axes."""
    for name in variables.called(contents, variables.REFERENCE):
        array = contents.arrays[name]
        if name == chosen or array.dtype.kind != "c" or len(array.shape) != len(axes):
            continue
        sizes = zip(axes, array.shape, kspace.shape, strict=True)
        if all(n <= full if axis in SPATIAL_AXES else n == full for axis, n, full in sizes):
            reference = np.asarray(array)
            peaks = zip(axes, find_peaks(reference), strict=True)
            if all(peak.plausible for axis, peak in peaks if axis in SPATIAL_AXES):
                notes.append(f"took {printable(name)!r} as the calibration data")
                return reference
    return None


def unused_notes(contents: Contents, chosen: str) -> list[str]:
    """A "mask" may outline the anatomy, and maps may be in any scale: neither is assumed."""
    return [
        f"{printable(name)!r} is used only if {flag} names this file"
        for usual, flag in ((variables.MASK, "--mask"), (variables.MAPS, "--maps"))
        for name in variables.called(contents, usual)
        if name != chosen
    ]
