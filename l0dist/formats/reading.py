"""Reading scans and arrays from files of any known format."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from l0dist.errors import InputError
from l0dist.formats import cfl
from l0dist.formats.contents import Contents, blaming, loaded, loaded_if_small
from l0dist.formats.infer import variables
from l0dist.formats.infer.assembly import assemble
from l0dist.formats.infer.calibration import fit_calibration
from l0dist.formats.infer.companions import fit_maps, fit_mask
from l0dist.formats.infer.conventions import centred
from l0dist.formats.infer.shots import as_stack, in_frames
from l0dist.formats.infer.trajectory import coordinates
from l0dist.formats.options import (
    Axes,
    FieldOfView,
    ReadOptions,
    lengths_along,
    parse_fov,
    parse_shots_per_frame,
)
from l0dist.formats.registry import files_opened, open_contents
from l0dist.formats.sources import SpokeOrder, split_variable, spoke_order
from l0dist.mri.scan import SPATIAL_AXES, Scan


@dataclass(frozen=True)
class Opener:
    """How a file or store is opened: as a scan where it describes one, or as plain arrays."""

    scan: Callable[[str, ReadOptions], Scan | Contents]
    arrays: Callable[[str], Contents]


@dataclass(frozen=True)
class _Companion:
    """An array that goes with a scan, and what to call it in an error."""

    label: str
    array: Any
    from_bart: bool = False
    column_major: bool = False


def read_scan(
    source: str | os.PathLike[str],
    opener: Opener,
    *,
    axes: Axes,
    variable: str | None,
    mask: Any,
    maps: Any,
    trajectory: Any,
    calibration: Any,
    fov: FieldOfView,
    shots_per_frame: int | None,
) -> Scan:
    """Read a scan and all that goes with it. The arguments are those of `l0dist.read`."""
    path, variable = _file_and_variable(source, variable)
    mask = _companion(mask, "mask", variables.MASK, opener)
    maps = _companion(maps, "maps", variables.MAPS, opener)
    points = _trajectory(trajectory, opener)
    lengths, count = parse_fov(fov), parse_shots_per_frame(shots_per_frame)
    maps_shape = tuple(maps.array.shape) if maps else ()
    options = ReadOptions(axes, variable, points, lengths, maps_shape, count)
    with blaming(path):
        found = opener.scan(path, options)
        scan, peaks = (found, []) if isinstance(found, Scan) else assemble(found, options)
    if mask:
        scan = _with_mask(scan, mask)
    if calibration is not None:
        scan = _with_calibration(scan, _calibration(calibration, opener))
    with blaming(path):
        # Masks and calibration lines are stored as k-space is, and maps as the image will be.
        scan = centred(scan, peaks, maps.array if maps else None) if peaks else scan
        scan = as_stack(scan)
    if maps:
        with blaming(maps.label):
            scan = replace(scan, maps=fit_maps(maps.array, scan, maps.from_bart))
    with blaming(path):
        if count:
            scan = in_frames(scan, count)
        if options.fov:
            scan = replace(scan, voxel_size={**scan.voxel_size, **_voxel_size(scan, options.fov)})
    given = [flag for flag, value in (("--mask", mask), ("--maps", maps)) if value]
    unused = tuple(f"{flag} names this file" for flag in given)
    notes = tuple(note for note in scan.notes if not note.endswith(unused))
    return replace(scan, notes=notes, source=Path(path).name)


def _file_and_variable(
    source: str | os.PathLike[str], variable: str | None
) -> tuple[str, str | None]:
    path, attached = split_variable(source)
    if attached is not None and variable not in (None, attached):
        raise InputError(f"{source} already names a variable: leave out --variable")
    return path, attached or variable


def _companion(source: Any, role: str, usual: Sequence[str], opener: Opener) -> _Companion | None:
    if source is None:
        return None
    if not isinstance(source, str | os.PathLike):
        with blaming(role):
            return _Companion(role, source if hasattr(source, "shape") else np.asarray(source))
    path, variable = split_variable(source)
    with blaming(path):
        contents = opener.arrays(path)
        name = variables.choose_array(contents, variable, usual, advice=f"{path}:VARIABLE")
        array = loaded_if_small(contents.arrays[name])
    return _Companion(path, array, contents.kind == cfl.KIND, contents.column_major)


def _trajectory(source: Any, opener: Opener) -> np.ndarray | SpokeOrder | None:
    if order := spoke_order(source):
        return order
    given = _companion(source, "trajectory", variables.TRAJECTORY, opener)
    if given is None:
        return None
    with blaming(given.label):
        return coordinates(given.array, given.column_major)


def _calibration(source: Any, opener: Opener) -> _Companion:
    """Calibration lines, which may be a scanner's file of their own."""
    if not isinstance(source, str | os.PathLike):
        with blaming("calibration"):
            lines = source if hasattr(source, "shape") else np.asarray(source)
        return _Companion("calibration", lines)
    path, variable = split_variable(source)
    with blaming(path):
        found = opener.scan(path, ReadOptions(variable=variable))
        if isinstance(found, Scan):
            return _Companion(path, found)
        name = variables.choose_calibration(found, variable, advice=f"{path}:VARIABLE")
        return _Companion(path, found.arrays[name], found.kind == cfl.KIND)


