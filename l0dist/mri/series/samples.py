"""One frame's samples, in the form that gives the misfit's gradient most quickly."""

from abc import ABC, abstractmethod

import numpy as np

from l0dist.operators.compiled import kernel
from l0dist.operators.fft import centred_fft, plan
from l0dist.operators.fourier import varying_axes


class Samples(ABC):
    """A frame's data y, and the sampling F that takes one coil's image to them."""

    @abstractmethod
    def buffer(self) -> np.ndarray:
        """Where this thread is to put a coil's image v before it calls `residual`."""

    @abstractmethod
    def residual(self, image: np.ndarray, coil: int) -> tuple[np.ndarray, float]:
        """Fᴴ(Fv − y), good until this thread's next call, and ‖Fv − y‖². It may overwrite v."""


class GridSamples(Samples):
    """Only measured samples are kept, and an axis along which all are is never transformed."""

    def __init__(self, kspace: np.ndarray, mask: np.ndarray) -> None:
        self._shape, self._axes = mask.shape, varying_axes(mask)
        self._indices = np.flatnonzero(np.fft.ifftshift(mask, self._axes)).astype(np.uint32)
        self._values = np.empty((len(kspace), len(self._indices)), np.complex64)
        planned = plan(self._shape, np.complex64, self._axes)
        for values, samples in zip(self._values, kspace, strict=True):
            planned.buffer[...] = centred_fft(samples, range(mask.ndim), inverse=True)
            planned.forward()
            values[...] = planned.buffer.reshape(-1)[self._indices]

    def buffer(self) -> np.ndarray:
        return plan(self._shape, np.complex64, self._axes).buffer

    def residual(self, image: np.ndarray, coil: int) -> tuple[np.ndarray, float]:
        planned = plan(self._shape, np.complex64, self._axes)
        planned.forward()
        scale = np.float32(1 / planned.points)
        squares = _keep_difference(image.reshape(-1), self._indices, self._values[coil], scale)
        planned.backward()
        return image, squares * planned.points


class TrajectorySamples(Samples):
    def __init__(
        self, data: np.ndarray, trajectory: np.ndarray, weights: np.ndarray, grid: tuple[int, ...]
    ) -> None:
        from l0dist.operators.nufft import NonUniformFourier

        used = weights > 0
        self._grid, self._data = grid, data[:, used]
        self.fourier = NonUniformFourier(trajectory[used], grid, 1, weights[used])

    def buffer(self) -> np.ndarray:
        return np.empty(self._grid, np.complex64)

    def residual(self, image: np.ndarray, coil: int) -> tuple[np.ndarray, float]:
        difference = self.fourier.forward(image[None]) - self._data[coil]
        return self.fourier.adjoint(difference)[0], float(np.vdot(difference, difference).real)


@kernel
def _keep_difference(
    spectrum: np.ndarray, indices: np.ndarray, values: np.ndarray, scale: np.float32
) -> float:
    """Leave scale · (spectrum − values) at the indices and zero elsewhere; return its Σ|·|²."""
    difference, squares = np.empty_like(values), 0.0
    for n in range(len(indices)):
        value = spectrum[indices[n]] - values[n]
        real, imaginary = value.real * scale, value.imag * scale
        difference[n] = complex(real, imaginary)
        squares += real * real + imaginary * imaginary
    spectrum[:] = 0
    for n in range(len(indices)):
        spectrum[indices[n]] = difference[n]
    return squares
