"""One frame's samples, in the form that gives the misfit's gradient most quickly."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial

import numpy as np

from l0dist.mri.model import Model
from l0dist.mri.normal_form import sampling_norm
from l0dist.operators.base import Shape
from l0dist.operators.compiled import kernel
from l0dist.operators.fft import centred_fft, plan
from l0dist.operators.fourier import varying_axes
from l0dist.operators.gridding import Gridding
from l0dist.operators.memo import remembered
from l0dist.operators.nufft import NonUniformFourier
from l0dist.operators.off_grid import convolution_of, is_convolved
from l0dist.solvers import vectors
from l0dist.solvers.least_squares.conjugate_gradients import spectral_norm


class Samples(ABC):
    """A frame's data y, and the sampling F that takes one coil's image to them."""

    @abstractmethod
    def buffer(self) -> np.ndarray:
        """Where this thread is to put a coil's image v before it calls `residual`."""

    @abstractmethod
    def residual(self, image: np.ndarray, coil: int) -> tuple[np.ndarray, float]:
        """Fᴴ(Fv − y), good until this thread's next call, and ‖Fv − y‖². It may overwrite v."""

    @abstractmethod
    def norm(self) -> float:
        """‖F‖, from just above."""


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

    def norm(self) -> float:
        return 1.0


class TrajectorySamples(Samples):
    """Weighted samples off the grid, which are interpolated at each use."""

    def __init__(
        self, data: np.ndarray, trajectory: np.ndarray, weights: np.ndarray, grid: Shape
    ) -> None:
        self._grid, self._data = grid, data
        self._sampling = trajectory, weights, grid
        self._fourier = (
            _gridding(trajectory, grid, weights)
            if len(grid) == 2
            else NonUniformFourier(trajectory, grid, 1, weights)
        )

    def buffer(self) -> np.ndarray:
        return np.empty(self._grid, np.complex64)

    def residual(self, image: np.ndarray, coil: int) -> tuple[np.ndarray, float]:
        difference = self._fourier.forward(image[None]) - self._data[coil]
        return self._fourier.adjoint(difference)[0], float(np.vdot(difference, difference).real)

    def norm(self) -> float:
        find = partial(spectral_norm, self._fourier, self.buffer()[None])
        return float(_norm(*self._sampling, find=find))


class ToeplitzSamples(Samples):
    """The same, kept as Fᴴy and the convolution FᴴF."""

    def __init__(
        self, data: np.ndarray, trajectory: np.ndarray, weights: np.ndarray, grid: Shape
    ) -> None:
        self._sampling = trajectory, weights, grid
        self._convolution = convolution_of(*self._sampling)
        self._images = NonUniformFourier(trajectory, grid, len(data), weights).adjoint(data)
        self._energies = [vectors.norm(samples) ** 2 for samples in data]

    def buffer(self) -> np.ndarray:
        return np.empty(self._images.shape[1:], np.complex64)

    def residual(self, image: np.ndarray, coil: int) -> tuple[np.ndarray, float]:
        result = image.copy()
        self._convolution.apply(result)
        parts = (each.reshape(-1).view(np.float32) for each in (result, self._images[coil], image))
        return result, _subtract(*parts) + self._energies[coil]

    def norm(self) -> float:
        find = partial(sampling_norm, self._convolution, self._images.shape[1:])
        return float(_norm(*self._sampling, find=find))


_gridding = remembered(Gridding)


@remembered
def _norm(*sampling: object, find: Callable[[], float]) -> np.float64:
    return np.float64(find())


def frame_samples(model: Model, frame: int) -> Samples | None:
    """None if the frame has none."""
    mask, data, grid = model.mask[frame], model.data[:, frame], model.image_shape
    if model.trajectory is None or model.weights is None:
        return GridSamples(data, mask) if mask.any() else None
    used = mask & (model.weights[frame] > 0)
    if not used.any():
        return None
    kind = ToeplitzSamples if is_convolved(int(used.sum()), grid) else TrajectorySamples
    return kind(data[:, used], model.trajectory[frame, used], model.weights[frame, used], grid)


@kernel
def _subtract(blurred: np.ndarray, measured: np.ndarray, image: np.ndarray) -> float:
    """Take Fᴴy from FᴴFv, and return ‖Fv − y‖² − ‖y‖²."""
    total = 0.0
    for n in range(len(image)):
        blurred[n] -= measured[n]
        total += image[n] * (blurred[n] - measured[n])
    return total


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
