"""A volume off the grid that is too large to hold, read a run of shots at a time."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from l0dist.mri.block import SCATTERED, Block, Excerpt
from l0dist.mri.partition import Partition
from l0dist.mri.pieces import broadcast_region
from l0dist.mri.spikes import without_spikes

#: Of one run's samples in all coils, and of one slab of coil maps.
PART_BYTES = 16 << 20


def run_length(partition: Partition) -> tuple[str, int]:
    """The axis along which a block's samples are cut, and how much of it is in one run."""
    axis = "shot" if partition.sizes.get("shot", 1) > 1 else "sample"
    each = 8 * (partition.coils + 3) * math.prod(partition.sample_shape) // partition.sizes[axis]
    return axis, min(partition.sizes[axis], max(1, PART_BYTES // each))


def slab_rows(partition: Partition) -> int:
    """How many rows of the grid's first axis are in one slab of coil maps."""
    first, *others = partition.block_shape
    return min(first, max(1, PART_BYTES // (8 * partition.coils * math.prod(others))))


@dataclass(frozen=True)
class Runs:
    """One block of a scan's arrays. Each run is a `Block` on the whole grid, without maps."""

    partition: Partition
    arrays: Mapping[str, Any]
    #: The names of the axes of the user's maps, if there are any.
    map_axes: tuple[str, ...] | None
    number: int
    despiked: bool

    def __len__(self) -> int:
        axis, length = run_length(self.partition)
        return math.ceil(self.partition.sizes[axis] / length)

    def __iter__(self) -> Iterator[Block]:
        partition, (axis, length) = self.partition, run_length(self.partition)
        names = self.arrays.keys() & {"kspace", "mask", "trajectory", "density"}
        for start in range(0, partition.sizes[axis], length):
            spans = {axis: slice(start, start + length)}
            seen = {name: self._cut(name, tuple(partition.sizes), spans) for name in names}
            yield partition.block(seen, self.number, *partition.samples(seen, self.number))

    def cleaned(self) -> Iterator[Block]:
        """The runs without their spikes, if those are to be left out."""
        return map(without_spikes, self) if self.despiked else iter(self)

    def _cut(self, name: str, axes: tuple[str, ...], spans: dict[str, slice]) -> np.ndarray:
        spans = spans | {
            a: slice(n, n + 1) for a, n in self.partition.position(self.number).items()
        }
        array = self.arrays[name]
        region = tuple(spans.get(axis, slice(None)) for axis in axes)
        return np.asarray(array[broadcast_region(region, array.shape)])

    def given_maps(self, rows: slice) -> np.ndarray:
        """(set, coil, *grid), for some rows of the first axis of the grid."""
        assert self.map_axes
        grid = list(self.partition.grid)
        part = self._cut("maps", self.map_axes, {grid[0]: rows})
        order = [self.map_axes.index(a) for a in ("set", "coil", *grid) if a in self.map_axes]
        part = np.moveaxis(part, order, range(-len(order), 0))
        return np.ascontiguousarray(part.reshape(-1, self.partition.coils, *part.shape[-3:]))

    def excerpt(self) -> Block:
        """What calibration needs."""
        from l0dist.mri.noncartesian import CENTRE_SAMPLES, near_centre

        pieces, generator = [], np.random.default_rng(0)
        for run in self.cleaned():
            assert run.trajectory is not None
            near = near_centre(run, max(1, CENTRE_SAMPLES // len(self)))
            some = generator.permutation(np.flatnonzero(run.mask))[: SCATTERED // len(self) + 1]
            pieces.append(
                [each for at in (near, some) for each in (run.trajectory[at].T, run.kspace[:, at])]
            )
        trajectory, kspace, points, values = map(np.hstack, zip(*pieces, strict=True))
        maps = self.given_maps(slice(0, 1)) if self.map_axes else None
        centre = Block(kspace, np.ones(kspace.shape[1], bool), maps, matrix=run.matrix)
        centre = replace(centre, trajectory=np.ascontiguousarray(trajectory.T))
        return Excerpt(**vars(centre), points=points.T / run.image_shape, values=values)
