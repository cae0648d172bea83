"""Planned Fourier transforms: FFTW's measured plan or SciPy's, whichever is faster here."""

import math
import threading
import time
from collections.abc import Callable, Sequence
from functools import lru_cache
from importlib import import_module
from typing import Any

import numpy as np

from l0dist.operators import wisdom
from l0dist.operators.base import Shape, floating
from l0dist.operators.fftw import pyfftw

# Below this many points, planning costs more than it could ever save.
_SMALLEST_PLANNED = 2**12
# Plans own a buffer that Dask cannot spill, so few are kept.
_PLANS_KEPT = 6
_local = threading.local()


class Plan:
    """An unnormalised transform of `buffer`, in place. It belongs to one thread."""

    def __init__(self, shape: Shape, dtype: np.dtype, axes: tuple[int, ...]) -> None:
        self.buffer: np.ndarray = pyfftw.empty_aligned(shape, dtype)
        self.axes = axes
        #: A forward and a backward transform together multiply by this.
        self.points = math.prod(shape[axis] for axis in axes)
        self.forward: Callable[[], Any] = self._scipy_forward
        self.backward: Callable[[], Any] = self._scipy_backward
        if axes and self.buffer.size >= _SMALLEST_PLANNED:
            with wisdom.PLANNING:
                self._prefer_faster(f"{shape} {dtype} {axes}")

    def _prefer_faster(self, transform: str) -> None:
        fftw_wins = wisdom.recall(transform)
        if fftw_wins is False:
            return
        if fftw_wins is None:
            import_module("scipy.fft")  # Not while it is being timed.
        forward = self._measured("FFTW_FORWARD")
        wins = fftw_wins or self._seconds(forward) < self._seconds(self._scipy_forward)
        if wins:
            self.forward, self.backward = forward, self._measured("FFTW_BACKWARD")
        if fftw_wins is None:
            wisdom.remember(transform, wins)

    def _measured(self, direction: str) -> Callable[[], None]:
        buffer = self.buffer
        return pyfftw.FFTW(buffer, buffer, self.axes, direction, ("FFTW_MEASURE",), 1).execute

    def _seconds(self, transform: Callable[[], Any]) -> float:
        self.buffer[...] = 0
        times = []
        for _ in range(min(7, 1 + 2**22 // self.buffer.size)):
            began = time.thread_time()  # Not wall time: other workers share these cores.
            transform()
            times.append(time.thread_time() - began)
        return min(times)

    def _scipy_forward(self) -> None:
        import scipy.fft  # Late, since that takes as long as solving a slice.

        self._keep(scipy.fft.fftn(self.buffer, axes=self.axes, overwrite_x=True))

    def _scipy_backward(self) -> None:
        import scipy.fft

        self._keep(scipy.fft.ifftn(self.buffer, axes=self.axes, overwrite_x=True, norm="forward"))

    def _keep(self, result: np.ndarray) -> None:
        # SciPy may overwrite its input, but does not promise to.
        if not np.may_share_memory(result, self.buffer):
            self.buffer[...] = result


def plan(shape: Shape, dtype: Any, axes: Sequence[int] | None = None) -> Plan:
    """This thread's plan for complex arrays of this shape, in the precision of `dtype`."""
    if not hasattr(_local, "plans"):
        _local.plans = lru_cache(_PLANS_KEPT)(Plan)
    chosen = range(len(shape)) if axes is None else sorted(axis % len(shape) for axis in axes)
    complex_type = np.result_type(floating(dtype), np.complex64)
    return _local.plans(tuple(shape), complex_type, tuple(a for a in chosen if shape[a] > 1))


def fft(array: np.ndarray, axes: Sequence[int], inverse: bool = False) -> np.ndarray:
    """The unitary transform, with k = 0 first, for a shape that will come again and again."""
    planned = plan(array.shape, array.dtype, axes)
    planned.buffer[...] = array
    (planned.backward if inverse else planned.forward)()
    return planned.buffer * (1 / math.sqrt(planned.points))


def centred_fft(array: np.ndarray, axes: Sequence[int], inverse: bool = False) -> np.ndarray:
    """The unitary transform with both origins at n // 2, unplanned: for work that is done once."""
    axes = tuple(axes)
    transform = np.fft.ifftn if inverse else np.fft.fftn
    shifted = np.fft.ifftshift(array, axes)
    shifted = shifted.astype(np.result_type(floating(shifted.dtype), np.complex64), copy=False)
    return np.fft.fftshift(transform(shifted, axes=axes, norm="ortho", out=shifted), axes)
