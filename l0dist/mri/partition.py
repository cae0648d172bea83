"""How a scan splits into independent blocks, and how their images go back together."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from l0dist.errors import InputError
from l0dist.mri.block import Block
from l0dist.mri.pieces import Region, broadcast_region, read_complex
from l0dist.mri.sampling import Sampling
from l0dist.mri.scan import SPATIAL_AXES, TRAJECTORY_AXES, Scan
from l0dist.mri.survey import Survey, survey


@dataclass(frozen=True)
class Partition:
    """Blocks are numbered through the batch axes in their order, and last along the readout."""

    sizes: dict[str, int]
    image_sizes: dict[str, int]
    #: The axis along which one inverse FFT turns each volume into planes.
    readout: str | None

    @classmethod
    def of(cls, scan: Scan, sampling: Sampling | None = None) -> "Partition":
        geometry = cls(scan.sizes, scan.image_sizes, sampling.readout() if sampling else None)
        if not geometry.block_shape:
            raise InputError(f"{scan!r} has no x, y or z axis longer than 1 (see --axes)")
        return geometry

    @property
    def coils(self) -> int:
        return self.sizes.get("coil", 1)

    @property
    def image_axes(self) -> tuple[str, ...]:
        return tuple(self.image_sizes)

    @property
    def image_shape(self) -> tuple[int, ...]:
        return tuple(self.image_sizes.values())

    @cached_property
    def block_counts(self) -> dict[str, int]:
        """The axes that count blocks. Planes that the crop removes are never solved."""
        batch = [axis for axis in self.image_sizes if axis not in SPATIAL_AXES]
        return {axis: self.image_sizes[axis] for axis in [*batch, self.readout] if axis}

    @property
    def count(self) -> int:
        return math.prod(self.block_counts.values())

    @cached_property
    def grid(self) -> dict[str, int]:
        """The axes and sizes of one block's image, before the crop."""
        spatial = (axis for axis in self.image_sizes if axis not in self.block_counts)
        sizes = {axis: self.sizes.get(axis, self.image_sizes[axis]) for axis in spatial}
        return {axis: size for axis, size in sizes.items() if size > 1}

    @property
    def block_shape(self) -> tuple[int, ...]:
        return tuple(self.grid.values())

    @cached_property
    def sample_axes(self) -> tuple[str, ...]:
        """The axes along which one block's samples lie."""
        return tuple(axis for axis in self.sizes if axis in TRAJECTORY_AXES) or tuple(self.grid)

    def crop(self, axis: str) -> slice:
        """The part of a spatial axis that the image keeps."""
        kept = self.image_sizes[axis]
        return _centre(kept, self.sizes.get(axis, kept))

    def position(self, number: int) -> dict[str, int]:
        indices = np.unravel_index(number, tuple(self.block_counts.values()))
        return dict(zip(self.block_counts, map(int, indices), strict=True))

    def image_region(self, number: int) -> Region:
        return _region(self.image_axes, self.position(number))

    def cropped(self, block_image: np.ndarray) -> np.ndarray:
        """A block's image, shaped to fill its `image_region`."""
        shape = [self.image_sizes[axis] if axis in self.grid else 1 for axis in self.image_sizes]
        return block_image[tuple(map(self.crop, self.grid))].reshape(shape)

    def assemble(self, block_images: list[np.ndarray]) -> np.ndarray:
        image = np.empty(self.image_shape, np.complex64)
        for number, block_image in enumerate(block_images):
            image[self.image_region(number)] = self.cropped(block_image)
        return image

    def to_planes(self, values: np.ndarray, axis: int) -> np.ndarray:
        """The centred, unitary inverse FFT along the readout, zero-padded to its full size."""
        assert self.readout
        full, given = self.sizes[self.readout], values.shape[axis]
        values = np.moveaxis(values, axis, -1)
        shifted: np.ndarray = np.zeros((*values.shape[:-1], full), np.complex64)
        shifted[..., : given - given // 2] = values[..., given // 2 :]
        shifted[..., full - given // 2 :] = values[..., : given // 2]
        np.fft.ifft(shifted, norm="ortho", out=shifted)
        return np.moveaxis(np.fft.fftshift(shifted, axes=-1), -1, axis)

    def cut(self, array: Any, number: int) -> np.ndarray:
        """One block's part of an array with the scan's axes, as (coil, *sample axes, *others)."""
        position = self.position(number)
        if self.readout:
            position[self.readout] += self.crop(self.readout).start
        axes = tuple(self.sizes)
        others = len(array.shape) - len(axes)
        region = broadcast_region(_region(axes, position), array.shape)
        part = np.asarray(array[region + (slice(None),) * others])
        if "coil" in axes:
            part, axes = np.moveaxis(part, axes.index("coil"), 0), _without(axes, "coil")
        else:
            part = part[np.newaxis]
        return part[(slice(None), *(slice(None) if n in self.sample_axes else 0 for n in axes))]

    def samples(self, arrays: Mapping[str, Any], number: int) -> tuple[np.ndarray, np.ndarray]:
        """A block's k-space, zero off its mask, and that mask."""
        kspace = np.ascontiguousarray(self.cut(arrays["kspace"], number), np.complex64)
        if "mask" in arrays:
            mask = np.broadcast_to(self.cut(arrays["mask"], number)[0], kspace.shape[1:])
            return kspace * mask, mask.copy()
        return kspace, (kspace != 0).any(axis=0)

    def block(
        self, arrays: Mapping[str, Any], number: int, kspace: np.ndarray, mask: np.ndarray
    ) -> Block:
        """Those samples, with the block's share of the scan's other arrays."""
        if "trajectory" in arrays:
            return self._block_off_grid(arrays, number, kspace, mask)
        maps = reference = None
        if "maps" in arrays:
            maps = _sets_first(self.cut(arrays["maps"], number), kspace.shape)
        if "reference" in arrays:
            reference = np.ascontiguousarray(self.cut(arrays["reference"], number), np.complex64)
        return Block(kspace, mask, maps, reference)

    def _block_off_grid(
        self, arrays: Mapping[str, Any], number: int, kspace: np.ndarray, mask: np.ndarray
    ) -> Block:
        def per_sample(name: str) -> np.ndarray:
            values = self.cut(arrays[name], number)[0]
            others = values.shape[mask.ndim :]
            return np.broadcast_to(values, mask.shape + others).reshape(-1, *others).copy()

        maps = None
        if "maps" in arrays:
            maps = _sets_first(np.asarray(arrays["maps"][...]), (self.coils, *self.block_shape))
        return Block(
            kspace.reshape(self.coils, -1),
            mask.ravel(),
            maps,
            trajectory=per_sample("trajectory")[:, [SPATIAL_AXES.index(n) for n in self.grid]],
            density=per_sample("density") if "density" in arrays else None,
            matrix=self.block_shape,
        )


def scan_arrays(scan: Scan) -> dict[str, Any]:
    """Those arrays of a scan from which blocks are cut, by name."""
    return {name: array for name, array in scan.arrays.items() if name != "noise_covariance"}


def in_memory_blocks(scan: Scan, found: Survey | None = None) -> tuple[Partition, list[Block]]:
    """Check a scan that fits in memory, unless it has been surveyed, and cut it into blocks."""
    sampling = (found or survey(scan)).sampling
    geometry = Partition.of(scan, sampling)
    arrays = scan_arrays(scan)
    for name in arrays.keys() & {"kspace", "maps", "reference"}:
        arrays[name] = read_complex(arrays[name], (slice(None),) * len(arrays[name].shape))
    if sampling and geometry.readout:
        axis = scan.axes.index(geometry.readout)
        if "mask" in arrays:
            arrays["kspace"] = arrays["kspace"] * arrays["mask"]
        for name in arrays.keys() & {"kspace", "reference"}:
            arrays[name] = geometry.to_planes(arrays[name], axis)
        arrays["mask"] = sampling.lines[geometry.readout]
    numbers = range(geometry.count)
    return geometry, [geometry.block(arrays, n, *geometry.samples(arrays, n)) for n in numbers]


def energy(kspace: np.ndarray) -> float:
    """Σ|k|², in double precision so that no scale of the data overflows it."""
    parts = np.ascontiguousarray(kspace).view(np.float32).ravel()
    return float(np.einsum("i,i->", parts, parts, dtype=np.float64))


def _centre(size: int, full: int) -> slice:
    start = full // 2 - size // 2
    return slice(start, start + size)


def _region(axes: tuple[str, ...], position: Mapping[str, int]) -> Region:
    at = {axis: slice(index, index + 1) for axis, index in position.items()}
    return tuple(at.get(axis, slice(None)) for axis in axes)


def _without(axes: tuple[str, ...], name: str) -> tuple[str, ...]:
    return tuple(axis for axis in axes if axis != name)


def _sets_first(maps: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return np.ascontiguousarray(np.moveaxis(maps.reshape(*shape, -1), -1, 0), np.complex64)
