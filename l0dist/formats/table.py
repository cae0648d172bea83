"""Tables of numbers as people save them: any usual delimiter, with titles, labels and comments."""

import csv
import re
from pathlib import Path

import numpy as np

from l0dist.errors import InputError
from l0dist.formats.contents import Contents, check_memory, printable
from l0dist.formats.encoding import decode
from l0dist.formats.numerals import is_number, parse_row, uses_decimal_comma

#: A line's number in the file, and its text.
Line = tuple[int, str]

_COMMENT = re.compile(r"(?:#(?!N/A|[A-Z/0]+[!?])|%|//|```).*")
_MISSING = re.compile(r"#.*|n/?a|null|none|[-?]*|[-+]?\.?\d.*", re.IGNORECASE)
_SPACES = " "
_DATE = re.compile(r"\d{1,4}([-/.])\d{1,2}\1\d{1,4}(?:[ T]\d\d?:\d\d.*)?")
#: A line with a longer word, unless it is a value with a remark: "about 1.5", "1.5 volts".
_TITLE = re.compile(
    r"(?![-+]?\d*[.,]\d|about|approx|null|none).*(?:[^\W\d]{4}|\s\w+\s).*", re.IGNORECASE
)
#: How pandas and spreadsheets write an empty cell in a single column.
_EMPTY = '""'


def open_table(path: Path) -> Contents:
    check_memory("a text file", 8 * path.stat().st_size)
    text = decode(path.read_bytes())
    if text.startswith("# Created by Octave"):
        raise InputError("it is in Octave's text format; save it with -v7")
    return Contents("text", {"": parse_table(text)}, instead="a table of numbers")


def parse_table(text: str) -> np.ndarray:
    """A two-dimensional array, or an error that names the line."""
    lines = _content_lines(text)
    empty = [number for number, line in lines if line == _EMPTY]
    lines = [(number, line) for number, line in lines if line != _EMPTY]
    if not lines:
        raise InputError("the file holds no numbers: it is empty but for blanks and comments")
    delimiter = _delimiter([line for _, line in lines[-20:]])
    numbers = [number for number, _ in lines]
    labelled, lines = _without_heading(lines, delimiter)
    heading_end = max(numbers[: -len(lines)], default=0)
    if missing := [number for number in empty if number > heading_end]:
        raise InputError(f"line {missing[0]}, column 1: the cell is empty")
    sample = (cell for _, line in lines if "," in line for cell in _cells(line, delimiter))
    quoted = delimiter != "," or '"' in text
    comma = quoted and "," in text and uses_decimal_comma(sample, text, delimiter == ";")
    rows: list[np.ndarray] = []
    indent = min(_indent(_cells(line, delimiter)) for _, line in lines[:20])
    for number, line in lines:
        cells = _cells(line, delimiter)
        if any(cells[:indent]) or (rows and len(cells) - indent - labelled != len(rows[0])):
            found = len(cells) - indent - labelled
            raise InputError(
                f"line {number} has {found} values, but line {lines[0][0]} has {len(rows[0])}: "
                f"{printable(line, 40)!r}"
            )
        rows.append(parse_row(cells[indent + labelled :], comma, number))
    return np.stack(rows)


def _content_lines(text: str) -> list[Line]:
    lines = []
    for number, line in enumerate(text.split("\n"), 1):
        if _COMMENT.match(line.lstrip(' \t"')):
            continue
        # Brackets and a closing semicolon are left by pasting from Python or MATLAB.
        line = re.sub(r"\s[#%] .*", "", line) if "#" in line or "%" in line else line
        line = line.replace("[", "").replace("]", "").rstrip().rstrip(",;").strip(" \ufeff")
        if line == _EMPTY or line.strip(",;|\"' \t\u00a0"):
            lines.append((number, line))
    return lines


def _delimiter(lines: list[str]) -> str:
    """The first delimiter that makes numbers of the most lines."""
    if _is_one_column_with_decimal_commas(lines):
        return ";"

    def score(delimiter: str) -> int:
        rows = [[cell for cell in _cells(line, delimiter)[:50] if cell] for line in lines]
        return sum(all(map(is_number, row[len(row) > 1 :])) for row in rows)

    present = [mark for mark in ";\t|," if any(mark in line for line in lines[-2:])]
    return max([*present, _SPACES], key=score) if present or " " in lines[-1] else ","


