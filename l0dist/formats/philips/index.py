"""The .list file: a few settings, and a line for each coil of each readout."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from l0dist.errors import InputError

KINDS = ("STD", "NOI", "REJ", "PHX", "FRX", "NAV", "DNA")
_COLUMNS = "mix dyn card echo loca chan extr1 extr2 ky kz - aver sign - - - - - size offset"
_KEPT = {name: column for column, name in enumerate(_COLUMNS.split(), 1) if name != "-"}
VECTOR = np.dtype([(name, "i8" if name == "offset" else "i4") for name in ("kind", *_KEPT)])
_SETTING = re.compile(rb"\.\s+(\d{1,5})\s+(\d{1,5})\s+(\d{1,5})\s+([^:]*):(.*)")
_LONGEST_LINE = 4096


def pair(path: Path) -> tuple[Path, Path]:
    """The .data and .list files, given either of them or their common stem."""
    endings = (".data", ".list")
    stem = path.with_suffix("") if path.suffix.lower() in endings else path
    found = []
    for ending in endings:
        spellings = [Path(f"{stem}{ending}"), Path(f"{stem}{ending.upper()}")]
        named = [path] if path.suffix.lower() == ending else []
        found.append([*named, *filter(Path.is_file, spellings), spellings[0]][0])
    return found[0], found[1]


def is_export(path: Path, start: bytes = b"") -> bool:
    """Whether the .list of this name is Philips'. Other programs use both endings too."""
    index = pair(path)[1]
    if not index.is_file() or (path.is_file() and path not in pair(path)):
        return False
    with index.open("rb") as file:
        start = file.read(2**16)
    return bool(re.search(rb"DATA DESCRIPTION FILE|kx_range|\n +(STD|NOI) +\d", start))


@dataclass(frozen=True)
class Index:
    #: By name, and then by (mix, echo, location).
    settings: dict[str, dict[tuple[int, ...], tuple[float, ...]]]
    vectors: np.ndarray

    def numbers(self, name: str, *image: int) -> tuple[float, ...]:
        """A setting of the image at (mix, echo, location), or else the nearest that is stated."""
        stated = self.settings.get(name, {})
        keys = ((*image[:kept], 0, 0, 0)[:3] for kept in (3, 2, 1))
        return next((stated[key] for key in keys if key in stated), next(iter(stated.values()), ()))

    def number(self, name: str, default: float, lowest: float, highest: float) -> float:
        value = (*self.numbers(name), default)[0]
        if value != default and not lowest <= value <= highest:
            raise InputError(f"its .list declares the impossible {name} {value:g}")
        return value


def read_index(path: Path) -> Index:
    """Errors give a line's number and never its text, which may name the patient."""
    settings: dict[str, dict[tuple[int, ...], tuple[float, ...]]] = {}
    parts, waiting, unfinished = [], [], False
    for number, line in _lines(path):
        if line.startswith(b"#"):
            if b"OF DATA VECTOR INDEX" in line:
                unfinished = b"START" in line
            elif re.match(rb"# *typ .* kx ", line):
                raise InputError("it holds spectroscopy, not an image's k-space")
        elif not line.startswith(b"."):
            waiting.append((number, line))
            if len(waiting) == 4096:
                parts.append(_vectors(waiting))
                waiting = []
        elif found := _SETTING.fullmatch(line):
            name, key = found[4].strip().decode("latin1"), tuple(map(int, found.groups()[:3]))
            if re.search("_range|_factor|-resolution|SENSE factor|encoding_dimensions", name):
                settings.setdefault(name, {})[key] = _numbers(found[5], number, "_range" in name)
        else:
            raise _damaged(number)
    if unfinished:
        raise InputError("its .list is truncated: the index of readouts does not end")
    if not (parts or waiting):
        raise InputError("its .list is truncated or empty: it names no readouts")
    return Index(settings, np.concatenate([*parts, _vectors(waiting)]))


def _lines(path: Path) -> Iterator[tuple[int, bytes]]:
    with path.open("rb") as file:
        for number, line in enumerate(iter(lambda: file.readline(_LONGEST_LINE), b""), 1):
            if len(line) == _LONGEST_LINE:
                raise _damaged(number)
            if line := line.removeprefix(b"\xef\xbb\xbf").strip():
                yield number, line


def _numbers(text: bytes, line: int, two: bool) -> tuple[float, ...]:
    try:
        values = tuple(map(float, text.split()))
    except ValueError:
        raise _damaged(line) from None
    if len(values) != 1 + two or not all(abs(value) < 2**15 for value in values):
        raise _damaged(line)
    return values


def _vectors(lines: list[tuple[int, bytes]]) -> np.ndarray:
    vectors = np.empty(len(lines), VECTOR)
    for row, (number, line) in enumerate(lines):
        words = line.split()
        try:
            if len(words) != 21 or not words[0].isalpha():
                raise ValueError
            kind = KINDS.index(words[0].decode())
            vectors[row] = (kind, *(int(words[column]) for column in _KEPT.values()))
        except (ValueError, OverflowError):
            raise _damaged(number) from None
    return vectors


def _damaged(line: int) -> InputError:
    return InputError(f"its .list is damaged or truncated at line {line}")
