"""How users name what is to be read: FILE, FILE:VARIABLE, or an order of spokes."""

import os
from enum import StrEnum
from pathlib import Path
from typing import Any

#: The arguments of `l0dist.read` that may name a further file, and the rest.
FILE_OPTIONS = ("mask", "maps", "trajectory", "calibration")
VALUE_OPTIONS = ("axes", "variable", "fov", "shots_per_frame")


class SpokeOrder(StrEnum):
    """A trajectory that is given by its name."""

    RADIAL = "radial"
    GOLDEN_ANGLE = "golden-angle"


def exists(name: str) -> bool:
    """Whether there is such a file, or a BART pair with this stem."""
    return any(os.path.lexists(f"{name}{ending}") for ending in ("", ".cfl", ".hdr"))


def spoke_order(source: Any) -> SpokeOrder | None:
    """The order that `source` names, unless a file has that name."""
    if isinstance(source, SpokeOrder):
        return source
    named = isinstance(source, str | Path) and str(source) in tuple(SpokeOrder)
    return SpokeOrder(str(source)) if named and not exists(str(source)) else None


def split_variable(source: str | os.PathLike[str]) -> tuple[str, str | None]:
    """The file and the variable of FILE:VARIABLE. A file whose own name has a colon comes first."""
    text = os.path.expanduser(source)  # noqa: PTH111 - Path would turn s3:// into s3:/
    if "://" in text:
        store, mark, variable = text.rpartition(".zarr:")
        whole = not (mark and variable) or variable.rstrip("/").endswith(".zarr")
        return (text, None) if whole else (f"{store}.zarr", variable)
    file = text
    while ":" in file and not exists(file):
        file = file.rpartition(":")[0]
    variable = text[len(file) + 1 :]
    # ".." would make the whole name, taken as a path, lead somewhere else than the file.
    usable = file and variable and ".." not in variable.split("/") and exists(file)
    return (file, variable) if usable else (text, None)