def _is_one_column_with_decimal_commas(lines: list[str]) -> bool:
    numbers = [line for line in lines if not line[0].isalpha()]
    if not all(re.fullmatch(r"[-+\u2212]?\d+(,\d+)?([eE][-+]?\d+)?", line) for line in numbers):
        return False
    # "1,5" could be two whole numbers, but "0,05" and "-0,5" could not, nor a line with no comma.
    return any(re.search(r"^[^,]*$|,0\d|^-0,|,\d{5}|,\d+[eE]", line) for line in numbers)


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == _SPACES:
        if "j" in line or "i" in line:
            line = re.sub(r"(?<=\d) ([-+]) (?=[\d.][^ ]*[ij])", r"\1", line)
        line = line.replace("\t", " ").strip()
    if '"' in line:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split() if delimiter == _SPACES else line.split(delimiter)
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _indent(cells: list[str]) -> int:
    """How many empty columns a spreadsheet left before the table."""
    return next((index for index, cell in enumerate(cells) if cell), 0)


def _without_heading(lines: list[Line], delimiter: str) -> tuple[bool, list[Line]]:
    """Whether the first column labels the rows, and the lines after any title and header."""
    last = _cells(lines[-1][1], delimiter)
    indent = _indent(last)
    values = last[indent:]
    named_rows = len(values) > 1 and _is_word(values[0]) and all(map(is_number, values[1:]))
    named_rows &= not any(
        is_number(cell) for _, line in lines[-2:] for cell in _cells(line, delimiter)[indent:][:1]
    )
    header: list[str] = []
    for start, (_, line) in enumerate(lines):
        cells = _cells(line, delimiter)[indent:]
        titled = (
            len(values) == 1 and start + 1 < len(lines) and _is_title(cells, lines[start + 1][1])
        )
        counts_up = start < 2 and _counts_up(cells, values)
        if _is_data(cells, values, named_rows) and not (titled or counts_up):
            rows = [_cells(text, delimiter)[indent:] for _, text in lines[start : start + 3]]
            if delimiter != _SPACES and 1 < len(cells) == len(values) < len(header):
                raise InputError(f"the column {printable(header[-1], 40)!r} is empty")
            return named_rows or _has_index(header, rows), lines[start:]
        header = cells
    raise InputError(f"it is text with no table of numbers: {printable(lines[0][1], 40)!r}")


def _is_word(cell: str) -> bool:
    return not is_number(cell) and not _MISSING.fullmatch(cell)


def _is_title(cells: list[str], following: str) -> bool:
    """Whether a line above a single column is a title or a date, though it holds a number."""
    text = " ".join(cells)
    if all(map(is_number, cells)):
        return False
    return bool(
        _DATE.fullmatch(text)
        or _TITLE.fullmatch(text)
        or (following.isalpha() and _is_word(following))
    )


def _is_data(cells: list[str], last: list[str], named_rows: bool) -> bool:
    """A damaged first row must count as data, so that it is reported rather than skipped."""
    if len(cells) == len(last) == 1 and re.fullmatch(r"\S{0,8} ?\d+[.,]\d+", cells[0]):
        return True
    numbers = sum(map(is_number, cells[:50]))
    if not any(map(_is_word, cells[:50])):
        units = len(cells) > 1 and set(cells) == {"-"}
        return any(cells) and not units and (numbers > 0 or len(cells) == len(last))
    wide = len(cells) == len(last) and 2 * numbers >= len(cells[:50])
    return wide or (not named_rows and is_number(cells[0]))


def _counts_up(cells: list[str], last: list[str]) -> bool:
    """Whether a row is the header that pandas gives to unnamed columns: [,]0,1,2,..."""
    numbers = cells[1:] if cells[:1] == [""] else cells
    if numbers != [str(number) for number in range(len(numbers))] or len(cells) != len(last):
        return False
    return not cells[0] or (len(cells) > 1 and all("." in cell or "e" in cell for cell in last))


def _has_index(header: list[str], rows: list[list[str]]) -> bool:
    """Whether rows begin with their own numbers, under no name, as pandas and R write them."""
    width = len(rows[0])
    unnamed = len(header) == width and header[0].lower() in ("", "index", "unnamed: 0")
    firsts = [row[0] for row in rows if row]
    counted = any(firsts == [str(start + i) for i in range(len(rows))] for start in (0, 1))
    return width > 1 and (unnamed or (counted and len(header) == width - 1 > 1))
