"""Notes and warnings on standard error: each once, as one line, wherever it came from."""

import logging
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from l0dist.cli.progress import say
from l0dist.errors import ResultWarning

_WARNING = "warning: "
_said: set[str] = set()


def say_notes(notes: Iterable[str]) -> None:
    """Print those that have not been printed yet."""
    for note in notes:
        if (line := note_line(note)) not in _said:
            _said.add(line)
            say(line)


def note_line(note: str) -> str:
    """One line that begins with "warning: ", as a doubt does, or else with "note: "."""
    line = inert(" ".join(note.split()))
    return line if line.startswith(_WARNING) else f"note: {line}"


def say_warning(text: object) -> None:
    say_notes([_WARNING + str(text).removeprefix(_WARNING)])


def inert(text: str) -> str:
    """Text from a file or another user, with nothing left in it that a terminal would obey."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)


@contextmanager
def warnings_as_notes() -> Iterator[None]:
    """Print Python's warnings, and those in l0dist's log, as notes. None counts as said yet."""

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        say_warning(message)

    _said.clear()
    log, handler = logging.getLogger("l0dist"), _LogHandler(logging.WARNING)
    with warnings.catch_warnings(action="always", category=ResultWarning):
        warnings.showwarning = show
        log.addHandler(handler)
        try:
            yield
        finally:
            log.removeHandler(handler)


class _LogHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say_warning(record.getMessage())
