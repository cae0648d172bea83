"""The masked Fourier transform: across each slab, then, after a transpose, along the split axis.

K-space stays transposed, so A and Aᴴ cost one transpose each. AᴴA costs two, or none if the mask
is constant along the split axis, where the two transforms cancel.
"""

import math
from collections.abc import Sequence
from copy import copy
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from l0dist.cluster.coupled.operators.base import SplitOperator
from l0dist.cluster.coupled.operators.chirp import Chirp, turn
from l0dist.cluster.coupled.slabs import Layout, first_long_axis
from l0dist.cluster.coupled.space import Rows, SlabSpace
from l0dist.cluster.coupled.vector import SlabVector
from l0dist.errors import InputError
from l0dist.operators.base import Operator, Shape
from l0dist.operators.fft import plan
from l0dist.operators.fourier import PartialFourier, varying_axes
from l0dist.operators.probing import band_powers, band_spectra, without_rounding
from l0dist.operators.wavelet import Wavelet
from l0dist.solvers import vectors

Axes = tuple[int, ...]


class SplitFourier(SplitOperator):
    """For arrays (*leading, *grid), with two or three grid axes."""

    is_complex = True

    def __init__(
        self,
        space: SlabSpace,
        mask: Any,
        samples: int | None,
        varying: Sequence[int] | None,
        leading: Shape = (),
        real: bool = False,
    ) -> None:
        """`samples` counts the mask's True entries, and `varying` lists its non-constant axes.

        If they are None, the workers find them when they are first needed. The mask is a vector,
        or any array that the space can load.
        """
        self.space, self._mask = space, mask
        if samples is not None and varying is not None:
            self._survey = samples, tuple(varying)
        self.input_shape = self.output_shape = (*leading, *mask.shape)
        self.real_input, self.orthonormal_rows = real, not real
        self._first = len(leading)
        self._grid = tuple(range(self._first, len(self.input_shape)))
        self.image_axis, self.kspace_axis = (
            self._first + axis for axis in split_axes(mask.shape, space.chunking.slabs)
        )
        self._masks: dict[int, SlabVector] = {}

    @classmethod
    def of(cls, space: SlabSpace, whole: PartialFourier, leading: Shape = ()) -> "SplitFourier":
        if whole.lazy_mask is not None:
            return cls(space, whole.lazy_mask, None, None, leading, whole.real_input)
        mask, samples = whole.mask, whole.measurement_count
        return cls(space, mask, samples, varying_axes(mask), leading, whole.real_input)

    @cached_property
    def _survey(self) -> tuple[int, Axes]:
        mask = self._mask_along(self.kspace_axis)
        axis = mask.layout.axis
        # Each slab also sees the row before it, so that a change between slabs is noticed.
        rows = Rows(mask, axis, [(max(0, start - 1), stop) for start, stop in mask.layout.spans])
        changes = self.space.visit(mask.layout, _varying, rows)
        return _samples_in(mask), tuple(sorted(set().union(*changes)))

    @property
    def _varying(self) -> Axes:
        return tuple(self._first + axis for axis in self._survey[1])

    def band_norms(self, wavelet: Wavelet) -> list[float] | None:
        """The norm of a column of this operator after the wavelet, for each of its bands."""
        if self._first:
            return None
        mask = self._mask_along(self.kspace_axis)
        powers = self.space.visit(mask.layout, _band_powers, band_spectra(wavelet), mask)
        return without_rounding(np.sqrt(sum(powers)).tolist())

    def for_coils(self, coils: int) -> "SplitFourier":
        """The same transform, for a leading axis of another length."""
        other = copy(self)
        other.input_shape = other.output_shape = (coils, *self._mask.shape)
        return other

    def forward(self, x: SlabVector) -> SlabVector:
        planes = self._in_image(_transform, x, self._across(self._grid), False)
        return self._in_kspace(_transform, planes, False)

    def adjoint(self, y: SlabVector) -> SlabVector:
        planes = self._in_kspace(_transform, y, True)
        return self._unknown(self._in_image(_transform, planes, self._across(self._grid), True))

    def normal(self, x: SlabVector) -> SlabVector:
        if self.image_axis not in self._varying:
            mask = self._mask_along(self.image_axis)
            return self._unknown(self._in_image(_filter, x, self._varying, mask))
        across = self._across(self._varying)
        planes = self._in_kspace(_filter, self._in_image(_transform, x, across, False))
        return self._unknown(self._in_image(_transform, planes, across, True))

    def measured(self, x: SlabVector) -> SlabVector:
        if self.image_axis in self._varying:
            return self.forward(x)
        return self._in_image(
            _transform, x, self._varying, False, self._mask_along(self.image_axis)
        )

    def column_norms(self) -> float:
        return math.sqrt(self._survey[0] / math.prod(self._mask.shape))

    def norm_bound(self) -> float:
        return 1.0

    @property
    def measurement_count(self) -> int:
        return math.prod(self.input_shape[: self._first]) * self._survey[0]

    def _across(self, axes: Axes) -> Axes:
        return tuple(axis for axis in axes if axis != self.image_axis)

    def _unknown(self, x: SlabVector) -> SlabVector:
        return x.real if self.real_input else x

    def _in_image(self, function: Any, x: SlabVector, *arguments: Any) -> SlabVector:
        x = self.space.split(x, self.image_axis)
        return self.space.blockwise(x.layout, _complex(x), function, x, *arguments)

    def _in_kspace(self, function: Any, y: SlabVector, *arguments: Any) -> SlabVector:
        """A masked transform along the axis that the image has split."""
        y, mask = self.space.split(y, self.kspace_axis), self._mask_along(self.kspace_axis)
        axes = (self.image_axis,)
        return self.space.blockwise(y.layout, _complex(y), function, y, axes, *arguments, mask)

    def _mask_along(self, axis: int) -> SlabVector:
        if axis not in self._masks:
            mask, along = self._mask, axis - self._first
            if isinstance(mask, SlabVector):
                self._masks[axis] = self.space.split(mask, along)
            else:
                self._masks[axis] = self.space.load(mask, along, bool)
        return self._masks[axis]


