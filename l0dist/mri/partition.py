"""How a scan splits into blocks, and how their images go back together."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from l0dist.errors import InputError
from l0dist.mri.block import Block
from l0dist.mri.pieces import Region, broadcast_region
from l0dist.mri.sampling import Sampling
from l0dist.mri.scan import SPATIAL_AXES, TRAJECTORY_AXES, Scan


@dataclass(frozen=True)
class Partition:
    """The axes that count a scan's blocks, and those that one block spans.

    An *image* is one index of each batch axis but the joint one. Its blocks are numbered together:
    by window of the series, and last by plane.
    """

    sizes: dict[str, int]
    image_sizes: dict[str, int]
    #: The axis along which one inverse FFT turns each volume into planes.
    readout: str | None
    #: The batch axis that is solved as one series.
    joint: str | None = None
    #: The frames that one block keeps, and those at either side that it solves but does not keep.
    window: int = 1
    halo: int = 0
    #: Off the grid: how many times the image's field of view is solved for, along each axis.
    widening: float = 1.0

    @classmethod
    def of(cls, scan: Scan, sampling: Sampling | None = None) -> "Partition":
        """Into single images or, where the sampling allows, planes."""
        partition = cls(scan.sizes, scan.image_sizes, sampling.readout() if sampling else None)
        if not partition.block_shape:
            raise InputError(f"{scan!r} has no x, y or z axis longer than 1 (see --axes)")
        return partition

    def joined(self, axis: str, most: int, halo: int) -> "Partition":
        """With an axis solved as one series, in even windows that keep at most so many frames."""
        windows = math.ceil(self.sizes[axis] / most)
        window = math.ceil(self.sizes[axis] / windows)
        return replace(self, joint=axis, window=window, halo=halo if windows > 1 else 0)

    @cached_property
    def unjoined(self) -> "Partition":
        return replace(self, joint=None, window=1, halo=0)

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
        batch = [axis for axis in self.image_sizes if axis not in (*SPATIAL_AXES, self.joint)]
        counts = {
            axis: self.image_sizes[axis] for axis in [*batch, self.joint, self.readout] if axis
        }
        if self.joint:
            counts[self.joint] = math.ceil(counts[self.joint] / self.window)
        return counts

    @property
    def count(self) -> int:
        return math.prod(self.block_counts.values())

    @property
    def blocks_per_image(self) -> int:
        return math.prod(self.block_counts[axis] for axis in (self.joint, self.readout) if axis)

    @property
    def frames(self) -> int:
        """The most frames that a block holds, its halo included."""
        return min(self.window + 2 * self.halo, self.sizes[self.joint]) if self.joint else 1

    @cached_property
    def grid(self) -> dict[str, int]:
        """The spatial axes and sizes of one block's image, before the crop."""
        spatial = (axis for axis in self.image_sizes if axis not in self.block_counts)
        return {axis: size for axis in spatial if (size := self._solved_size(axis)) > 1}

    @property
    def block_shape(self) -> tuple[int, ...]:
        return tuple(self.grid.values())

    @cached_property
    def sample_sizes(self) -> dict[str, int]:
        """The axes along which the samples of one frame of one block lie."""
        sizes = self.sizes.items()
        return {axis: n for axis, n in sizes if axis in TRAJECTORY_AXES or axis in self.grid}

    @property
    def sample_shape(self) -> tuple[int, ...]:
        return tuple(self.sample_sizes.values())

    @property
    def gain(self) -> float:
        """The factor on a block's samples, since its transform is unitary on the wider grid."""
        widened = (axis for axis in self.grid if axis not in self.sizes)
        return math.sqrt(math.prod(self.image_sizes[axis] / self.grid[axis] for axis in widened))

    def _solved_size(self, axis: str) -> int:
        size = self.image_sizes[axis]
        if axis in self.sizes or size == 1:
            return self.sizes.get(axis, size)
        return size + 2 * round(size * (self.widening - 1) / 2)

    def crop(self, axis: str) -> slice:
        """The part of a spatial axis that the image keeps."""
        start = self._solved_size(axis) // 2 - self.image_sizes[axis] // 2
        return slice(start, start + self.image_sizes[axis])

    def position(self, number: int) -> dict[str, int]:
        indices = np.unravel_index(number, tuple(self.block_counts.values()))
        return dict(zip(self.block_counts, map(int, indices), strict=True))

    def frame_numbers(self, number: int) -> list[int]:
        """The blocks of the `unjoined` partition that are the frames of this one."""
        assert self.joint
        position, counts = self.position(number), self.unjoined.block_counts
        indices: dict[str, Any] = position | {self.joint: self._frames(number)[0]}
        return np.ravel_multi_index([indices[n] for n in counts], tuple(counts.values())).tolist()

    def _frames(self, number: int) -> tuple[range, range]:
        """The frames that a block solves, and those that it keeps."""
        assert self.joint
        start, length = self.position(number)[self.joint] * self.window, self.sizes[self.joint]
        first = max(0, min(start - self.halo, length - self.frames))
        return range(first, first + self.frames), range(start, min(start + self.window, length))

    def image_region(self, number: int) -> Region:
        spans = {axis: slice(at, at + 1) for axis, at in self.position(number).items()}
        if self.joint:
            kept = self._frames(number)[1]
            spans[self.joint] = slice(kept.start, kept.stop)
        return tuple(spans.get(axis, slice(None)) for axis in self.image_axes)

    def cropped(self, block_image: np.ndarray, number: int) -> np.ndarray:
        """A block's image without its halo and margins, shaped to fill its `image_region`."""
        kept = {axis: self.crop(axis) for axis in self.grid}
        if self.joint:
            solved, frames = self._frames(number)
            span = slice(frames.start - solved.start, frames.stop - solved.start)
            kept = {self.joint: span} | kept
        order = [list(kept).index(axis) for axis in self.image_axes if axis in kept]
        absent = [n for n, axis in enumerate(self.image_axes) if axis not in kept]
        return np.expand_dims(block_image[tuple(kept.values())].transpose(order), absent)

    def assemble(self, block_images: list[np.ndarray]) -> np.ndarray:
        image = np.empty(self.image_shape, np.complex64)
        for number, block_image in enumerate(block_images):
            image[self.image_region(number)] = self.cropped(block_image, number)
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
        """An unjoined block's part of an array with the scan's axes: (coil, *samples, *others)."""
        axes = list(self.sizes)
        part = self._part(array, axes, number)
        if "coil" in axes:
            part = np.moveaxis(part, axes.index("coil"), 0)
            axes.remove("coil")
        else:
            part = part[np.newaxis]
        return part[(slice(None), *(slice(None) if n in self.sample_sizes else 0 for n in axes))]

    def _part(self, array: Any, axes: list[str], number: int) -> np.ndarray:
        position = self.position(number)
        if self.readout:
            position[self.readout] += self.crop(self.readout).start
        spans = {axis: slice(index, index + 1) for axis, index in position.items()}
        region = broadcast_region(tuple(spans.get(axis, slice(None)) for axis in axes), array.shape)
        return np.asarray(array[region + (slice(None),) * (len(array.shape) - len(axes))])

    def samples(self, arrays: Mapping[str, Any], number: int) -> tuple[np.ndarray, np.ndarray]:
        """An unjoined block's k-space, zero off its mask, and that mask."""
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
        return Block(kspace, mask, maps, reference, plane=bool(self.readout))

    def _block_off_grid(
        self, arrays: Mapping[str, Any], number: int, kspace: np.ndarray, mask: np.ndarray
    ) -> Block:
        def per_sample(values: np.ndarray) -> np.ndarray:
            return np.broadcast_to(values, mask.shape).flatten()

        points = self.cut(arrays["trajectory"], number)[0]
        coordinates = []
        for axis, size in self.grid.items():
            if axis in self.sizes:  # The partitions of a stack that does not split into planes.
                along = [-1 if name == axis else 1 for name in self.sample_sizes]
                values = (np.arange(size, dtype=np.float32) - size // 2).reshape(along)
            else:
                values = points[..., SPATIAL_AXES.index(axis)] * (size / self.image_sizes[axis])
            coordinates.append(per_sample(values))
        density = self.cut(arrays["density"], number)[0] if "density" in arrays else None
        kspace = kspace.reshape(self.coils, -1)
        return Block(
            kspace if self.gain == 1 else kspace * np.float32(self.gain),
            mask.ravel(),
            self._maps_off_grid(arrays["maps"], number) if "maps" in arrays else None,
            trajectory=np.stack(coordinates, axis=-1),
            density=None if density is None else per_sample(density),
            matrix=self.block_shape,
        )

    def _maps_off_grid(self, maps: Any, number: int) -> np.ndarray:
        """From ([*batch axes,] coil, x, y[, z][, set])."""
        axes = ["coil", *(axis for axis in SPATIAL_AXES if axis in self.image_sizes)]
        if len(maps.shape) > len(axes) + 1:
            axes = [*(axis for axis in self.block_counts if axis != self.readout), *axes]
        solved = [axis for axis in axes if axis in self.grid]
        part = self._part(maps, axes, number)
        sets = _sets_first(part, (self.coils, *(self.grid[axis] for axis in solved)))
        return np.ascontiguousarray(sets.transpose(0, 1, *(2 + solved.index(n) for n in self.grid)))


def energy(kspace: np.ndarray) -> float:
    """Σ|k|², in double precision so that no scale of the data overflows it."""
    parts = np.ascontiguousarray(kspace).view(np.float32).ravel()
    return float(np.einsum("i,i->", parts, parts, dtype=np.float64))


def _sets_first(maps: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return np.ascontiguousarray(np.moveaxis(maps.reshape(*shape, -1), -1, 0), np.complex64)