def _with_mask(scan: Scan, mask: _Companion) -> Scan:
    with blaming(mask.label):
        masked = replace(scan, mask=fit_mask(mask.array, scan, mask.from_bart))
        # What the file says was never measured stays so.
        return masked if scan.mask is None else replace(scan, mask=masked.mask & scan.mask)


def _with_calibration(scan: Scan, lines: _Companion) -> Scan:
    with blaming(lines.label):
        reference = fit_calibration(lines.array, scan, lines.from_bart)
    notes = [note for note in scan.notes if not note.endswith("as the calibration data")]
    return replace(scan, reference=reference, notes=tuple(notes))


def _voxel_size(scan: Scan, fov: tuple[float, ...]) -> dict[str, float]:
    sizes = scan.image_sizes
    axes = [axis for axis in SPATIAL_AXES if sizes.get(axis, 1) > 1]
    if len(fov) > len(axes):
        raise InputError(
            f"--fov has {len(fov)} lengths, but the image has {len(axes)} spatial axes"
        )
    if scan.trajectory is not None:  # The thickness of a stack is known only if it is given.
        axes = axes[: max(len(fov), scan.trajectory.shape[-1])]
    return {axis: length / sizes[axis] for axis, length in lengths_along(fov, axes).items()}


def read_array(path: str | Path, variable: str | None = None, *, usual: Sequence[str] = ()) -> Any:
    """A NumPy array or sparse matrix. Among several, one with a `usual` name is chosen."""
    return read_image(path, variable, usual=usual)[0]


def read_image(
    path: str | Path, variable: str | None = None, *, usual: Sequence[str] = ()
) -> tuple[Any, dict[str, float]]:
    """An array, and the millimetres along x, y and z where the file (NIfTI) has them."""
    array, contents = read_with_contents(path, variable, usual=usual)
    return array, dict(contents.voxel_size)


def read_with_contents(
    source: str | Path, variable: str | None = None, *, usual: Sequence[str] = ()
) -> tuple[Any, Contents]:
    """One array of FILE or FILE:VARIABLE, and all else that the file says."""
    path, variable = _file_and_variable(source, variable)
    with blaming(path):
        contents = open_contents(Path(path))
        usual = [name.lower() for name in usual]
        advice = f"{path}:VARIABLE, or with --variable where it applies"
        name = variables.choose_array(contents, variable, usual, advice)
        return loaded(contents.arrays[name]), contents


def files_of(source: str | Path) -> list[Path]:
    """Every file that reading FILE or FILE:VARIABLE could open."""
    return files_opened(Path(split_variable(source)[0]))
