"""Copying a scan into the work directory, in chunks from which one block is cheap to read.

The layout depends only on the scan, so a run resumes on any number of workers.
"""

import itertools
import math
import pickle
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from l0dist.cluster.tasks import Tasks
from l0dist.mri.partition import Partition
from l0dist.mri.pieces import Region, piece_shape, read_complex, regions
from l0dist.mri.sampling import Sampling
from l0dist.mri.scan import LARGE_ARRAYS, Scan
from l0dist.mri.sources import Source
from l0dist.reconstruction.planes import Planes, portion_bytes
from l0dist.solvers.driver import Hooks
from l0dist.store.layout import StoredArray, create_array
from l0dist.store.locations import join


@dataclass
class Staged(Source):
    """A scan's copy in the work directory. It pickles as a few locations."""

    partition: Partition
    arrays: dict[str, StoredArray]
    #: In place of k-space and its mask, if the blocks are planes.
    planes: Planes | None
    #: Needed only by the process that fills the arrays.
    sampling: Sampling | None

    @classmethod
    def declare(
        cls, scan: Scan, partition: Partition, sampling: Sampling | None, folder: str
    ) -> Self:
        """Lay out the arrays, keeping whatever chunks an earlier attempt wrote."""
        location, planes, left_out = join(folder, "input"), None, {"noise_covariance"}
        if sampling and partition.readout:
            planes = Planes.declare(partition, sampling, location)
            left_out |= {"kspace", "mask"}
        stored = {}
        for name in sorted(scan.arrays.keys() - left_out):
            array = scan.arrays[name]
            shape, chunks = list(array.shape), list(cls.tile(scan, name, partition))
            for number, axis in enumerate(scan.axes_of(name)):
                if axis in partition.block_counts:
                    chunks[number] = 1
                if axis == partition.readout and name == "reference":
                    shape[number] = partition.sizes[axis]
            dtype = np.complex64 if name in LARGE_ARRAYS else array.dtype
            # Named by its chunks too, which follow those of the file that the samples came from.
            place = join(location, "-".join(map(str, [name, *chunks])))
            stored[name] = create_array(place, shape, dtype, chunks)
        return cls(partition, stored, planes, sampling)

    @staticmethod
    def tile(scan: Scan, name: str, partition: Partition) -> tuple[int, ...]:
        """The shape in which one of the scan's arrays is copied."""
        array = scan.arrays[name]
        whole = [n for n, axis in enumerate(scan.axes_of(name)) if axis == partition.readout]
        return piece_shape(array, whole, portion_bytes(8 * math.prod(array.shape)))

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"sampling": None}

    def load(self, scan: Scan, tasks: Tasks, hooks: Hooks) -> np.ndarray | None:
        """`hooks` are for the tasks. What only this process holds, it writes itself."""
        partition, here = self.partition, Tasks(None, tasks.hooks)
        for name, target in self.arrays.items():
            source, transform = scan.arrays[name], partition if name == "reference" else None
            tiles = regions(source.shape, self.tile(scan, name, partition))
            copies = [_Copy(source, target, tile, transform, hooks) for tile in tiles]
            list((tasks if is_on_disk(source) else here).stage("importing", _Copy.run, copies))
        if not (self.planes and self.sampling):
            return None
        tasks = tasks if is_on_disk(scan.kspace) else here
        energies = self.planes.fill(scan, self.sampling, tasks, hooks)
        if not partition.joint:
            return energies
        return np.array(
            [energies[partition.frame_numbers(n)].sum() for n in range(partition.count)]
        )

    def samples(self, numbers: Sequence[int]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        return self.planes.read(numbers) if self.planes else super().samples(numbers)

    def batches(self, numbers: Sequence[int], threads: int) -> list[list[int]]:
        """Blocks that share their chunks go together, in batches that shrink towards the end."""
        volume, group = self.partition.count, math.ceil(self.partition.count / 48)
        if self.planes:
            volume, group = self.planes.samples.shape[1], self.planes.samples.chunks[1]
        batches, remaining = [], len(numbers)
        for _, members in itertools.groupby(numbers, lambda n: (n // volume, n % volume // group)):
            while batch := list(itertools.islice(members, max(1, remaining // (4 * threads)))):
                batches.append(batch)
                remaining -= len(batch)
        return batches


@dataclass(frozen=True)
class _Copy:
    source: Any
    target: StoredArray
    region: Region
    #: Given if the values are to be transformed along its readout.
    partition: Partition | None
    hooks: Hooks

    def run(self) -> None:
        self.hooks.raise_if_cancelled()
        region = self.region
        if self.target.dtype.kind != "c":
            self.target[region] = self.source[region]
            return
        values = read_complex(self.source, region)
        if self.partition and self.partition.readout:
            axis = list(self.partition.sizes).index(self.partition.readout)
            values = self.partition.to_planes(values, axis)
            region = (*region[:axis], slice(None), *region[axis + 1 :])
        self.target[region] = values


def is_on_disk(array: Any) -> bool:
    """Whether a worker can be sent this array as little more than a path."""
    if isinstance(array, np.ndarray) or hasattr(array, "__dask_graph__"):
        return False
    buffers: list[pickle.PickleBuffer] = []
    try:
        size = len(pickle.dumps(array, protocol=5, buffer_callback=buffers.append))
    except (pickle.PicklingError, TypeError, AttributeError):  # An open file, say.
        return False
    return size + sum(buffer.raw().nbytes for buffer in buffers) < 8 * math.prod(array.shape) / 50
