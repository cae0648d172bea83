"""A volume or stack of stars after the inverse FFT along one axis, with only measured lines kept.

This transposes an array that may be larger than memory. A task that writes takes some lines across
all planes, a task that reads takes some planes across all lines, and a chunk is where they cross.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from l0dist.cluster.tasks import Tasks
from l0dist.mri.partition import Partition, energy
from l0dist.mri.pieces import piece_shape, read_complex
from l0dist.mri.sampling import Sampling
from l0dist.mri.scan import Scan
from l0dist.solvers.driver import Hooks
from l0dist.store.layout import StoredArray, create_array
from l0dist.store.locations import join

_FEWEST_GROUPS = 48


def portion_bytes(total: int) -> int:
    """What one task holds. The chunks number (total / portion)², so it grows with the total."""
    return min(max(total // 32, 16 << 20), 64 << 20)


def packed_shapes(
    partition: Partition, sampling: Sampling | None
) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The shape (volume, plane, coil, line) and its chunks; the largest, without `sampling`."""
    joint, partition = partition.joint, partition.unjoined
    assert partition.readout
    planes, lines = partition.block_counts[partition.readout], math.prod(partition.sample_shape)
    if sampling:
        projection = sampling.lines[partition.readout]
        across = tuple(sampling.axes.index(axis) for axis in partition.sample_sizes)
        repeats = lines // math.prod(projection.shape[axis] for axis in across)
        lines = repeats * int(projection.sum(axis=across).max())
    size = 8 * planes * partition.coils * lines
    portions = math.ceil(size / portion_bytes(size))
    group = max(1, min(planes // portions, math.ceil(partition.count / _FEWEST_GROUPS)))
    group = 1 if joint else group  # A series takes one plane from each of many volumes.
    run = math.ceil(lines / portions)
    shape = (partition.count // planes, planes, partition.coils, run * math.ceil(lines / run))
    return shape, (1, group, partition.coils, run)


@dataclass(frozen=True)
class Planes:
    #: Unjoined: each frame of a series is a volume.
    partition: Partition
    #: (volume, plane, coil, line)
    samples: StoredArray
    #: (volume, line): each line's flat index in a plane, and -1 past a volume's last line.
    positions: StoredArray

    @classmethod
    def declare(cls, partition: Partition, sampling: Sampling, location: str) -> "Planes":
        shape, chunks = packed_shapes(partition, sampling)
        return cls(
            partition.unjoined,
            create_array(join(location, "planes"), shape, np.complex64, chunks),
            create_array(join(location, "positions"), shape[::3], np.int64, (1, shape[3])),
        )

    def fill(self, scan: Scan, sampling: Sampling, tasks: Tasks, hooks: Hooks) -> np.ndarray:
        """Transform and store the scan; return each plane's energy."""
        partition = self.partition
        assert partition.readout
        volumes, planes, _, width = self.samples.shape
        whole = [n for n, axis in enumerate(scan.axes) if axis in ("coil", partition.readout)]
        piece = piece_shape(scan.kspace, whole)
        tile = tuple(piece[scan.axes.index(axis)] for axis in partition.sample_sizes)
        jobs, run = [], self.samples.chunks[3]
        for volume in range(volumes):
            mask = partition.cut(sampling.lines[partition.readout], volume * planes)[0]
            lines = np.flatnonzero(np.broadcast_to(mask, partition.sample_shape))
            lines = lines[np.argsort(_tile_numbers(lines, partition, tile), kind="stable")]
            self.positions[volume] = np.pad(lines, (0, width - len(lines)), constant_values=-1)
            extent = _extent(sampling, partition, volume * planes)
            jobs += [
                _Pack(
                    scan.kspace,
                    self,
                    volume,
                    start,
                    lines[start : start + run],
                    tile,
                    extent,
                    hooks,
                )
                for start in range(0, len(lines), run)
            ]
        energies = np.zeros((volumes, planes))
        for job, part in tasks.stage("importing", _Pack.run, jobs):
            energies[job.volume] += part
        return energies.ravel()

    def read(self, numbers: Sequence[int]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Each block's k-space and mask, reading neighbours that share chunks only once."""
        _, planes, coils, _ = self.samples.shape
        group, grid = self.samples.chunks[1], self.partition.sample_shape
        places = (divmod(number, planes) for number in numbers)
        for (volume, _), members in itertools.groupby(places, lambda at: (at[0], at[1] // group)):
            wanted = [plane for _, plane in members]
            lines = self.positions[volume]
            lines = lines[lines >= 0]
            mask = np.zeros(grid, bool)
            mask.flat[lines] = True
            packed = self.samples[volume, min(wanted) : max(wanted) + 1, :, : len(lines)]
            for plane in wanted:
                kspace = np.zeros((coils, mask.size), np.complex64)
                kspace[:, lines] = packed[plane - min(wanted)]
                yield kspace.reshape(coils, *grid), mask


def _tile_numbers(lines: np.ndarray, partition: Partition, tile: tuple[int, ...]) -> np.ndarray:
    """Which piece of the input each line is in."""
    rows, columns = np.unravel_index(lines, partition.sample_shape)
    return rows // tile[0] * partition.sample_shape[1] + columns // tile[1]


def _extent(sampling: Sampling, partition: Partition, number: int) -> np.ndarray:
    """Where along the readout the lines of this block's volume were measured."""
    assert partition.readout
    extent, position = sampling.extent(partition.readout), partition.position(number)
    del position[partition.readout]
    sizes = zip(sampling.axes, extent.shape, strict=True)
    return extent[tuple(position.get(axis, ...) if n > 1 else 0 for axis, n in sizes)].ravel()


@dataclass(frozen=True)
class _Pack:
    """One run of lines, from the input to its chunks."""

    source: Any
    target: Planes
    volume: int
    start: int
    lines: np.ndarray
    tile: tuple[int, ...]
    extent: np.ndarray
    hooks: Hooks

    def run(self) -> list[float]:
        partition, stored = self.target.partition, self.target.samples
        assert partition.readout
        packed = np.zeros((*stored.shape[1:3], stored.chunks[3]), np.complex64)
        boundaries = np.flatnonzero(np.diff(_tile_numbers(self.lines, partition, self.tile))) + 1
        for begin, end in itertools.pairwise([0, *boundaries, len(self.lines)]):
            self.hooks.raise_if_cancelled()
            values = self._read(self.lines[begin:end])
            values *= self.extent
            planes = partition.to_planes(values, -1)[..., partition.crop(partition.readout)]
            packed[..., begin:end] = planes.transpose(2, 0, 1)
        stored[self.volume, :, :, self.start : self.start + packed.shape[-1]] = packed
        return [energy(plane) for plane in packed]

    def _read(self, lines: np.ndarray) -> np.ndarray:
        """(coil, line, readout)"""
        partition = self.target.partition
        position = partition.position(self.volume * self.target.samples.shape[1])
        spans = {axis: slice(n, n + 1) for axis, n in position.items() if axis != partition.readout}
        rows, columns = np.unravel_index(lines, partition.sample_shape)
        for axis, indices in zip(partition.sample_sizes, (rows, columns), strict=True):
            spans[axis] = slice(int(indices.min()), int(indices.max()) + 1)
        axes = list(partition.sizes)
        values = read_complex(self.source, tuple(spans.get(axis, slice(None)) for axis in axes))
        last = [
            axes.index(axis)
            for axis in ("coil", *partition.sample_sizes, partition.readout)
            if axis in axes
        ]
        values = np.moveaxis(values, last, range(-len(last), 0))
        values = values.reshape(partition.coils, *values.shape[-3:])
        return values[:, rows - rows.min(), columns - columns.min()]
