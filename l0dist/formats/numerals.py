"""Numbers as people and their programs spell them."""

import re
from collections.abc import Iterable

import numpy as np

from l0dist.errors import InputError
from l0dist.formats.contents import printable

_GROUPED = {
    mark: re.compile(rf"[-+\u2212]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+(\{point}\d*)?")
    for mark, point in (",.", ".,")
}
_TIDY = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\uff0e": ".", "d": "e", "D": "e"}
    | dict.fromkeys("\u00a0\u202f\u2009'\u2019")
)


def parse_number(cell: str, decimal_comma: bool) -> float | complex:
    """Raises ValueError for anything else."""
    grouping = "." if decimal_comma else ","
    if _GROUPED[grouping].fullmatch(cell):
        cell = cell.replace(grouping, "")
    if grouping in cell or "_" in cell:
        raise ValueError(cell)
    cell = cell.translate(_TIDY).replace(",", ".")
    try:
        return float(cell)
    except ValueError:
        if not re.search(r"[\d.]\*?[ij]m?\)?$", cell):
            raise
    cell = re.sub(r" *([-+]) *", r"\1", cell).replace("+-", "-")
    return complex(re.sub(r"\*?[ij]m?(?=\)?$)", "j", cell))


def is_number(cell: str) -> bool:
    for decimal_comma in (False, True):
        try:
            parse_number(cell, decimal_comma)
        except ValueError:
            continue
        return True
    return False


def uses_decimal_comma(cells: Iterable[str], text: str, likely: bool) -> bool:
    """Whether commas inside cells are decimal points. "1,234" alone does not tell."""
    doubtful = None
    for cell in cells:
        if "," in cell and is_number(cell):
            if not _GROUPED[","].fullmatch(cell):
                return True
            if "." in cell or cell.count(",") > 1:
                return False
            doubtful = cell
    if doubtful is None or re.search(r"\d\.(\d{1,2}|\d{4,})\b", text):
        return False
    if not likely:
        raise InputError(
            f"{doubtful!r} could have a decimal comma or a thousands separator; "
            "save the file with decimal points and no separators"
        )
    return True


def parse_row(cells: list[str], decimal_comma: bool, line: int) -> np.ndarray:
    if not decimal_comma:
        try:
            return np.array(cells, float)
        except ValueError:
            pass  # The slow way knows more spellings, and finds the cell at fault.
    values = []
    for column, cell in enumerate(cells, 1):
        try:
            values.append(parse_number(cell, decimal_comma))
        except ValueError:
            fault = f"{printable(cell, 40)!r} is not a number" if cell else "the cell is empty"
            raise InputError(f"line {line}, column {column}: {fault}") from None
    return np.array(values)
