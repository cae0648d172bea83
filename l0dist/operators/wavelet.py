"""Orthonormal wavelets on any shape."""

from collections.abc import Sequence
from itertools import product
from numbers import Integral
from typing import Any

import numpy as np

from l0dist.errors import InputError
from l0dist.operators.base import Operator, Shape, floating
from l0dist.operators.wavelet_filters import filter_axis, halo

#: Where the coefficients of one sub-band lie. Every slice has a start and a step.
Band = tuple[slice, ...]


class Wavelet(Operator):
    """Orthonormal wavelet synthesis, from coefficients to an image of the same shape.

    `.H` is the analysis. Edges are periodic and nothing is padded. Where sizes divide by
    ``2**levels`` the values are those of PyWavelets' "periodization", but in place: level l
    (from 0) transforms every ``2**l``-th entry and leaves its details at the odd multiples of that.

    Args:
        shape: The image's shape, of any sizes.
        name: "haar", or a Daubechies, symlet or coiflet name such as "db4" or "sym8".
        levels: How many times to halve. An axis drops out once it is down to one entry.
        axes: The axes to transform; by default all.

    Example:
        >>> (l0dist.operators.Wavelet(4, "haar", levels=2).H @ np.ones(4)).round(6)
        array([2., 0., 0., 0.])
    """

    is_unitary = True
    orthonormal_rows = True

    def __init__(
        self,
        shape: int | Sequence[int],
        name: str = "haar",
        levels: int = 4,
        axes: Sequence[int] | None = None,
    ) -> None:
        self.input_shape = self.output_shape = _checked_shape(shape)
        rank = len(self.input_shape)
        if not isinstance(levels, Integral) or int(levels) < 0:
            raise InputError(f"levels must be a whole number, 0 or more, not {levels!r}")
        if axes is not None and not all(axis in range(-rank, rank) for axis in axes):
            raise InputError(f"axes {tuple(axes)} are not all axes of shape {self.input_shape}")
        self.name: str = str(name)
        #: The rows of its own lattice that a level reads beyond a slab of whole pairs.
        self.halo: int = halo(self.name)
        self.axes: tuple[int, ...] = tuple(
            range(rank) if axes is None else sorted({axis % rank for axis in axes})
        )
        longest = max((self.input_shape[axis] for axis in self.axes), default=1)
        self.levels: int = min(int(levels), (longest - 1).bit_length())

    def forward(self, x: np.ndarray) -> np.ndarray:
        """Compute the image.

        Args:
            x: The coefficients, or for Haar a slab of them that begins at a multiple of 2^levels.
        """
        return self._synthesise(_own_copy(x), self.levels)

    def adjoint(self, y: np.ndarray) -> np.ndarray:
        """Compute the coefficients.

        Args:
            y: The image, or for Haar a slab of it that begins at a multiple of 2^levels.
        """
        return self._analyse(_own_copy(y), self.levels)

    def normal(self, x: np.ndarray) -> np.ndarray:
        return _own_copy(x)

    def lattice(self, level: int) -> Band:
        """The entries on which a level acts.

        :meta private:
        """
        rank = len(self.input_shape)
        return tuple(slice(0, None, 2**level if axis in self.axes else 1) for axis in range(rank))

    def filter_level(self, lattice: np.ndarray, synthesis: bool) -> np.ndarray:
        """One level along every axis, of a C-contiguous array that may be overwritten.

        :meta private:
        """
        for axis in self.axes:
            if lattice.shape[axis] > 1:
                lattice = filter_axis(lattice, axis, self.name, synthesis)
        return lattice

    @property
    def bands(self) -> list[Band]:
        """The sub-bands, which partition the coefficients. The coarsest comes last.

        :meta private:
        """
        bands = []
        for level in range(self.levels):
            starts = [
                (0, 2**level) if axis in self.axes and size > 2**level else (0,)
                for axis, size in enumerate(self.input_shape)
            ]
            steps = [each.step for each in self.lattice(level + 1)]
            bands += [
                tuple(slice(start, None, step) for start, step in zip(corner, steps, strict=True))
                for corner in product(*starts)
                if any(corner)
            ]
        bands.append(self.lattice(self.levels))
        # Sets of coil maps lie along a short untransformed axis, and differ greatly in strength.
        if 0 not in self.axes and (sets := self.input_shape[0]) <= 4:
            return [
                (slice(index, None, sets), *band[1:]) for index in range(sets) for band in bands
            ]
        return bands

    def _analyse(self, array: np.ndarray, levels: int) -> np.ndarray:
        if levels:
            array = self.filter_level(array, synthesis=False)
        if levels > 1:
            array[self.lattice(1)] = self._analyse(array[self.lattice(1)].copy(), levels - 1)
        return array

    def _synthesise(self, array: np.ndarray, levels: int) -> np.ndarray:
        if levels > 1:
            array[self.lattice(1)] = self._synthesise(array[self.lattice(1)].copy(), levels - 1)
        return self.filter_level(array, synthesis=True) if levels else array

    def __repr__(self) -> str:
        return f"Wavelet({self.input_shape}, {self.name!r}, levels={self.levels})"


def _checked_shape(shape: Any) -> Shape:
    sizes = np.atleast_1d(shape)
    if sizes.ndim != 1 or not sizes.size or sizes.dtype.kind not in "iu" or sizes.min() < 1:
        raise InputError(f"a wavelet's shape must be positive whole numbers, not {shape!r}")
    return tuple(sizes.tolist())


def _own_copy(array: np.ndarray) -> np.ndarray:
    return np.array(array, floating(array.dtype), order="C")
