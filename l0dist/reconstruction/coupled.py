"""The source of a Cartesian scan each of whose blocks is solved across all the workers."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from l0dist.cluster.coupled.checkpoints import SlabCheckpoints, check_shared
from l0dist.cluster.coupled.executors import Executor
from l0dist.cluster.coupled.imaging import reconstruct_volume
from l0dist.cluster.coupled.memory import volume_chunking
from l0dist.cluster.coupled.recovery import until_done
from l0dist.cluster.coupled.slabs import Chunking, Layout
from l0dist.cluster.coupled.space import Rows, SlabSpace
from l0dist.cluster.coupled.volume import Volume
from l0dist.mri.block import Block, BlockImage
from l0dist.mri.coils.calibration import Calibration
from l0dist.mri.partition import Partition, energy
from l0dist.mri.scan import LARGE_ARRAYS, Scan
from l0dist.mri.settings import Settings
from l0dist.mri.sources import Source
from l0dist.reconstruction.ingest import is_on_disk
from l0dist.reconstruction.output import checkpoint_folder, declare_image
from l0dist.solvers.driver import Hooks
from l0dist.store.layout import StoredArray, committed_kind
from l0dist.store.locations import join
from l0dist.store.scans import open_scan, write_scan


@dataclass
class Coupled(Source):
    """The workers read their slabs from where the scan is, and write the image themselves."""

    scan: Scan
    partition: Partition
    folder: str
    client: Any
    #: Kept from the first attempt, so that sums are rounded alike after a recovery.
    chunking: Chunking | None = None
    spans_cluster = True

    @classmethod
    def declare(cls, scan: Scan, partition: Partition, folder: str, client: Any) -> "Coupled":
        large = [scan.arrays[name] for name in scan.arrays.keys() & LARGE_ARRAYS]
        if client is not None and not all(map(is_on_disk, large)):
            if committed_kind(stored := join(folder, "scan")) is None:
                write_scan(scan, stored, overwrite=True)
            scan = open_scan(stored)
        return cls(scan, partition, folder, client)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"client": None}

    def blocks(self, numbers: Sequence[int]) -> Iterator[Any]:
        return (Volume(self.scan, self.partition, number, self.despiked) for number in numbers)

    def excerpts(self, numbers: Sequence[int]) -> Iterator[Block]:
        return (volume.excerpt() for volume in self.blocks(numbers))

    def energies(self, numbers: Sequence[int]) -> list[float]:
        return [energy(volume.centre().kspace) for volume in self.blocks(numbers)]

    def solve(
        self, block: Any, calibration: Calibration, settings: Settings, hooks: Hooks
    ) -> BlockImage:
        return until_done(self.client, hooks, partial(self._attempt, block, calibration, settings))

    def _attempt(
        self,
        volume: Volume,
        calibration: Calibration,
        settings: Settings,
        executor: Executor,
        hooks: Hooks,
    ) -> BlockImage:
        partition = self.partition
        self.chunking = self.chunking or volume_chunking(
            partition.block_shape, partition.coils, settings, executor.threads
        )
        space = SlabSpace(executor, self.chunking)
        check_shared(space, self.folder)
        store = SlabCheckpoints(space, checkpoint_folder(self.folder, volume.number), "")
        hooks = replace(hooks, checkpoints=store)
        solved = reconstruct_volume(space, volume, calibration, settings, hooks)

        image, first = declare_image(partition, self.folder), next(iter(partition.grid))
        axis, offset = partition.image_axes.index(first), partition.crop(first).start
        chunks = Layout(image.shape, axis, image.chunks[axis])
        rows = Rows(solved.image, 0, [(a + offset, b + offset) for a, b in chunks.spans])
        space.visit(chunks, _write, rows, image, partition, volume.number)
        return replace(solved, image=None)


def _write(
    chunks: Layout,
    slab: int,
    rows: np.ndarray,
    image: StoredArray,
    partition: Partition,
    number: int,
) -> None:
    _, *others = partition.grid
    cropped = rows[(slice(None), *map(partition.crop, others))]
    region = list(partition.image_region(number))
    region[chunks.axis] = slice(*chunks.span(slab))
    absent = [n for n, axis in enumerate(partition.image_axes) if axis not in partition.grid]
    image[tuple(region)] = np.expand_dims(cropped, absent)
