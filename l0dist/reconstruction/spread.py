"""The source of a volume off the grid whose coils are spread over the workers.

Ordinary tasks first reduce the samples to what the Toeplitz form needs (`gridded.py`). Then each
worker thread holds the kernel and its own coils' maps, and applies their part of AᴴA. The images
and the prior stay in this process, so one image goes to each thread and back in an iteration.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from l0dist.cluster.coupled.executors import Executor
from l0dist.cluster.coupled.recovery import until_done
from l0dist.cluster.coupled.slabs import Chunking, Layout
from l0dist.cluster.coupled.space import SlabSpace
from l0dist.cluster.tasks import Tasks
from l0dist.mri.block import Block, BlockImage
from l0dist.mri.coils.calibration import Calibration
from l0dist.mri.imaging import combine_sets, fit_of
from l0dist.mri.normal_form import NormalOnly, solve_normal_form
from l0dist.mri.partition import Partition
from l0dist.mri.scan import Scan
from l0dist.mri.settings import Settings
from l0dist.mri.shots import Runs, run_length, slab_rows
from l0dist.operators.coils import Coils
from l0dist.operators.off_grid import convolved
from l0dist.operators.toeplitz import Convolution
from l0dist.reconstruction.gridded import Gridded
from l0dist.reconstruction.ingest import Staged
from l0dist.solvers.driver import Hooks
from l0dist.solvers.result import Result
from l0dist.store.locations import join


@dataclass
class Spread(Staged):
    map_axes: tuple[str, ...] | None = None
    folder: str = ""
    client: Any = None
    spans_cluster = True

    @classmethod
    def declare_for(cls, scan: Scan, partition: Partition, folder: str, client: Any) -> "Spread":
        source = cls.declare(scan, partition, None, folder)
        source.map_axes = None if scan.maps is None else scan.axes_of("maps")
        source.folder, source.client = folder, client
        return source

    @staticmethod
    def tile(scan: Scan, name: str, partition: Partition) -> tuple[int, ...]:
        """One run of shots, or one slab of maps."""
        axis, length = run_length(partition)
        if name == "maps":
            axis, length = next(iter(partition.grid)), slab_rows(partition)
        cuts = dict.fromkeys(partition.block_counts, 1) | {axis: length}
        sizes = zip(scan.axes_of(name), scan.arrays[name].shape, strict=True)
        return tuple(min(size, cuts.get(each, size)) for each, size in sizes)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"client": None}

    def blocks(self, numbers: Sequence[int]) -> Iterator[Any]:
        for number in numbers:
            yield Runs(self.partition, self.arrays, self.map_axes, number, self.despiked)

    def excerpts(self, numbers: Sequence[int]) -> Iterator[Block]:
        return (runs.excerpt() for runs in self.blocks(numbers))

    def solve(
        self, block: Any, calibration: Calibration, settings: Settings, hooks: Hooks
    ) -> BlockImage:
        tasks = Tasks(self.client, hooks)
        folder = join(self.folder, "gridded", block.number)
        gridded = Gridded.of(block, calibration, settings, folder, tasks)
        if not (gridded.samples and gridded.modelled):
            bare = {"uncalibrated": 1} if gridded.samples and settings.kind.needs_model else {}
            return BlockImage(gridded.zero_filled(tasks), choices=bare)
        solve = partial(self._attempt, gridded, settings, tasks)
        result = until_done(self.client, hooks, solve)
        sets, coils = gridded.maps.shape[:2]
        fit = fit_of(result, gridded.noise, coils * gridded.samples, result.details["data_norm"])
        choices = {"coils": coils, "map_sets": sets, "spikes": gridded.spikes}
        image = combine_sets(result.x, gridded.to_data_units[...])
        return BlockImage(image, result.status, result.iterations, result.history, choices | fit)

    def _attempt(
        self, gridded: Gridded, settings: Settings, tasks: Tasks, executor: Executor, hooks: Hooks
    ) -> Result:
        sets, coils, *grid = gridded.maps.shape
        count = math.ceil(coils / math.ceil(coils / executor.threads))
        space, layout = SlabSpace(executor, Chunking(count)), Layout((count,), 0, 1)
        shares = None

        def normal(x: np.ndarray) -> np.ndarray:
            nonlocal shares
            if shares is None:  # Not before, so that the workers have room to grid the samples.
                shares = space.build(layout, object, _load_share, gridded)
            copies = np.broadcast_to(x, (count, *x.shape))
            first, *others = space.visit(layout, _apply_share, shares, space.load(copies, 0))
            space.flush()  # Or the workers would keep their results through the next iteration.
            return sum(others, first)

        project = partial(gridded.projection, tasks)
        operator = NormalOnly(normal, (sets, *grid), (coils, gridded.samples))
        return solve_normal_form(operator, project, gridded.noise, settings, hooks, self.threads)


class _Share(NamedTuple):
    coils: Coils
    convolution: Convolution


def _load_share(layout: Layout, slab: int, gridded: Gridded) -> _Share:
    each = math.ceil(gridded.maps.shape[1] / layout.count)
    maps = gridded.maps[:, slab * each : (slab + 1) * each]
    return _Share(Coils(maps), Convolution(gridded.spectrum[...]))


def _apply_share(_: Layout, __: int, share: _Share, x: np.ndarray) -> np.ndarray:
    return convolved(share.coils, share.convolution, x[0])
