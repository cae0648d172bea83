"""Making a scan from arrays that come with no description of what they are."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from l0dist.errors import InputError
from l0dist.formats import cfl
from l0dist.formats.contents import Contents, describe, loaded_if_small, printable
from l0dist.formats.infer import variables
from l0dist.formats.infer.axes import fit_axes, infer_axes
from l0dist.formats.infer.spectrum import centring_notes, find_peaks
from l0dist.formats.infer.trajectory import bart_layout, coordinates, in_cycles, infer_layout
from l0dist.formats.lazy import RealPairs, long_axes, with_rank
from l0dist.formats.options import ReadOptions
from l0dist.mri.scan import SPATIAL_AXES, TRAJECTORY_AXES, Scan


def assemble(contents: Contents, options: ReadOptions) -> Scan:
    """Find the k-space among a file's arrays, and name its axes."""
    axes, variable, points = options.axes, options.variable, options.trajectory
    if contents.instead:
        raise variables.NoKspaceError(
            f"it holds no k-space, but {contents.instead}: {contents.listing()}"
        )
    notes = list(contents.notes)
    if variable is None:
        name = variables.choose_kspace(contents, trust_real=axes is not None)
        notes += variables.choice_note(contents, name)
    else:
        name = variables.find_variable(contents, variable)
    kspace = contents.arrays[name]
    if hasattr(kspace, "toarray") or not long_axes(kspace.shape) or 0 in kspace.shape:
        raise InputError(f"{printable(name)} {describe(kspace)} cannot be k-space".strip())
    axes = axes or contents.axes.get(name)
    count = len(axes.split(",") if isinstance(axes, str) else axes or ())
    if variables.holds_pairs(kspace) and count < len(kspace.shape):
        kspace = RealPairs(kspace)
        notes.append("took the last axis as real and imaginary parts")
    kspace = loaded_if_small(kspace)
    if axes is not None:
        kspace, axes = fit_axes(kspace, axes, contents.column_major)
    if points is None and not set(axes or ()) & set(SPATIAL_AXES):
        points = _own_trajectory(contents, name, notes)
    if points is None:
        return _cartesian(contents, name, kspace, axes, notes)
    return _non_cartesian(contents, kspace, axes, points, notes)


def _cartesian(contents: Contents, name: str, kspace: Any, axes: Any, notes: list[str]) -> Scan:
    if axes is None and contents.kind == cfl.KIND:
        kspace = with_rank(kspace, max(4, len(kspace.shape)))
        axes = cfl.AXES[: len(kspace.shape)]
    peaks = find_peaks(kspace)
    if axes is None:
        axes, doubts = infer_axes(kspace, peaks, contents.column_major)
        notes += [_axes_note(axes), *doubts]
    notes += centring_notes(peaks, axes)
    for usual, flag in ((variables.MASK, "--mask"), (variables.MAPS, "--maps")):
        # A "mask" may as well outline the anatomy, and maps may be in any scale: never assume.
        unused = [other for other in variables.called(contents, usual) if other != name]
        notes += [
            f"{printable(other)!r} is used only if {flag} names this file" for other in unused
        ]
    reference = _own_reference(contents, name, kspace, axes, notes)
    return Scan(kspace, axes, reference=reference, notes=notes)


def _non_cartesian(
    contents: Contents, kspace: Any, axes: Any, points: np.ndarray, notes: list[str]
) -> Scan:
    if axes is None and contents.kind == cfl.KIND and kspace.shape[0] == 1:
        kspace, axes, points = bart_layout(kspace, points)
    elif axes is None:
        axes, points = infer_layout(kspace, points, contents.column_major)
        notes.append(_axes_note(axes))
    scan = Scan(kspace, axes, trajectory=points)
    assert scan.trajectory is not None
    points, matrix, scaling = in_cycles(scan.trajectory, axes)
    density = None
    along = [size for axis, size in scan.sizes.items() if axis in TRAJECTORY_AXES and size > 1]
    for name in variables.called(contents, variables.DENSITY):
        weights = contents.arrays[name]
        if [size for size in weights.shape if size > 1] == along and weights.dtype.kind == "f":
            density = np.asarray(weights).squeeze()
            notes.append(f"took {printable(name)!r} as the density weights")
    notes += scaling
    return Scan(kspace, axes, trajectory=points, density=density, matrix=matrix, notes=notes)


def _own_trajectory(contents: Contents, chosen: str, notes: list[str]) -> np.ndarray | None:
    """A trajectory kept beside the k-space, known by both its name and its shape."""
    sizes = set(contents.arrays[chosen].shape)
    for name in variables.called(contents, variables.TRAJECTORY):
        array = contents.arrays[name]
        long = [size for size in array.shape if size > 3]
        vectors = array.dtype.kind == "c" or {2, 3} & {*array.shape[:1], *array.shape[-1:]}
        fits = name != chosen and vectors and long and set(long) <= sizes
        if fits and not variables.looks_like_kspace(array, 1):
            notes.append(f"took {printable(name)!r} as the trajectory")
            return coordinates(array, contents.column_major)
    return None


def _own_reference(
    contents: Contents, chosen: str, kspace: Any, axes: Sequence[str], notes: list[str]
) -> np.ndarray | None:
    """Calibration k-space kept beside the scan's, with the same axes."""
    for name in variables.called(contents, variables.REFERENCE):
        array = contents.arrays[name]
        if name == chosen or array.dtype.kind != "c" or len(array.shape) != len(axes):
            continue
        sizes = zip(axes, array.shape, kspace.shape, strict=True)
        if all(n <= full if axis in SPATIAL_AXES else n == full for axis, n, full in sizes):
            reference = np.asarray(array)
            if not centring_notes(find_peaks(reference), axes):
                notes.append(f"took {printable(name)!r} as the calibration data")
                return reference
    return None


def _axes_note(axes: Sequence[str]) -> str:
    return f"inferred the axes {','.join(axes)} (--axes overrides this)"
