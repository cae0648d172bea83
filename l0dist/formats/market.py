"""Matrix Market files, which SciPy reads once they are tidied and checked."""

import io
from pathlib import Path

import numpy as np
import scipy.io

from l0dist.errors import InputError
from l0dist.formats.contents import Contents, check_memory, checked_sparse, printable
from l0dist.formats.encoding import decode

_VALUES_PER_ENTRY = {"real": 1, "double": 1, "integer": 1, "complex": 2, "pattern": 0}


def open_market(path: Path) -> Contents:
    check_memory("a Matrix Market file", 8 * path.stat().st_size)
    banner, *rest = decode(path.read_bytes()).strip().lower().split("\n")
    words = banner.split()[:5]
    if len(words) != 5 or words[3] not in _VALUES_PER_ENTRY:
        raise InputError(f"{printable(banner, 80)!r} is not a Matrix Market banner")
    _, _, layout, field, symmetry = words
    lines = [tidy for line in rest if (tidy := " ".join(line.partition("%")[0].split()))]
    sizes = lines[0].split() if lines else []
    if len(sizes) != (3 if layout == "coordinate" else 2) or not all(map(str.isdecimal, sizes)):
        raise InputError("the line after the Matrix Market banner does not hold the sizes")
    rows, columns, *entries = map(int, sizes)
    if symmetry != "general" and rows != columns:
        raise InputError(f"a {printable(symmetry, 20)} matrix cannot be {rows} × {columns}")
    triangle = rows * (rows - 1 if symmetry == "skew-symmetric" else rows + 1) // 2
    count = entries[0] if entries else rows * columns if symmetry == "general" else triangle
    if count != len(lines) - 1 or 0 in (rows, columns):
        raise InputError(
            f"it declares the size {rows} × {columns} with {count:,} entries but holds "
            f"{len(lines) - 1:,}; it may be truncated"
        )
    # Fortran writes exponents with a D. SciPy would read "1,5" or "1d3" as 1, in silence.
    body = "\n".join(lines[1:]).replace("d", "e").replace("\u2212", "-")
    _check_numbers(body, _VALUES_PER_ENTRY[field] + 2 * len(entries))
    field = "real" if field == "integer" else field
    body = body.replace("\n+", "\n").replace(" +", " ").removeprefix("+")
    text = f"%%MatrixMarket matrix {layout} {field} {symmetry}\n{lines[0]}\n{body}\n"
    matrix = scipy.io.mmread(io.BytesIO(text.encode()))
    if hasattr(matrix, "tocsr"):
        matrix = checked_sparse(matrix, path.stat().st_size).tocsr()
    return Contents("Matrix Market", {"": matrix}, instead="a Matrix Market matrix")


def _check_numbers(body: str, width: int) -> None:
    try:
        found = np.loadtxt(io.StringIO(body), comments=None, ndmin=2).shape[1] if body else width
    except ValueError as error:
        cause = printable(str(error).partition(";")[0])
        raise InputError(f"an entry is malformed: {cause}") from error
    if found != width:
        raise InputError(f"each entry should have {width} numbers, not {found}")
