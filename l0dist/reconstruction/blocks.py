"""Independent blocks through a work directory: each task reads its chunks and writes its own."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from l0dist.cluster.tasks import Tasks
from l0dist.errors import InputError
from l0dist.formats.raw import SLAB_BYTES
from l0dist.mri.coils.calibration import Calibration, calibrate, choose_blocks
from l0dist.mri.imaging import reconstruct_block
from l0dist.mri.partition import Partition, energy
from l0dist.mri.sampling import Sampling
from l0dist.mri.scan import Scan
from l0dist.mri.settings import Settings
from l0dist.reconstruction.ingest import Staged, declare, ingest
from l0dist.reconstruction.planner import Plan
from l0dist.reconstruction.result import Ending, Solved
from l0dist.reconstruction.work import VERSION, Lease
from l0dist.solvers.driver import Hooks, Progress
from l0dist.solvers.result import Status
from l0dist.store.layout import StoredArray, commit, committed_kind, create_array, read_marker
from l0dist.store.locations import DamagedStoreError, children, join, read_json, remove, write_json


@dataclass(frozen=True)
class _Assignment:
    """What a task needs, besides the numbers of its blocks."""

    staged: Staged
    image: StoredArray
    folder: str
    settings: Settings
    hooks: Hooks
    checkpointed: bool

    def energies(self, numbers: Sequence[int]) -> list[float]:
        self.hooks.raise_if_cancelled()
        return [energy(kspace) for kspace, _ in self.staged.samples(numbers)]

    def calibrate(self, covariance: np.ndarray | None, numbers: Sequence[int]) -> Calibration:
        self.hooks.raise_if_cancelled()
        return calibrate(self.staged.blocks(numbers), self.settings, covariance)

    def finished(self, numbers: Sequence[int]) -> dict[int, Ending]:
        """Those of these blocks that have been written, and are still intact."""
        endings = {}
        for number in numbers:
            try:
                if saved := read_json(join(self.folder, "finished", number)):
                    self.image[self.staged.geometry.image_region(number)]
                    endings[number] = Ending(Status(saved[0]), *saved[1:])
            except DamagedStoreError:
                continue
        return endings

    def solve(self, calibration: Calibration, numbers: Sequence[int]) -> dict[int, Ending]:
        geometry = self.staged.geometry
        endings = self.finished(numbers)  # By a worker that has since died.
        remaining = [number for number in numbers if number not in endings]
        for number, block in zip(remaining, self.staged.blocks(remaining), strict=True):
            self.hooks.raise_if_cancelled()
            solved = reconstruct_block(block, calibration, self.settings, self._hooks(number))
            self.image[geometry.image_region(number)] = geometry.cropped(solved.image)
            history = solved.history if geometry.count == 1 else []
            endings[number] = Ending(solved.status, solved.iterations, history)
            write_json(join(self.folder, "finished", number), endings[number])
            if self.checkpointed:
                remove(join(self.folder, "checkpoints", number))
        return endings

    def _hooks(self, number: int) -> Hooks:
        hooks = self.hooks if self.staged.geometry.count == 1 else Hooks(None, self.hooks.cancelled)
        if not self.checkpointed:
            return hooks
        from l0dist.store.checkpoints import ZarrCheckpoints

        identity = f"{self.folder.rpartition('/')[2]} block {number}"
        checkpoints = ZarrCheckpoints(join(self.folder, "checkpoints", number), identity)
        return replace(hooks, checkpoints=checkpoints)


class BlockRun:
    """One attempt at a scan's blocks, which carries on from what `folder` already holds."""

    def __init__(
        self,
        scan: Scan,
        sampling: Sampling | None,
        settings: Settings,
        plan: Plan,
        folder: str,
        tasks: Tasks,
        lease: Lease,
    ) -> None:
        self._scan, self._sampling, self._geometry = scan, sampling, plan.geometry
        self._tasks, self._lease, self._folder = tasks, lease, folder
        self._input = join(folder, "input")
        self._told: Progress | None = None
        self._work = _Assignment(
            declare(scan, plan.geometry, sampling, self._input),
            _declare_image(plan.geometry, join(folder, "image")),
            folder,
            settings,
            tasks.hooks if tasks.client is None else lease.task_hooks(),
            plan.checkpointed,
        )

    def run(self) -> Solved:
        try:
            return self._attempt()
        except DamagedStoreError as error:
            if self._folder not in str(error):
                raise
        remove(join(self._input, "zarr.json"))  # A power cut, say. Our copy can be made again.
        return self._attempt()

    def _attempt(self) -> Solved:
        count, work, tasks = self._geometry.count, self._work, self._tasks
        if committed_kind(self._input) is None:
            commit(self._input, "work", VERSION, {"calibration": self._prepare().to_json()})
        calibration = Calibration.from_json(
            read_marker(self._input, "work", VERSION)["calibration"]
        )

        endings: dict[int, Ending] = {}
        written = sorted(map(int, filter(str.isdigit, children(join(self._folder, "finished")))))
        for _, found in tasks.each("checking", work.finished, self._runs(written, even=True)):
            endings |= found
        resumed = len(endings)

        runs = self._runs([number for number in range(count) if number not in endings])
        relay = self._relay_progress if count == 1 else None
        tasks.hooks.report(Progress("blocks", resumed, count, {}))
        for _, found in tasks.each("blocks", partial(work.solve, calibration), runs, relay):
            endings |= found
            tasks.hooks.report(Progress("blocks", len(endings), count, {}))
        return Solved(work.image, [endings[n] for n in range(count)], calibration, resumed)

    def _prepare(self) -> Calibration:
        work, tasks = self._work, self._tasks
        energies = ingest(self._scan, work.staged, self._sampling, tasks, work.hooks)
        if energies is None:
            energies = np.zeros(self._geometry.count)
            runs = self._runs(range(self._geometry.count), even=True)
            for numbers, found in tasks.each("measuring", work.energies, runs):
                energies[numbers] = found
        calibrating = partial(work.calibrate, self._scan.noise_covariance)
        try:
            [(_, calibration)] = tasks.stage("calibrating", calibrating, [choose_blocks(energies)])
        except InputError:
            remove(self._folder)  # No later attempt could use it.
            raise
        return calibration

    def _runs(self, numbers: Sequence[int], even: bool = False) -> list[list[int]]:
        """Blocks in runs that share their chunks, and shrink so that all workers end together."""
        planes, threads = self._work.staged.planes, self._tasks.threads
        if even:
            size = math.ceil(len(numbers) / (4 * threads))
            return [list(numbers[at : at + size]) for at in range(0, len(numbers), size or 1)]
        volume, group = self._geometry.count, math.ceil(self._geometry.count / 48)
        if planes:
            volume, group = planes.samples.shape[1], planes.samples.chunks[1]
        groups = itertools.groupby(numbers, lambda n: (n // volume, n % volume // group))
        return list(_tapered((list(members) for _, members in groups), len(numbers), threads))

    def _relay_progress(self) -> None:
        if (told := self._lease.last_told()) and told != self._told:
            self._told = told
            self._tasks.hooks.report(told)


def _tapered(groups: Iterator[list[int]], remaining: int, threads: int) -> Iterator[list[int]]:
    for group in groups:
        while group:
            size = max(1, remaining // (4 * threads))
            run, group = group[:size], group[size:]
            remaining -= len(run)
            yield run


def _declare_image(geometry: Partition, location: str) -> StoredArray:
    chunks: dict[str, int] = geometry.image_sizes | dict.fromkeys(geometry.block_counts, 1)
    if (
        geometry.readout
    ):  # A file is written in slabs, which should not each read every plane whole.
        volume = geometry.block_counts[geometry.readout] * math.prod(chunks.values())
        slowest = max(geometry.grid)
        chunks[slowest] = max(1, SLAB_BYTES * chunks[slowest] // (8 * volume))
    return create_array(location, geometry.image_shape, np.complex64, list(chunks.values()))
