"""A result's files as one tar stream, made and unpacked without holding any of them whole."""

import shutil
import tarfile
from collections.abc import Iterator, Sequence
from pathlib import Path, PurePosixPath

from l0dist.errors import RunError

_PIECE_BYTES = 2**20


class Archive:
    def __init__(self, folder: Path, paths: Sequence[Path]) -> None:
        self._members = []
        for path in (file for top in paths for file in (top, *top.rglob("*")) if file.is_file()):
            member = tarfile.TarInfo(path.relative_to(folder).as_posix())
            member.size = path.stat().st_size
            self._members.append((path, member.tobuf(), -member.size % tarfile.BLOCKSIZE))
        #: Declared to the client, so that it notices a transfer that is cut short.
        self.size = 2 * tarfile.BLOCKSIZE + sum(
            len(header) + path.stat().st_size + padding for path, header, padding in self._members
        )

    def __iter__(self) -> Iterator[bytes]:
        pending = bytearray()
        for path, header, padding in self._members:
            pending += header
            with path.open("rb") as file:
                while piece := file.read(_PIECE_BYTES):
                    pending += piece
                    if len(pending) >= _PIECE_BYTES:
                        yield bytes(pending)
                        pending.clear()
            pending += bytes(padding)
        yield bytes(pending + bytes(2 * tarfile.BLOCKSIZE))


def unpack(archive: Path, folder: Path) -> None:
    with tarfile.open(archive, "r:") as opened:
        for member in opened:
            name, source = PurePosixPath(member.name), opened.extractfile(member)
            if not (member.isfile() and source) or name.is_absolute() or ".." in name.parts:
                raise RunError(f"the service sent {member.name!r}, which is no part of a result")
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            with (folder / name).open("wb") as target:
                shutil.copyfileobj(source, target, _PIECE_BYTES)
