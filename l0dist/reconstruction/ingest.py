"""Copying a scan into the work directory, in chunks from which one block is cheap to read.

The layout depends only on the scan, so a run resumes on any number of workers.
"""

import math
import pickle
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from l0dist.cluster.tasks import Tasks
from l0dist.mri.block import Block
from l0dist.mri.partition import Partition, scan_arrays
from l0dist.mri.pieces import Region, piece_shape, read_complex, regions
from l0dist.mri.sampling import Sampling
from l0dist.mri.scan import Scan
from l0dist.reconstruction.planes import Planes, portion_bytes
from l0dist.solvers.driver import Hooks
from l0dist.store.layout import StoredArray, create_array
from l0dist.store.locations import join


@dataclass(frozen=True)
class Staged:
    """A scan in the work directory. It pickles as a few locations."""

    geometry: Partition
    arrays: dict[str, StoredArray]
    #: In place of k-space and its mask, if the blocks are planes.
    planes: Planes | None

    def samples(self, numbers: Sequence[int]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        if self.planes:
            return self.planes.read(numbers)
        return (self.geometry.samples(self.arrays, number) for number in numbers)

    def blocks(self, numbers: Sequence[int]) -> Iterator[Block]:
        for number, samples in zip(numbers, self.samples(numbers), strict=True):
            yield self.geometry.block(self.arrays, number, *samples)


@dataclass(frozen=True)
class _Copy:
    source: Any
    target: StoredArray
    region: Region
    #: Given if the values are to be transformed along its readout.
    geometry: Partition | None
    hooks: Hooks

    def run(self) -> None:
        self.hooks.raise_if_cancelled()
        region = self.region
        if self.target.dtype.kind != "c":
            self.target[region] = self.source[region]
            return
        values = read_complex(self.source, region)
        if self.geometry and self.geometry.readout:
            axis = list(self.geometry.sizes).index(self.geometry.readout)
            values = self.geometry.to_planes(values, axis)
            region = (*region[:axis], slice(None), *region[axis + 1 :])
        self.target[region] = values


def declare(scan: Scan, geometry: Partition, sampling: Sampling | None, location: str) -> Staged:
    """Lay out the arrays, keeping whatever chunks an earlier attempt wrote."""
    arrays, planes = scan_arrays(scan), None
    if sampling and geometry.readout:
        planes = Planes.declare(scan, geometry, sampling, location)
        arrays = {name: arrays[name] for name in arrays.keys() - {"kspace", "mask"}}
    stored = {}
    for name, array in arrays.items():
        axes = () if name == "maps" and scan.trajectory is not None else scan.axes
        shape, chunks = list(array.shape), list(_tile(array, axes, geometry))
        for number, axis in enumerate(axes):
            if axis in geometry.block_counts:
                chunks[number] = 1
            if axis == geometry.readout:
                shape[number] = geometry.sizes[axis]
        dtype = array.dtype if name in ("mask", "trajectory", "density") else np.complex64
        # Named by its chunks too, which follow those of the file that the samples came from.
        place = join(location, "-".join(map(str, [name, *chunks])))
        stored[name] = create_array(place, shape, dtype, chunks)
    return Staged(geometry, stored, planes)


def _tile(array: Any, axes: Sequence[str], geometry: Partition) -> tuple[int, ...]:
    whole = [number for number, axis in enumerate(axes) if axis == geometry.readout]
    return piece_shape(array, whole, portion_bytes(8 * math.prod(array.shape)))


def ingest(
    scan: Scan, staged: Staged, sampling: Sampling | None, tasks: Tasks, hooks: Hooks
) -> np.ndarray | None:
    """Fill the arrays. Where the blocks are planes, their energies come for nothing.

    `hooks` are for the tasks. What only this process holds, it writes itself.
    """
    geometry, here = staged.geometry, Tasks(None, tasks.hooks)
    for name, target in staged.arrays.items():
        source = getattr(scan, name)
        transform = geometry if name == "reference" else None
        tiles = regions(source.shape, _tile(source, scan.axes, geometry))
        copies = [_Copy(source, target, tile, transform, hooks) for tile in tiles]
        list((tasks if is_on_disk(source) else here).stage("importing", _Copy.run, copies))
    if not (staged.planes and sampling):
        return None
    return staged.planes.fill(scan, sampling, tasks if is_on_disk(scan.kspace) else here, hooks)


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
