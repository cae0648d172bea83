"""BART's pairs: sizes in a text .hdr, and column-major complex64 in a .cfl."""

import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from l0dist.errors import InputError
from l0dist.formats.atomic import atomic_path
from l0dist.formats.contents import Contents, printable
from l0dist.formats.encoding import decode
from l0dist.formats.lazy import long_axes, rearranged
from l0dist.formats.raw import RawArray, write_raw
from l0dist.mri.scan import SPATIAL_AXES, TRAJECTORY_AXES

KIND = "BART"
#: BART's sixteen dimensions, in order.
AXES = (
    *("x", "y", "z", "coil", "map", "echo", "coefficient", "coefficient2"),
    *("iteration", "shift", "time", "time2", "level", "slice", "average", "batch"),
)
#: The dimensions for axes that BART calls something else, and for those that it has no name for.
_LIKE = {"contrast": (5,)} | dict.fromkeys(("frame", "dynamic", "phase", "repetition"), (10, 11))
_SPARE = (15, 14, 12, 9, 8, 7, 6)
_LONGEST_HEADER = 2**20


def pair(path: Path) -> tuple[Path, Path]:
    """The data and header files, given either of them or their common stem."""
    stem = path.with_suffix("") if path.suffix.lower() in (".cfl", ".hdr") else path

    def part(ending: str) -> Path:
        if path.suffix.lower() == ending:
            return path
        lower, upper = Path(f"{stem}{ending}"), Path(f"{stem}{ending.upper()}")
        return upper if path.suffix.isupper() and upper.exists() else lower

    return part(".cfl"), part(".hdr")


def open_cfl(path: Path) -> Contents:
    data, header = pair(path)
    for part in (data, header):
        if not part.is_file():
            raise InputError(f"no such file: {part.name} (BART needs both the .cfl and the .hdr)")
    with header.open("rb") as file:
        shape = parse_header(file.read(_LONGEST_HEADER), header.name)
    needed, found = 8 * math.prod(shape), data.stat().st_size
    if needed != found:
        raise InputError(
            f"the size of {data.name}, {found:,} bytes, does not match its header {header.name}, "
            f"which declares {' × '.join(map(str, shape))} ({needed:,} bytes)"
        )
    return Contents(KIND, {"": RawArray(data, shape, "<c8", fortran=True)}, column_major=True)


def parse_header(content: bytes, name: str) -> tuple[int, ...]:
    """The sizes, up to the last one above 1."""
    lines = [line.strip() for line in decode(content).split("\n") if line.strip()]
    titles = [line[1:].strip().lower() if line[0] == "#" else None for line in lines]
    if "data" in titles or "multidimensions" in titles:
        raise InputError(f"the header {name} lists several arrays, or data in another file")
    # BART's own MATLAB and Python readers take the first line of numbers, whatever its title.
    start = titles.index("dimensions") if "dimensions" in titles else 0
    sizes = next((line for line in lines[start:] if line[0] != "#"), None)
    if sizes is None:
        raise InputError(f"the header {name} is empty or has no sizes under '# Dimensions'")
    words = sizes.split()
    if not all(word.isascii() and word.isdigit() and len(word) < 19 for word in words):
        raise InputError(f"the header {name} has {printable(sizes, 60)!r} where sizes should be")
    shape = [int(word) for word in words]
    rank = max(long_axes(shape), default=0) + 1
    if 0 in shape or rank > len(AXES):
        raise InputError(f"the header {name} declares the impossible size {printable(sizes, 80)}")
    return tuple(shape[:rank])


def write_cfl(
    path: Path, image: Any, axes: Sequence[str], scan_axes: Sequence[str], overwrite: bool
) -> None:
    image = rearranged(image, _layout(axes, image.shape, scan_axes))
    if len(image.shape) > len(AXES):
        raise InputError(f"a .cfl holds at most {len(AXES)} axes")
    data, header = pair(path)
    # The .cfl appears last, so that it never stands beside another array's header.
    with atomic_path(data, overwrite) as new_data, atomic_path(header, overwrite) as new_header:
        with new_data.open("wb") as file:
            write_raw(file, image, "<c8", fortran=True)
            file.flush()
            os.fsync(file.fileno())  # A full disk must show before the old pair is touched.
        new_header.write_text(f"# Dimensions\n{' '.join(map(str, image.shape))}\n")
        if overwrite:
            data.unlink(missing_ok=True)


def _layout(
    axes: Sequence[str], shape: Sequence[int], scan_axes: Sequence[str]
) -> list[int | None]:
    """Where the image's axes go: as in the scan if that suits BART, and otherwise by name."""
    names = list(scan_axes if set(axes) == set(scan_axes) - {"coil"} else axes)
    long = [axes[axis] for axis in long_axes(shape)]
    in_place = all(
        names.index(name) < 3 if name in SPATIAL_AXES else AXES[names.index(name) :][:1] == (name,)
        for name in long
    )
    # An array that came from no scan is the user's to arrange. Off the grid there is no order.
    if (scan_axes and not in_place) or set(scan_axes) & set(TRAJECTORY_AXES):
        names = _by_name([name for name in axes if name in AXES or name in long])
    return [list(axes).index(name) if name in axes else None for name in names]


def _by_name(axes: Sequence[str]) -> list[str]:
    """For each of BART's dimensions up to the last one used, the axis that goes there."""
    placed = {AXES.index(name): name for name in axes if name in AXES}
    for name in sorted((name for name in axes if name not in AXES), key=lambda n: n not in _LIKE):
        free = (at for at in (*_LIKE.get(name, ()), *_SPARE) if at not in placed)
        placed[next(free, len(AXES))] = name
    return [placed.get(at, "") for at in range(max([3, *placed]) + 1)]
