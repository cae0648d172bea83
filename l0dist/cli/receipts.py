"""Receipts, by which a batch knows that an output is done: whole, and of this scan and settings.

A result store and a record's file say so themselves. For any other output, a hidden folder beside
it holds the record and the output's checksum.
"""

import hashlib
import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from l0dist.errors import InputError
from l0dist.formats import cfl
from l0dist.formats.writing import output_format
from l0dist.mri.scan import Scan, scan_facts
from l0dist.mri.settings import Settings
from l0dist.mri.survey import survey
from l0dist.reconstruction.like import read_record
from l0dist.store.locations import DamagedStoreError, exists, read_json, write_json

VERSION = 1
FOLDER = ".l0dist"

Record = dict[str, Any]


def is_there(output: str) -> bool:
    return exists(output) if _describes_itself(output) else any(map(exists, _parts(output)))


def is_ours(output: str) -> bool:
    """Whether a reconstruction wrote it, and it is still as it was written."""
    with suppress(InputError):
        return is_there(output) and bool(_origin(output))
    return False


def record_if_done(outputs: Sequence[str], scan: Scan, settings: Settings) -> Record | None:
    """The record of these outputs; None if some are yet to be made, and the rest may be made again.

    An output that was made in any other way is refused.
    """
    found = {output: _origin(output) for output in outputs if is_there(output)}
    if not found:
        return None
    facts = scan_facts(scan)
    wanted = {
        "with other settings": {"method": settings.method, "options": settings.options},
        "from other data": {
            "fingerprint": survey(scan).fingerprint,
            "voxel_size": facts["voxel_size"],
            "geometry": facts["geometry"],
        },
    }
    for how, values in json.loads(json.dumps(wanted)).items():
        for output, (record, _) in found.items():
            if any(record.get(key) != value for key, value in values.items()) or record.get(
                "prior"
            ):
                raise _in_the_way(output, f"was made {how}")
    is_done = len(found) == len(outputs) and all(whole for _, whole in found.values())
    return found[outputs[0]][0] if is_done else None


@contextmanager
def receipted(output: str, record: Record) -> Iterator[None]:
    """Around the writing of an output. One that is cut short is then still known to be ours."""
    if _describes_itself(output):
        yield
        return
    receipt = {"version": VERSION, "record": record}
    write_json(_receipt_of(output), receipt | {"sha256": None})
    yield
    write_json(_receipt_of(output), receipt | {"sha256": _checksum(output)})


def _origin(output: str) -> tuple[Record, bool]:
    """The record of an output that is there, and whether its writing was finished."""
    if _describes_itself(output):
        with suppress(InputError):
            if "fingerprint" in (record := read_record(output)):
                return record, True
    else:
        with suppress(DamagedStoreError):
            match read_json(_receipt_of(output)):
                case {"version": int(version)} if version > VERSION:
                    raise _in_the_way(output, "was made by a newer l0dist")
                case {"record": dict(record), "sha256": None}:
                    return record, False
                case {"record": dict(record), "sha256": checksum}:
                    if checksum != _checksum(output):
                        raise _in_the_way(output, "has changed since it was made")
                    return record, True
    raise _in_the_way(output, "exists, and nothing says how it was made")


def _in_the_way(output: str, cause: str) -> InputError:
    return InputError(f"{Path(output).name} {cause}: remove it, or pass --overwrite")


def _describes_itself(output: str) -> bool:
    return output.lower().rstrip("/").endswith((".zarr", ".json"))


def _parts(output: str) -> Sequence[Path]:
    return cfl.pair(Path(output)) if output_format(output) == ".cfl" else [Path(output)]


def _receipt_of(output: str) -> Path:
    first = _parts(output)[0]
    return first.parent / FOLDER / f"{first.name}.json"


def _checksum(output: str) -> str:
    whole = hashlib.sha256()
    for part in _parts(output):
        for path in filter(Path.is_file, sorted(part.iterdir()) if part.is_dir() else [part]):
            with path.open("rb") as file:
                whole.update(hashlib.file_digest(file, "sha256").digest())
    return whole.hexdigest()
