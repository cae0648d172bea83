"""The work directory: what lets a run resume, and how its tasks hear that it is over.

A run keeps everything in a folder named after its data and settings, and writes there only what
any other such run would write too, so a late writer from an earlier attempt does no harm.
"""

import hashlib
import json
import math
import re
import tempfile
import time
import uuid
import weakref
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass
from typing import Any, Self, TypeVar

import numpy as np

from l0dist.errors import CancelledError, InputError, RunError
from l0dist.mri.coils.calibration import Calibration
from l0dist.mri.settings import Settings
from l0dist.mri.survey import Survey
from l0dist.reconstruction.planner import Plan
from l0dist.reconstruction.record import revision_of
from l0dist.solvers.driver import Hooks, Progress
from l0dist.store.layout import commit, committed_kind, read_marker
from l0dist.store.locations import (
    DamagedStoreError,
    Location,
    absolute,
    children,
    join,
    read_json,
    remove,
    write_json,
)

#: Of the layout. Like the revision it is part of a folder's name, so other work is never misread.
VERSION = 2
_LOOK_SECONDS = 0.5
_EAGER_BYTES = 96 << 20

Outcome = TypeVar("Outcome")


class WorkersCannotSeeError(InputError):
    """The work directory is not shared with the workers."""


class WorkDirectory:
    """One run's hold on a work directory, or on a temporary one if it needs one and has none.

    Entering takes it over from any earlier run, whose tasks then stop.
    """

    def __init__(
        self,
        given: Location | None,
        identity: dict[str, Any],
        revision: int,
        hooks: Hooks,
        is_needed: bool = True,
    ) -> None:
        """`identity` is JSON that tells this run's data and settings from any other's."""
        self._directory = None if given is None else absolute(given)
        self._is_given, self._is_needed, self._hooks = given is not None, is_needed, hooks
        self._identity = identity | {"revision": [VERSION, revision]}
        self._scratch = ExitStack()
        self._told: Progress | None = None
        #: This run's own; None for a run in memory with no work directory.
        self.folder: str | None = None
        self.notes: list[str] = []

    @classmethod
    def of_scan(
        cls, given: Location | None, plan: Plan, survey: Survey, settings: Settings, hooks: Hooks
    ) -> Self:
        partition = plan.partition
        # Nothing tells whether a user's function still does the same, so its work is never reused.
        prior = settings.prior and uuid.uuid4().hex
        identity = {
            "scan": survey.fingerprint,
            "settings": [settings.method, settings.options, prior],
            "blocks": [plan.split, plan.in_memory, partition.joint, partition.window],
        }
        return cls(given, identity, revision_of(settings), hooks, not plan.in_memory)

    def __enter__(self) -> Self:
        if self._is_needed and not self._directory:
            self._directory = tempfile.mkdtemp(prefix="l0dist-")
            self._scratch.callback(remove, self._directory)
        if self._directory:
            for earlier in _entries(self._directory, "lease"):
                remove(join(self._directory, earlier))
            self._lease = Lease(join(self._directory, f"lease-{uuid.uuid4().hex}"))
            write_json(join(self._lease.location, "held"), True)
            self.folder = self._own_folder(self._directory)
        return self

    def _own_folder(self, directory: str) -> str:
        """The folder for this data and these settings. Those of any other are removed."""
        digest = hashlib.sha256(json.dumps(self._identity, sort_keys=True).encode()).hexdigest()
        name = f"run-{digest[:32]}"
        for other in set(_entries(directory, "run")) - {name}:
            if self._is_outdated(join(directory, other)):
                self.notes = ["unfinished work from another revision of l0dist was done again"]
            remove(join(directory, other))
        write_json(join(directory, name, "identity"), self._identity)
        return join(directory, name)

    def _is_outdated(self, folder: str) -> bool:
        try:
            found = read_json(join(folder, "identity")) or self._identity
        except DamagedStoreError:
            return False
        if isinstance(found, list):  # As version 1 wrote it.
            return True
        if found["revision"][0] > VERSION:
            raise InputError(f"{folder} is the work of a newer l0dist: upgrade, or remove it")
        return found["revision"] != self._identity["revision"]

    def __exit__(self, _: Any, error: BaseException | None, __: Any) -> None:
        if not self._directory:
            return
        with self._scratch:
            was_held = isinstance(error, CancelledError) and self._lease.is_held()
            remove(self._lease.location)
        if isinstance(error, CancelledError):  # By the user, or because a task missed its lease.
            self._hooks.raise_if_cancelled()
            if was_held:
                raise WorkersCannotSeeError(
                    f"the workers cannot see {self._directory}: the work directory must be on a "
                    "file system that they share with this process, or on S3"
                ) from error
            raise RunError(
                f"{self._directory} was removed, or taken over by another run"
            ) from error

    def task_hooks(self, client: Any) -> Hooks:
        return self._hooks if client is None else self._lease.task_hooks()

    def relay_progress(self) -> None:
        """Pass on what a task has told its lease."""
        if (told := self._lease.last_told()) and told != self._told:
            self._told = told
            self._hooks.report(told)

    def calibration(self) -> Calibration | None:
        """That of an earlier attempt. It is kept last, so it also marks the input as copied."""
        if not (self.folder and committed_kind(join(self.folder, "input"))):
            return None
        marker = read_marker(join(self.folder, "input"), "work", VERSION)
        return Calibration.from_json(marker["calibration"])

    def keep(self, calibration: Calibration) -> None:
        if self.folder:
            content = {"calibration": calibration.to_json()}
            commit(join(self.folder, "input"), "work", VERSION, content)

    def attempt(self, solve: Callable[[], Outcome]) -> Outcome:
        """Call this, and once more if our copy of the scan proves damaged, as by a power cut."""
        try:
            return solve()
        except DamagedStoreError as error:
            if not self.folder or self.folder not in str(error):
                raise
        remove(join(self.folder, "input", "zarr.json"))
        return solve()

    @contextmanager
    def discarded_if_refused(self) -> Iterator[None]:
        """For a step whose refusal no later attempt would get past."""
        try:
            yield
        except InputError as error:
            if self.folder and not isinstance(error, DamagedStoreError):
                remove(self.folder)
            raise

    def detached(self, image: Any, keep: bool) -> Any:
        """Load a small image, unless it is to be kept in a given directory.

        A large one keeps a temporary directory for as long as it lives.
        """
        small = 8 * math.prod(image.shape) <= _EAGER_BYTES
        if isinstance(image, np.ndarray) or (small and not (keep and self._is_given)):
            return np.asarray(image)
        weakref.finalize(image, self._scratch.pop_all().close)
        return image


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
