"""The centred, unitary Fourier transform, kept on a mask."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from l0dist.errors import InputError
from l0dist.operators.base import Operator
from l0dist.operators.compiled import kernel
from l0dist.operators.fft import Plan, plan


class PartialFourier(Operator):
    """The unitary Fourier transform followed by a mask, with both origins at index n // 2.

    The output has the mask's shape, with zeros where nothing is measured.

    Args:
        mask: 1 where a sample is measured and 0 elsewhere, with 1 to 3 axes. A Dask array will do.
        real: Whether the unknown is real. The adjoint then keeps only the real part.

    Example:
        >>> abs(l0dist.operators.PartialFourier([0, 1, 1, 0]) @ [0, 0, 2, 0])
        array([0., 1., 1., 0.])
    """

    is_complex = True
    #: A Dask mask. It is loaded only if the operator is applied to NumPy arrays.
    lazy_mask: Any = None

    def __init__(self, mask: ArrayLike, real: bool = False) -> None:
        given: Any = mask
        is_lazy = hasattr(given, "__dask_graph__") and not any(map(math.isnan, given.shape))
        given = given if is_lazy else np.asarray(given)
        if given.dtype.kind not in "biufc" or not 1 <= given.ndim <= 3:
            raise InputError(f"a mask has 1 to 3 axes of 0 and 1, not {given.shape} {given.dtype}")
        self.input_shape = self.output_shape = given.shape
        self.real_input = bool(real)
        self.orthonormal_rows = not real
        if is_lazy:
            self.lazy_mask = given if given.dtype == bool else given.map_blocks(_marks, dtype=bool)
        else:
            self._hold(given)

    def __getattr__(self, name: str) -> Any:
        if self.lazy_mask is None or name not in ("mask", "_samples", "_varying", "_corner_mask"):
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        self._hold(np.asarray(self.lazy_mask))
        return vars(self)[name]

    def _hold(self, given: np.ndarray) -> None:
        mask = _marks(given)
        if not mask.any():
            raise InputError("the mask is empty: it marks no sample as measured")
        self.mask, self._samples = mask, int(np.count_nonzero(mask))
        # AᴴA commutes with circular shifts, so it needs no centring, and no transform at all
        # along an axis on which the mask is constant.
        self._varying = varying_axes(self.mask)
        one_line = tuple(slice(None if a in self._varying else 1) for a in range(self.mask.ndim))
        self._corner_mask = np.fft.ifftshift(self.mask[one_line])

    def forward(self, x: np.ndarray) -> np.ndarray:
        planned = plan(self.input_shape, x.dtype)
        _roll_into(planned.buffer, x, -1)
        planned.forward()
        result = _centred_copy(planned)
        result *= self.mask
        return result

    def adjoint(self, y: np.ndarray) -> np.ndarray:
        planned = plan(self.input_shape, y.dtype)
        _roll_into(planned.buffer, y, -1)
        self._mask_corner(planned.buffer)
        planned.backward()
        return _centred_copy(planned, self.real_input)

    def normal(self, x: np.ndarray) -> np.ndarray:
        planned = self.convolution_plan(x.dtype)
        planned.buffer[...] = x
        self.convolve(planned)
        return (planned.buffer.real if self.real_input else planned.buffer) * (1 / planned.points)

    def convolution_plan(self, dtype: Any) -> Plan:
        """The FFT plan for `convolve`, along the axes on which the mask varies.

        :meta private:
        """
        return plan(self.input_shape, dtype, self._varying)

    def convolve(self, planned: Plan) -> None:
        """Apply `planned.points` · FᴴMF to the plan's buffer, in place.

        :meta private:
        """
        planned.forward()
        self._mask_corner(planned.buffer)
        planned.backward()

    def _mask_corner(self, spectrum: np.ndarray) -> None:
        """In place, with k = 0 first."""
        if self._corner_mask.shape == spectrum.shape:  # NumPy would first make the mask complex.
            parts = spectrum.reshape(-1).view(spectrum.real.dtype)
            _keep_marked(parts, self._corner_mask.reshape(-1).view(np.uint8))
        else:
            spectrum *= self._corner_mask

    def column_norms(self) -> float:
        return math.sqrt(self._samples / self.mask.size)

    def norm_bound(self) -> float:
        return 1.0

    @property
    def measurement_count(self) -> int:
        return self._samples


@kernel
def _keep_marked(parts: np.ndarray, marks: np.ndarray) -> None:
    for n in range(len(marks)):
        factor = np.float32(marks[n])
        parts[2 * n] *= factor
        parts[2 * n + 1] *= factor


def _marks(given: np.ndarray) -> np.ndarray:
    mask = np.ascontiguousarray(given != 0)
    if given.dtype != bool and not np.array_equal(mask, given):
        raise InputError("a mask holds only 0 and 1")
    return mask


def varying_axes(mask: np.ndarray) -> tuple[int, ...]:
    return tuple(a for a in range(mask.ndim) if not (mask == mask.take([0], axis=a)).all())


def _centred_copy(planned: Plan, real: bool = False) -> np.ndarray:
    source = planned.buffer.real if real else planned.buffer
    result = np.empty(source.shape, source.dtype)
    _roll_into(result, source, 1)
    result *= 1 / math.sqrt(planned.points)
    return result


def _roll_into(target: np.ndarray, source: np.ndarray, sign: int) -> None:
    """fftshift (sign 1) or ifftshift (sign -1), with no temporary."""
    for corner in np.ndindex((2,) * source.ndim):
        to, come = [], []
        for half, size in zip(corner, source.shape, strict=True):
            shift = sign * (size // 2) % size
            to.append(slice(shift, None) if half else slice(shift))
            come.append(slice(size - shift) if half else slice(size - shift, None))
        target[tuple(to)] = source[tuple(come)]
