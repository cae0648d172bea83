"""What a job shows of its input before it has run: a name, the file, and the reader's notes."""

import re
from collections.abc import Iterable
from typing import Any

from l0dist.service.jobs.bundle import Bundle
from l0dist.service.models import Files

_MOST_NOTES, _LONGEST_NOTE = 100, 2000


def default_name(files: Files | None) -> str:
    """The file's name without its ending. The file may be on another machine, so it is not seen."""
    if files is None:
        return ""
    parts = re.fullmatch(r"(.+\.[A-Za-z]\w*):/?(.+)", files.path)
    file, variable = parts.groups() if parts else (files.path, "")
    stem = re.sub(r"(?<=.)\.[A-Za-z]\w*(\.gz)?$", "", file.rstrip("/").rpartition("/")[2])
    return (f"{stem}-{variable.replace('/', '-')}" if variable else stem)[:200]


def origin_of(bundle: Bundle) -> Files | None:
    """The file that an uploaded scan says it was read from."""
    source = _facts(bundle).get("source")
    return Files.model_validate({"path": _text(source)}) if source else None


def notes_of(bundle: Bundle) -> tuple[str, ...]:
    return listable(_facts(bundle).get("notes", ()))


def listable(notes: Iterable[object]) -> tuple[str, ...]:
    """Notes that a list of many jobs can carry, whatever an upload has put in them."""
    return tuple(map(_text, notes))[:_MOST_NOTES]


def _facts(bundle: Bundle) -> dict[str, Any]:
    return bundle.content.get("scan") or {}


def _text(value: object) -> str:
    return str(value)[:_LONGEST_NOTE].encode(errors="replace").decode()
