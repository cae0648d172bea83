"""Printing what became of many scans or jobs: a table, and each note once."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence

from l0dist.cli.notes import inert, note_line
from l0dist.cli.progress import say

_MOST_NAMED = 5


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Aligned columns. None is left blank."""
    cells = [["" if cell is None else inert(str(cell)) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def tally(outcomes: Iterable[str]) -> str:
    return ", ".join(f"{count} {outcome}" for outcome, count in Counter(outcomes).items())


def say_shared_notes(notes: Sequence[tuple[str, Sequence[str]]]) -> None:
    """From each name with its notes: each note once, with the names of those that have it."""
    holders = defaultdict(list)
    for name, own in notes:
        for note in dict.fromkeys(own):
            holders[note].append(name)
    for note, names in holders.items():
        about = ", ".join(names[:_MOST_NAMED])
        if len(names) > _MOST_NAMED:
            about += f" and {len(names) - _MOST_NAMED} more"
        say(note_line(f"{note} [{'every scan' if len(names) == len(notes) > 1 else about}]"))