def split_axes(grid: Shape, slabs: int) -> tuple[int, int]:
    """The axes along which the image and k-space are split."""
    image = first_long_axis(grid, slabs)
    others = tuple(0 if axis == image else size for axis, size in enumerate(grid))
    return image, first_long_axis(others, slabs)


class LineFourier(SplitOperator):
    """For a mask with one axis, where there is no other to transpose to."""

    def __init__(self, space: SlabSpace, whole: Operator, mask: Any) -> None:
        self.imitate(space, whole)
        self._mask = space.load(mask, 0, bool)
        (n,) = whole.input_shape
        self._scale = 1 / math.sqrt(n)
        self._chirp = Chirp(space, n, n, (1, -(n // 2)), (1, -(n // 2)))

    def forward(self, x: SlabVector) -> SlabVector:
        return self._chirp.forward(x) * self._mask * self._scale

    def adjoint(self, y: SlabVector) -> SlabVector:
        x = self._chirp.adjoint(y * self._mask) * self._scale
        return x.real if self.real_input else x

    def column_norms(self) -> float:
        return math.sqrt(self.measurement_count / self._mask.size)

    def norm_bound(self) -> float:
        return 1.0

    @cached_property
    def measurement_count(self) -> int:
        return _samples_in(self._mask)


def _samples_in(mask: SlabVector) -> int:
    if samples := vectors.count(mask):
        return samples
    raise InputError("the mask is empty: it marks no sample as measured")


def _varying(_: Layout, __: int, mask: np.ndarray) -> Axes:
    return varying_axes(mask)


def _band_powers(
    layout: Layout, slab: int, spectra: list[np.ndarray], mask: np.ndarray
) -> np.ndarray:
    own = [
        each[:, slice(*layout.span(slab))] if axis == layout.axis else each
        for axis, each in enumerate(spectra)
    ]
    return band_powers(own, mask)


def _complex(vector: SlabVector) -> np.dtype:
    return np.result_type(vector.dtype, np.complex64)


def _transform(
    block: np.ndarray, axes: Axes, inverse: bool, mask: np.ndarray | None = None
) -> np.ndarray:
    """The centred, unitary transform. The mask applies on the side of k-space."""
    planned = plan(block.shape, block.dtype, axes)
    before, after = _centring(block.shape, axes, inverse, planned.buffer.dtype)
    np.multiply(block, before, out=planned.buffer)
    if mask is not None and inverse:
        planned.buffer *= mask
    (planned.backward if inverse else planned.forward)()
    if mask is not None and not inverse:
        planned.buffer *= mask
    return planned.buffer * after


def _filter(block: np.ndarray, axes: Axes, mask: np.ndarray) -> np.ndarray:
    """There and back, with the mask between."""
    planned = plan(block.shape, block.dtype, axes)
    before, _ = _centring(block.shape, axes, False, planned.buffer.dtype)
    np.multiply(block, before, out=planned.buffer)
    planned.forward()
    planned.buffer *= mask
    planned.backward()
    return planned.buffer * (before.conj() / planned.points)


@lru_cache(16)
def _centring(shape: Shape, axes: Axes, inverse: bool, dtype: np.dtype) -> tuple[np.ndarray, ...]:
    """Factors before and after a plain FFT that move both origins to n // 2, and normalise.

    They ride on the copies into and out of the plan's buffer, which a shift could not.
    """
    before = after = np.ones((1,) * len(shape), complex)
    for axis in axes:
        n, sign = shape[axis], -1 if inverse else 1
        index = np.arange(n).reshape([n if a == axis else 1 for a in range(len(shape))])
        before = before * turn(-sign * (n // 2) * index, n)
        after = after * turn(sign * (n // 2) * (n // 2 - index), n) / math.sqrt(n)
    return before.astype(dtype), after.astype(dtype)
