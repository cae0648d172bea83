"""Coil maps followed by samples along a trajectory."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from l0dist.operators.base import Operator, Shape
from l0dist.operators.coils import Coils
from l0dist.operators.memo import remembered
from l0dist.operators.nufft import NonUniformFourier
from l0dist.operators.threads import in_threads
from l0dist.operators.toeplitz import Convolution

# Samples a pixel, by the number of axes. With fewer, it is quicker to interpolate them.
_TOEPLITZ_FROM = {2: 0.4, 3: 0.1}


def is_convolved(samples: int, grid: Shape) -> bool:
    """Whether FᴴF is quicker as a convolution than by going to the samples and back."""
    return samples >= _TOEPLITZ_FROM.get(len(grid), math.inf) * math.prod(grid)


@remembered
def convolution_of(
    trajectory: np.ndarray, weights: np.ndarray, grid: Shape, *, threads: int = 1
) -> Convolution:
    """Computed once for all blocks that share a trajectory."""
    return Convolution.of([(trajectory, weights)], grid, threads)


class NonCartesianSense(Operator):
    """Images (set, *grid) -> weighted samples (coil, sample).

    Each thread takes one coil at a time. The result does not depend on their number.
    """

    is_complex = True

    def __init__(
        self, maps: np.ndarray, trajectory: np.ndarray, weights: np.ndarray, threads: int = 1
    ) -> None:
        self.coils, self.trajectory, self.weights = Coils(maps), trajectory, weights
        count, self._grid = self.coils.output_shape[0], self.coils.output_shape[1:]
        self.input_shape, self.output_shape = self.coils.input_shape, (count, len(trajectory))
        self._threads = threads
        self.is_convolved = is_convolved(len(trajectory), self._grid)
        self._kept = None if self.is_convolved else self._transforms()

    def _transforms(self) -> list[NonUniformFourier]:
        """One for each thread. Their plans are large, so they are kept only if used often."""
        return [
            NonUniformFourier(self.trajectory, self._grid, 1, self.weights)
            for _ in range(self._threads)
        ]

    def forward(self, x: np.ndarray) -> np.ndarray:
        x, fouriers = self.coils.as_complex(x), self._kept or self._transforms()

        def measured(coil: int, thread: int) -> np.ndarray:
            return fouriers[thread].forward(_seen(self.coils, x, coil))

        return np.concatenate(list(_each_coil(self.coils, measured, self._threads)))

    def adjoint(self, y: np.ndarray) -> np.ndarray:
        fouriers = self._kept or self._transforms()
        return _gathered(
            self.coils, lambda coil, thread: fouriers[thread].adjoint(y[coil][None]), self._threads
        )

    def normal(self, x: np.ndarray) -> np.ndarray:
        if not self.is_convolved:
            return super().normal(x)
        return convolved(self.coils, self.convolution, x, self._threads)

    @cached_property
    def convolution(self) -> Convolution:
        return convolution_of(self.trajectory, self.weights, self._grid, threads=self._threads)

    def column_norms(self) -> np.ndarray:
        pixels = math.prod(self._grid)
        return self.coils.column_norms() * (float(np.linalg.norm(self.weights)) / math.sqrt(pixels))

    @property
    def measurement_count(self) -> int:
        return self.output_shape[0] * int(np.count_nonzero(self.weights))


def convolved(
    coils: Coils, convolution: Convolution, x: np.ndarray, threads: int = 1
) -> np.ndarray:
    """AᴴAx in the Toeplitz form."""
    x = np.ascontiguousarray(x, np.complex64)

    def blurred(coil: int, _: int) -> np.ndarray:
        image = _seen(coils, x, coil)
        convolution.apply(image[0])
        return image

    return _gathered(coils, blurred, threads)


def _seen(coils: Coils, x: np.ndarray, coil: int) -> np.ndarray:
    image = np.empty((1, *x.shape[1:]), x.dtype)
    coils.spread(x, coil, image)
    return image


def _each_coil(
    coils: Coils, function: Callable[[int, int], np.ndarray], threads: int
) -> Iterator[np.ndarray]:
    """`function(coil, thread)` in the coils' order, a few at a time so that few are held."""
    numbers = range(coils.output_shape[0])
    for first in numbers[::threads]:
        some = numbers[first : first + threads]
        yield from in_threads(lambda coil: function(coil, coil % threads), some, threads)


def _gathered(coils: Coils, image_of: Callable[[int, int], np.ndarray], threads: int) -> np.ndarray:
    total = np.zeros(coils.input_shape, np.complex64)
    for coil, image in enumerate(_each_coil(coils, image_of, threads)):
        coils.gather(image, coil, total)
    return total
