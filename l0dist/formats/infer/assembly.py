"""Making a scan from arrays that come with no description of what they are."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from l0dist.errors import InputError
from l0dist.formats import cfl
from l0dist.formats.contents import Contents, describe, loaded_if_small, printable
from l0dist.formats.infer import beside, other_data, variables
from l0dist.formats.infer.axes import fit_axes, infer_axes
from l0dist.formats.infer.conventions import without_round_off
from l0dist.formats.infer.layout import bart_layout, fit_points, infer_layout, spoke_axes
from l0dist.formats.infer.spectrum import Peak, find_peaks
from l0dist.formats.infer.spokes import supplied_spokes, whole_length
from l0dist.formats.infer.trajectory import split_weights
from l0dist.formats.infer.units import in_cycles
from l0dist.formats.lazy import RealPairs, long_axes, with_rank
from l0dist.formats.options import ReadOptions
from l0dist.formats.sources import SpokeOrder
from l0dist.mri.scan import SPATIAL_AXES, Scan


def assemble(contents: Contents, options: ReadOptions) -> tuple[Scan, list[Peak]]:
    """Find the k-space among a file's arrays and name its axes. Also, its peak along each axis."""
    notes = list(contents.notes)
    name, kspace, axes = _chosen_kspace(contents, options, notes)
    if options.trajectory is None and not set(axes or ()) & {"x", "y"}:
        on_grid = "z" in (axes or ()) and not {"sample", "shot"} & set(axes or ())
        points = None if on_grid else beside.trajectory(contents, name, notes)
        options = replace(options, trajectory=points)
    if options.trajectory is None:
        return _cartesian(contents, name, kspace, axes, options, notes)
    scan = _non_cartesian(contents, kspace, axes, options, notes)
    return scan, find_peaks(scan.kspace) if "z" in scan.axes else []


def _chosen_kspace(
    contents: Contents, options: ReadOptions, notes: list[str]
) -> tuple[str, Any, tuple[str, ...] | None]:
    """The array's name, the array, and its axes if the user or the file names them."""
    if contents.instead:
        raise variables.NoKspaceError(
            f"it holds no k-space, but {contents.instead}: {contents.listing()}"
        )
    if options.variable is None:
        name = variables.choose_kspace(contents, trust_real=options.axes is not None)
        notes += variables.choice_note(contents, name)
    else:
        name = variables.find_variable(contents, options.variable)
    kspace = contents.arrays[name]
    if hasattr(kspace, "toarray") or not long_axes(kspace.shape) or 0 in kspace.shape:
        raise InputError(f"{printable(name)} {describe(kspace)} cannot be k-space".strip())
    axes = options.axes or contents.axes.get(name)
    count = len(axes.split(",") if isinstance(axes, str) else axes or ())
    if variables.holds_pairs(kspace) and count < len(kspace.shape):
        kspace = RealPairs(kspace)
        notes.append("took the last axis as real and imaginary parts")
    kspace = loaded_if_small(kspace)
    if axes is None:
        return name, kspace, None
    return name, *fit_axes(kspace, axes, contents.column_major)


def _cartesian(
    contents: Contents, name: str, kspace: Any, axes: Any, options: ReadOptions, notes: list[str]
) -> tuple[Scan, list[Peak]]:
    from_bart = axes is None and contents.kind == cfl.KIND
    kspace = with_rank(kspace, max(4, len(kspace.shape))) if from_bart else kspace
    peaks, repairs = find_peaks(kspace), list[str]()
    kspace = without_round_off(kspace, peaks, repairs)
    peaks = find_peaks(kspace) if repairs else peaks
    if axes is not None:
        notes += [other_data.IMAGES_WARNING] * other_data.holds_images(kspace, peaks)
    else:
        other_data.check_is_kspace(kspace, peaks)
        if from_bart:
            axes = cfl.AXES[: len(kspace.shape)]
        else:
            longest = sorted(long_axes(kspace.shape), key=lambda axis: kspace.shape[axis])[-2:]
            if sum(peak.sharp for peak in peaks) < 2:
                other_data.check_on_grid(kspace, peaks, longest)
            axes, more = infer_axes(kspace, peaks, contents.column_major, options.maps_shape)
            other_data.check_no_shots(kspace, peaks, axes)
            notes += [_axes_note(axes), *more]
        other_data.check_on_grid(kspace, peaks, [axes.index(a) for a in SPATIAL_AXES if a in axes])
    notes += repairs + beside.unused_notes(contents, name)
    reference = beside.calibration(contents, name, kspace, axes, notes)
    return Scan(kspace, axes, reference=reference, notes=notes), peaks


def _non_cartesian(
    contents: Contents, kspace: Any, axes: Any, options: ReadOptions, notes: list[str]
) -> Scan:
    from_bart = axes is None and contents.kind == cfl.KIND and kspace.shape[0] == 1
    given, density, inferred = options.trajectory, None, axes is None and not from_bart
    if isinstance(given, SpokeOrder):
        if from_bart:
            kspace, axes, _ = bart_layout(kspace, np.zeros((*(*kspace.shape, 1)[1:3], 2)))
        names = axes or spoke_axes(kspace, contents.column_major)
        points = supplied_spokes(given, kspace, names, notes, options.shots_per_frame)
        axes = axes or infer_layout(kspace, points, contents.column_major, names)[0]
        size = whole_length(points, axes)
        matrix = {"x": size, "y": size}
        notes.append(f"the grid has {size} points a side, and so any oversampling of the readout")
    else:
        assert given is not None
        if from_bart:
            kspace, axes, points = bart_layout(kspace, given)
        elif axes is None:
            axes, points = infer_layout(kspace, given, contents.column_major)
        else:
            points = fit_points(given, dict(zip(axes, kspace.shape, strict=True)))
        points, density = split_weights(points, axes, notes)
        points, matrix = in_cycles(points, axes, options, notes)
    notes += [_axes_note(axes)] * inferred
    scan = Scan(kspace, axes, trajectory=points, matrix=matrix)
    density = beside.density(contents, scan, notes) if density is None else density
    return replace(scan, density=density, notes=tuple(notes))


def _axes_note(axes: Sequence[str]) -> str:
    return f"inferred the axes {','.join(axes)} (--axes overrides this)"
