"""Where finished blocks go: the image, how each block ended, and checkpoints of unfinished ones."""

import itertools
import math
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from l0dist.formats.raw import SLAB_BYTES
from l0dist.mri.block import BlockImage
from l0dist.mri.partition import Partition
from l0dist.mri.pieces import Region
from l0dist.reconstruction.planner import Plan
from l0dist.solvers.result import Status
from l0dist.store.checkpoints import ZarrCheckpoints
from l0dist.store.layout import StoredArray, create_array
from l0dist.store.locations import DamagedStoreError, children, join, read_json, remove, write_json

# A run in memory begins to save its blocks after this long, so that a quick one never loads zarr.
_UNSAVED_SECONDS = 1.5


class Ending(NamedTuple):
    """How one block's solve ended. The history is kept only if it is the scan's one block."""

    status: Status
    iterations: int
    history: list[dict[str, float]]
    choices: dict[str, float]

    @classmethod
    def of(cls, solved: BlockImage, partition: Partition) -> "Ending":
        history = solved.history if partition.count == 1 else []
        return cls(solved.status, solved.iterations, history, solved.choices)


@dataclass(frozen=True)
class StoredOutput:
    """In the work directory. No chunk spans two blocks, so any task may write any block."""

    partition: Partition
    folder: str
    image: StoredArray
    checkpointed: bool

    def marked(self) -> list[int]:
        return _marked(self.folder)

    def finished(self, numbers: Sequence[int]) -> dict[int, Ending]:
        """Those of these blocks that have been written, and are still intact."""
        endings = {}
        for number in numbers:
            try:
                if saved := read_json(join(self.folder, "finished", number)):
                    self._read_through(self.partition.image_region(number))
                    endings[number] = Ending(Status(saved[0]), *saved[1:])
            except DamagedStoreError:
                continue
        return endings

    def _read_through(self, region: Region) -> None:
        """A chunk at a time, since a coupled block may not fit in memory."""
        spans = (
            range(*part.indices(n)[:2], step)
            for part, n, step in zip(region, self.image.shape, self.image.chunks, strict=True)
        )
        for corner in itertools.product(*spans):
            self.image[corner]

    def checkpoints(self, number: int) -> ZarrCheckpoints | None:
        return _checkpoints(self.folder, number) if self.checkpointed else None

    def put(self, number: int, solved: BlockImage) -> Ending:
        if solved.image is not None:  # The workers of a coupled solve have written their own.
            region = self.partition.image_region(number)
            self.image[region] = self.partition.cropped(solved.image, number)
        return self.mark(number, Ending.of(solved, self.partition))

    def mark(self, number: int, ending: Ending) -> Ending:
        write_json(join(self.folder, "finished", number), ending)
        if self.checkpointed:
            remove(checkpoint_folder(self.folder, number))
        return ending


class MemoryOutput:
    """In this process; and also in any work directory, once the run proves slow."""

    def __init__(self, partition: Partition, folder: str | None) -> None:
        self.image = np.empty(partition.image_shape, np.complex64)
        self._partition, self._folder = partition, folder
        self._save_at = time.monotonic() + _UNSAVED_SECONDS
        self._unsaved: dict[int, Ending] = {}
        self._stored = self._open_stored() if self.marked() else None

    def marked(self) -> list[int]:
        return _marked(self._folder) if self._folder else []

    def finished(self, numbers: Sequence[int]) -> dict[int, Ending]:
        if not self._stored:
            return {}
        endings = self._stored.finished(numbers)
        for region in map(self._partition.image_region, endings):
            self.image[region] = self._stored.image[region]
        return endings

    def checkpoints(self, number: int) -> ZarrCheckpoints | None:
        return _checkpoints(self._folder, number) if self._folder else None

    def put(self, number: int, solved: BlockImage) -> Ending:
        region = self._partition.image_region(number)
        self.image[region] = self._partition.cropped(solved.image, number)
        ending = self._unsaved[number] = Ending.of(solved, self._partition)
        all_at_once = len(self._unsaved) == self._partition.count
        if self._folder and time.monotonic() > self._save_at and not all_at_once:
            stored = self._stored = self._stored or self._open_stored()
            for each in list(self._unsaved):
                region = self._partition.image_region(each)
                stored.image[region] = self.image[region]
                stored.mark(each, self._unsaved.pop(each))
        return ending

    def _open_stored(self) -> StoredOutput:
        assert self._folder
        image = declare_image(self._partition, self._folder)
        return StoredOutput(self._partition, self._folder, image, checkpointed=True)


Output = StoredOutput | MemoryOutput


def open_output(plan: Plan, folder: str | None) -> Output:
    if plan.in_memory:
        return MemoryOutput(plan.partition, folder)
    assert folder
    image = declare_image(plan.partition, folder)
    return StoredOutput(plan.partition, folder, image, plan.checkpointed)


def declare_image(partition: Partition, folder: str) -> StoredArray:
    """Its chunks depend on the partition alone, so a run resumes on any number of workers."""
    chunks: dict[Any, int] = partition.image_sizes | dict.fromkeys(partition.block_counts, 1)
    chunks |= {partition.joint: partition.window} if partition.joint else {}
    size, cut = 8 * math.prod(chunks.values()), next(iter(partition.grid))
    if partition.readout:  # A file is written in slabs, which should not each read every plane.
        size, cut = size * partition.block_counts[partition.readout], max(partition.grid)
    chunks[cut] = max(1, SLAB_BYTES * chunks[cut] // size)
    shape = partition.image_shape
    return create_array(join(folder, "image"), shape, np.complex64, list(chunks.values()))


def _marked(folder: str) -> list[int]:
    return sorted(map(int, filter(str.isdigit, children(join(folder, "finished")))))


def checkpoint_folder(folder: str, number: int) -> str:
    return join(folder, "checkpoints", number)


def _checkpoints(folder: str, number: int) -> ZarrCheckpoints:
    return ZarrCheckpoints(checkpoint_folder(folder, number), "")
