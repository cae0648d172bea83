"""One reconstruction, from the check of its input to its image, by the way that is planned."""

import errno
import itertools
import math
import tempfile
import weakref
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from l0dist.cluster.start import Launcher, embedded_cluster
from l0dist.cluster.tasks import Tasks
from l0dist.errors import RunError
from l0dist.mri.coils.calibration import calibrate, choose_blocks
from l0dist.mri.imaging import reconstruct_block
from l0dist.mri.partition import energy, in_memory_blocks
from l0dist.mri.scan import Scan
from l0dist.mri.settings import Settings
from l0dist.mri.survey import Findings, Stretch, conclude, stretches
from l0dist.reconstruction import planner
from l0dist.reconstruction.blocks import BlockRun
from l0dist.reconstruction.ingest import is_on_disk
from l0dist.reconstruction.planner import Plan
from l0dist.reconstruction.record import Stopwatch, make_record
from l0dist.reconstruction.result import Ending, Reconstruction, Solved
from l0dist.reconstruction.work import leased, run_folder
from l0dist.solvers.driver import Hooks, Progress
from l0dist.store.locations import Location, absolute, join, remove

_EAGER_BYTES = 96 << 20


class Run:
    """What it starts or takes hold of ends with `stack`."""

    def __init__(
        self,
        scan: Scan,
        stack: ExitStack,
        client: Any,
        work_directory: Location | None,
        hooks: Hooks,
    ) -> None:
        self._scan, self._client, self._hooks = scan, client, hooks
        self._given_directory = None if work_directory is None else absolute(work_directory)
        self._scratch = ExitStack()
        self._clock = Stopwatch()
        stack.push(self._scratch)

    def prepare(
        self,
        method: str,
        options: Mapping[str, Any],
        workers: int | None,
        memory_limit: str | int | None,
        split: str,
    ) -> Plan:
        """Check the settings and then every sample, and plan."""
        scan, client = self._scan, self._client
        self._settings = Settings.parse(method, options)
        planner.check_split(split)
        planner.Resources.of(client, workers, memory_limit)
        self._survey = conclude(scan, self._examined())
        self._clock.lap("check")
        return planner.plan(
            scan,
            self._settings,
            client=client,
            workers=workers,
            memory_limit=memory_limit,
            split=split,
            examine=self._survey,
        )

    def _examined(self) -> Iterator[tuple[Stretch, Findings]]:
        """Without a client this process reads, while the embedded cluster's workers load."""
        for _, group in itertools.groupby(stretches(self._scan), lambda stretch: stretch.name):
            parts = list(group)
            client = self._client if self._client and is_on_disk(parts[0].array) else None
            yield from Tasks(client, self._hooks).stage("checking", Stretch.examine, parts)

    def execute(self, plan: Plan, launcher: Launcher | None) -> Reconstruction:
        scan = self._scan
        if launcher and not plan.workers:
            launcher.close()
        if plan.in_memory:
            solved = self._in_memory()
        else:
            with _naming_full_disk(self._directory):
                solved = self._detached(self._through_directory(plan, launcher))
        self._clock.lap("solve")
        fingerprint = self._survey.fingerprint
        return Reconstruction(
            solved.array,
            plan.geometry.image_axes,
            [ending.status for ending in solved.endings],
            solved.endings[0].history if len(solved.endings) == 1 else [],
            make_record(scan, fingerprint, self._settings, plan, solved, self._clock),
            plan,
            scan.axes,
            scan.voxel_size,
        )

    def _in_memory(self) -> Solved:
        geometry, blocks = in_memory_blocks(self._scan, self._survey)
        chosen = [blocks[n] for n in choose_blocks([energy(block.kspace) for block in blocks])]
        calibration = calibrate(chosen, self._settings, self._scan.noise_covariance)
        hooks = self._hooks if len(blocks) == 1 else Hooks(cancelled=self._hooks.cancelled)
        images, endings = [], []
        for block in blocks:
            hooks.raise_if_cancelled()
            solved = reconstruct_block(block, calibration, self._settings, hooks)
            images.append(solved.image)
            endings.append(Ending(solved.status, solved.iterations, solved.history))
            self._hooks.report(Progress("blocks", len(images), len(blocks), {}))
        return Solved(geometry.assemble(images), endings, calibration)

    @cached_property
    def _directory(self) -> str:
        if self._given_directory:
            return self._given_directory
        directory = tempfile.mkdtemp(prefix="l0dist-")
        self._scratch.callback(remove, directory)
        return directory

    def _through_directory(self, plan: Plan, launcher: Launcher | None) -> Solved:
        with leased(self._directory, self._hooks) as lease, ExitStack() as stack:
            settings, client = self._settings, self._client
            identity = self._survey.fingerprint, settings.method, settings.options, plan.split
            folder = run_folder(self._directory, *identity)
            if client is None and plan.workers:
                limit = int(plan.memory_limit)
                client = stack.enter_context(
                    embedded_cluster(plan.workers, limit, launcher=launcher)
                )
            self._clock.lap("start")
            if plan.split == "coupled":
                return self._coupled(client, folder)
            tasks, sampling = Tasks(client, self._hooks), self._survey.sampling
            return BlockRun(self._scan, sampling, settings, plan, folder, tasks, lease).run()

    def _coupled(self, client: Any, folder: str) -> Solved:
        from l0dist.reconstruction.coupled import reconstruct_coupled
        from l0dist.store.layout import committed_kind
        from l0dist.store.scans import open_scan, write_scan

        scan = self._scan
        large = [array for array in (scan.kspace, scan.maps) if array is not None]
        if client is not None and not all(map(is_on_disk, large)):
            if committed_kind(stored := join(folder, "scan")) is None:
                write_scan(scan, stored, overwrite=True)
            scan = open_scan(stored)
        result = reconstruct_coupled(
            scan, self._settings, client=client, work_directory=folder, hooks=self._hooks
        )
        pairs = zip(result.statuses, result.iterations, strict=True)
        endings = [Ending(status, iterations, result.history) for status, iterations in pairs]
        return Solved(result.image, endings, result.calibration)

    def _detached(self, solved: Solved) -> Solved:
        """Load a small image. A large one keeps a temporary directory for as long as it lives."""
        wanted_on_disk = self._client is not None and self._given_directory
        if 8 * math.prod(solved.array.shape) <= _EAGER_BYTES and not wanted_on_disk:
            return replace(solved, array=np.asarray(solved.array))
        weakref.finalize(solved.array, self._scratch.pop_all().close)
        return solved


@contextmanager
def _naming_full_disk(directory: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        raise RunError(
            f"the disk is full ({error.strerror}) at {directory}: make room and run this again"
        ) from error
