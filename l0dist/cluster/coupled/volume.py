"""One volume of a scan as vectors in slabs, which the workers read from where the scan is."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from l0dist.cluster.coupled.operators.fourier import SplitFourier, split_axes
from l0dist.cluster.coupled.slabs import Layout, Region
from l0dist.cluster.coupled.space import Rows, SlabSpace
from l0dist.cluster.coupled.vector import SlabVector
from l0dist.mri.block import SCATTERED, Block, Excerpt
from l0dist.mri.coils.centre import centre_box
from l0dist.mri.partition import Partition
from l0dist.mri.pieces import piece_shape, read_complex, regions
from l0dist.mri.scan import Scan
from l0dist.mri.spikes import without_spikes
from l0dist.operators.fourier import varying_axes
from l0dist.solvers import vectors

# The side of the central box of k-space from which scale and coils are settled.
_CENTRE = 48


@dataclass(frozen=True)
class _Box:
    """A scan's array, of which only some part of the grid can be seen."""

    array: Any
    #: A slice for each axis of the grid, by its position among the scan's axes.
    parts: dict[int, slice]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.array.shape

    def __getitem__(self, region: Region) -> np.ndarray:
        within = [
            self.parts[axis] if axis in self.parts and self.shape[axis] > 1 else part
            for axis, part in enumerate(region)
        ]
        if self.array.dtype == bool:
            return self.array[tuple(within)]
        return read_complex(self.array, tuple(within))


@dataclass(frozen=True)
class Volume:
    scan: Scan
    partition: Partition
    number: int
    despiked: bool

    def centre(self) -> Block:
        """The middle of k-space, which knows the size of the whole."""
        grid, arrays = self.partition.block_shape, self.scan.arrays
        box = centre_box(grid, tuple(min(size, _CENTRE) for size in grid))
        seen = {
            name: _box(self.partition, array, box)
            for name, array in arrays.items()
            if name != "noise_covariance"
        }
        kspace, mask = self.partition.samples(seen, self.number)
        if "reference" in arrays:
            shape = [arrays["reference"].shape[axis] for axis in _grid_axes(self.partition)]
            box = centre_box(tuple(shape), tuple(min(size, _CENTRE) for size in shape))
            seen["reference"] = _box(self.partition, arrays["reference"], box)
        block = self.partition.block(seen, self.number, kspace, mask)
        centre = Block(kspace, mask, block.maps, block.reference, matrix=grid)
        return without_spikes(centre) if self.despiked else centre

    def excerpt(self) -> Block:
        """What calibration needs, read a piece at a time."""
        grid, arrays = np.array(self.partition.block_shape), self.scan.arrays
        coil = [self.scan.axes.index("coil")] if "coil" in self.scan.axes else []
        piece = piece_shape(self.scan.kspace, whole=coil)
        points, values, step = [], [], math.ceil(grid.prod() / SCATTERED)
        for box in regions(grid.tolist(), [piece[axis] for axis in _grid_axes(self.partition)]):
            seen = {
                n: _box(self.partition, arrays[n], box) for n in arrays.keys() & {"kspace", "mask"}
            }
            kspace, mask = self.partition.samples(seen, self.number)
            kspace = _despiked(kspace, box, grid).kspace if self.despiked else kspace
            kept = np.argwhere(mask)[::step]
            points.append((kept + [part.start for part in box] - grid // 2) / grid)
            values.append(kspace[(slice(None), *kept.T)])
        scattered: dict[str, Any] = {
            "points": np.concatenate(points),
            "values": np.concatenate(values, axis=1),
        }
        return Excerpt(**vars(self.centre()), **scattered)

    def samples(self, space: SlabSpace) -> tuple[SlabVector, SplitFourier, int]:
        """K-space, zero off the mask, the transform that leads to it, and the spikes left out."""
        grid, coils = self.partition.block_shape, self.partition.coils
        _, axis = split_axes(grid, space.chunking.slabs)
        layout = space.chunking.layout((coils, *grid), 1 + axis)
        kspace = space.build(layout, np.complex64, _kspace, self.scan.kspace, *self._place)
        spikes = sum(space.visit(layout, _count_spikes, kspace)) if self.despiked else 0
        if spikes:
            kspace = space.build(layout, np.complex64, _without_spikes, kspace)
        if self.scan.mask is None:
            mask = space.blockwise(space.chunking.layout(grid, axis), bool, np.any, kspace, 0)
        else:
            given = self.partition.cut(self.scan.mask, self.number)[0]
            mask = space.load(np.broadcast_to(given, grid), axis)
            kspace = space.blockwise(layout, kspace.dtype, np.multiply, kspace, mask)
        # Each slab also sees the row before it, so that a change between slabs is noticed.
        spans = [(max(0, start - 1), stop) for start, stop in mask.layout.spans]
        changes = space.visit(mask.layout, _varying, Rows(mask, axis, spans))
        varying = sorted(set().union(*changes))
        return kspace, SplitFourier(space, mask, vectors.count(mask), varying, (coils,)), spikes

    def given_maps(self, space: SlabSpace, axis: int) -> SlabVector:
        """(set, coil, *grid), split along this axis of the grid."""
        maps, partition = self.scan.maps, self.partition
        sets = maps.shape[-1] if len(maps.shape) > len(self.scan.axes) else 1
        layout = space.chunking.layout((sets, partition.coils, *partition.block_shape), 2 + axis)
        return space.build(layout, np.complex64, _maps, maps, *self._place)

    @property
    def _place(self) -> tuple[Partition, int]:
        return self.partition, self.number


def grid_region(layout: Layout, slab: int, leading: int) -> Region:
    """The part of the grid that a slab covers, for an array with some axes before the grid's."""
    region = layout.region(slab)
    return (*region, *[slice(None)] * (len(layout.shape) - len(region)))[leading:]


def _grid_axes(partition: Partition) -> list[int]:
    return [list(partition.sizes).index(axis) for axis in partition.grid]


def _box(partition: Partition, array: Any, region: Region) -> _Box:
    return _Box(array, dict(zip(_grid_axes(partition), region, strict=True)))


def _kspace(layout: Layout, slab: int, array: Any, partition: Partition, number: int) -> np.ndarray:
    part = partition.cut(_box(partition, array, grid_region(layout, slab, 1)), number)
    return np.ascontiguousarray(part)


def _despiked(kspace: np.ndarray, box: Region, grid: Any) -> Block:
    starts = [part.start or 0 for part in box]
    offset = starts + np.array(kspace.shape[1:]) // 2 - np.array(grid) // 2
    return without_spikes(Block(kspace, (kspace != 0).max(axis=0)), offset)


def _count_spikes(layout: Layout, slab: int, kspace: np.ndarray) -> int:
    return _despiked(kspace, grid_region(layout, slab, 1), layout.shape[1:]).spikes


def _without_spikes(layout: Layout, slab: int, kspace: np.ndarray) -> np.ndarray:
    return _despiked(kspace, grid_region(layout, slab, 1), layout.shape[1:]).kspace


def _maps(layout: Layout, slab: int, array: Any, partition: Partition, number: int) -> np.ndarray:
    part = partition.cut(_box(partition, array, grid_region(layout, slab, 2)), number)
    by_set = part.reshape(*layout.slab_shape(slab)[1:], -1)
    return np.ascontiguousarray(np.moveaxis(by_set, -1, 0))


def _varying(_: Layout, __: int, mask: np.ndarray) -> tuple[int, ...]:
    return varying_axes(mask)
