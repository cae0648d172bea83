"""One volume of a scan as vectors in slabs, which the workers read from where the scan is."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from l0dist.cluster.coupled.operators.fourier import SplitFourier, split_axes
from l0dist.cluster.coupled.slabs import Layout, Region
from l0dist.cluster.coupled.space import Rows, SlabSpace
from l0dist.cluster.coupled.vector import SlabVector
from l0dist.mri.block import Block
from l0dist.mri.coils.centre import centre_box
from l0dist.mri.partition import Partition, scan_arrays
from l0dist.mri.pieces import read_complex
from l0dist.mri.scan import Scan
from l0dist.operators.fourier import varying_axes
from l0dist.solvers import vectors

# The side of the central box of k-space from which scale, noise and coils are settled.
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
    geometry: Partition
    number: int

    def centre(self) -> Block:
        """The middle of k-space, which knows the size of the whole."""
        grid, arrays = self.geometry.block_shape, scan_arrays(self.scan)
        box = centre_box(grid, tuple(min(size, _CENTRE) for size in grid))
        seen = {name: _box(self.geometry, array, box) for name, array in arrays.items()}
        kspace, mask = self.geometry.samples(seen, self.number)
        if "reference" in arrays:
            shape = [arrays["reference"].shape[axis] for axis in _grid_axes(self.geometry)]
            box = centre_box(tuple(shape), tuple(min(size, _CENTRE) for size in shape))
            seen["reference"] = _box(self.geometry, arrays["reference"], box)
        block = self.geometry.block(seen, self.number, kspace, mask)
        return Block(kspace, mask, block.maps, block.reference, matrix=grid)

    def samples(self, space: SlabSpace) -> tuple[SlabVector, SplitFourier]:
        """K-space, zero off the mask, and the transform that leads to it from coil images."""
        grid, coils = self.geometry.block_shape, self.geometry.coils
        _, axis = split_axes(grid, space.cutting.slabs)
        layout = space.cutting.layout((coils, *grid), 1 + axis)
        kspace = space.build(layout, np.complex64, _kspace, self.scan.kspace, *self._place)
        if self.scan.mask is None:
            mask = space.blockwise(space.cutting.layout(grid, axis), bool, np.any, kspace, 0)
        else:
            given = self.geometry.cut(self.scan.mask, self.number)[0]
            mask = space.load(np.broadcast_to(given, grid), axis)
            kspace = space.blockwise(layout, kspace.dtype, np.multiply, kspace, mask)
        # Each slab also sees the row before it, so that a change between slabs is noticed.
        spans = [(max(0, start - 1), stop) for start, stop in mask.layout.spans]
        changes = space.visit(mask.layout, _varying, Rows(mask, axis, spans))
        varying = sorted(set().union(*changes))
        return kspace, SplitFourier(space, mask, vectors.count(mask), varying, (coils,))

    def given_maps(self, space: SlabSpace, axis: int) -> SlabVector:
        """(set, coil, *grid), split along this axis of the grid."""
        maps, geometry = self.scan.maps, self.geometry
        sets = maps.shape[-1] if len(maps.shape) > len(self.scan.axes) else 1
        layout = space.cutting.layout((sets, geometry.coils, *geometry.block_shape), 2 + axis)
        return space.build(layout, np.complex64, _maps, maps, *self._place)

    @property
    def _place(self) -> tuple[Partition, int]:
        return self.geometry, self.number


def grid_region(layout: Layout, slab: int, leading: int) -> Region:
    """The part of the grid that a slab covers, for an array with some axes before the grid's."""
    region = layout.region(slab)
    return (*region, *[slice(None)] * (len(layout.shape) - len(region)))[leading:]


def _grid_axes(geometry: Partition) -> list[int]:
    return [list(geometry.sizes).index(axis) for axis in geometry.grid]


def _box(geometry: Partition, array: Any, region: Region) -> _Box:
    return _Box(array, dict(zip(_grid_axes(geometry), region, strict=True)))


def _kspace(layout: Layout, slab: int, array: Any, geometry: Partition, number: int) -> np.ndarray:
    part = geometry.cut(_box(geometry, array, grid_region(layout, slab, 1)), number)
    return np.ascontiguousarray(part)


def _maps(layout: Layout, slab: int, array: Any, geometry: Partition, number: int) -> np.ndarray:
    part = geometry.cut(_box(geometry, array, grid_region(layout, slab, 2)), number)
    by_set = part.reshape(*layout.slab_shape(slab)[1:], -1)
    return np.ascontiguousarray(np.moveaxis(by_set, -1, 0))


def _varying(_: Layout, __: int, mask: np.ndarray) -> tuple[int, ...]:
    return varying_axes(mask)
