"""Reading scans and arrays from files of any known format."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from l0dist.formats import cfl
from l0dist.formats.contents import Contents, blaming, loaded, loaded_if_small
from l0dist.formats.infer import variables
from l0dist.formats.infer.assembly import assemble
from l0dist.formats.infer.companions import fit_maps, fit_mask
from l0dist.formats.infer.trajectory import coordinates
from l0dist.formats.options import Axes, ReadOptions
from l0dist.formats.registry import files_opened, open_contents, open_file
from l0dist.mri.scan import Scan


def read_scan(
    path: str | Path,
    *,
    axes: Axes = None,
    variable: str | None = None,
    mask: Any = None,
    maps: Any = None,
    trajectory: Any = None,
) -> Scan:
    """Read a scan. `mask`, `maps` and `trajectory` are each a file or an array."""
    options = ReadOptions(axes, variable, read_trajectory(trajectory))
    with blaming(path):
        found = open_file(Path(path), options)
        scan = found if isinstance(found, Scan) else assemble(found, options)
    return with_companions(scan, mask, maps)


def read_trajectory(source: Any) -> np.ndarray | None:
    if source is None:
        return None
    with blaming(_label(source, "trajectory")):
        array, contents = _companion(source, variables.TRAJECTORY)
        return coordinates(array, contents.column_major)


def with_companions(scan: Scan, mask: Any, maps: Any) -> Scan:
    """The scan with a mask and coil maps, each from a file or an array, where given."""
    if mask is not None:
        with blaming(_label(mask, "mask")):
            array, contents = _companion(mask, variables.MASK)
            masked = replace(scan, mask=fit_mask(array, scan, contents.kind == cfl.KIND))
            # What the file says was never measured stays so.
            scan = masked if scan.mask is None else replace(scan, mask=masked.mask & scan.mask)
    if maps is not None:
        with blaming(_label(maps, "maps")):
            array, contents = _companion(maps, variables.MAPS)
            scan = replace(scan, maps=fit_maps(array, scan, contents.kind == cfl.KIND))
    if mask is None and maps is None:
        return scan
    given = [flag for flag, value in (("--mask", mask), ("--maps", maps)) if value is not None]
    unused = tuple(f"{flag} names this file" for flag in given)
    return replace(scan, notes=tuple(note for note in scan.notes if not note.endswith(unused)))


def _companion(source: Any, usual: Sequence[str]) -> tuple[Any, Contents]:
    if not isinstance(source, str | Path):
        return source if hasattr(source, "shape") else np.asarray(source), Contents("array", {})
    contents = open_contents(Path(source))
    return loaded_if_small(contents.arrays[variables.choose_array(contents, None, usual)]), contents


def _label(source: Any, role: str) -> str | Path:
    return source if isinstance(source, str | Path) else role


def read_array(path: str | Path, variable: str | None = None, *, usual: Sequence[str] = ()) -> Any:
    """A NumPy array or sparse matrix. Among several, one with a `usual` name is chosen."""
    return read_image(path, variable, usual=usual)[0]


def read_image(
    path: str | Path, variable: str | None = None, *, usual: Sequence[str] = ()
) -> tuple[Any, dict[str, float]]:
    """An array, and the millimetres along x, y and z where the file (NIfTI) has them."""
    with blaming(path):
        contents = open_contents(Path(path))
        name = variables.choose_array(contents, variable, [name.lower() for name in usual])
        return loaded(contents.arrays[name]), dict(contents.voxel_size)


def files_of(path: str | Path) -> list[Path]:
    """Every file that reading `path` could open."""
    return files_opened(Path(path))
