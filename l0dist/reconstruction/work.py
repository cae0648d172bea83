"""The work directory: what lets a run resume, and how its tasks hear that it is over.

A run keeps everything in a folder named after its data and settings, and writes there only what
any other such run would write too, so a late writer from an earlier attempt does no harm.
"""

import hashlib
import json
import re
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from typing import Any

from l0dist.errors import CancelledError, InputError, RunError
from l0dist.solvers.driver import Hooks, Progress
from l0dist.store.identity import SALT
from l0dist.store.locations import children, join, read_json, remove, write_json

#: Part of a folder's name: work in another layout is done again, never misread.
VERSION = 1
_LOOK_SECONDS = 0.5


def run_folder(directory: str, *identity: Any) -> str:
    """The folder for the run with this identity, in JSON. Those of any other are removed."""
    identity = VERSION, SALT, *identity
    digest = hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()
    name = f"run-{digest[:32]}"
    for other in _entries(directory, "run"):
        if other != name:
            remove(join(directory, other))
    write_json(join(directory, name, "identity"), identity)
    return join(directory, name)


def holds_work(directory: str) -> bool:
    return bool(_entries(directory, "run"))


def _entries(directory: str, kind: str) -> list[str]:
    return [name for name in children(directory) if re.fullmatch(kind + "-[0-9a-f]{32}", name)]


@dataclass
class Lease:
    """A folder that exists while its run is wanted. Dask itself cannot stop a running task."""

    location: str
    _looked: float = 0.0
    _told: float = 0.0

    def is_held(self) -> bool:
        return read_json(join(self.location, "held")) is not None

    def has_lapsed(self) -> bool:
        if 0 <= time.time() - self._looked < _LOOK_SECONDS:
            return False
        self._looked = time.time()
        return not self.is_held()

    def tell(self, progress: Progress) -> None:
        if abs(time.time() - self._told) >= _LOOK_SECONDS and self.is_held():
            self._told = time.time()
            write_json(join(self.location, "progress"), asdict(progress))

    def last_told(self) -> Progress | None:
        told = read_json(join(self.location, "progress"))
        return Progress(**told) if told else None

    def task_hooks(self) -> Hooks:
        """Hooks that can be sent to a worker."""
        return Hooks(on_progress=self.tell, cancelled=self.has_lapsed)


@contextmanager
def leased(directory: str, hooks: Hooks) -> Iterator[Lease]:
    """Take a work directory over from any earlier run, whose tasks then stop."""
    for earlier in _entries(directory, "lease"):
        remove(join(directory, earlier))
    lease = Lease(join(directory, f"lease-{uuid.uuid4().hex}"))
    try:
        write_json(join(lease.location, "held"), True)
        yield lease
    except CancelledError as error:
        hooks.raise_if_cancelled()
        if lease.is_held():
            raise InputError(
                f"the workers cannot see {directory}: the work directory must be on a file system "
                "that they share with this process, or on S3"
            ) from error
        raise RunError(f"{directory} was removed, or taken over by another run") from error
    finally:
        remove(lease.location)
