"""FᴴWF for samples off the grid, as a convolution that needs no interpolation."""

import math
from functools import lru_cache

import numpy as np
import scipy.fft

from l0dist.operators.base import Shape
from l0dist.operators.coils import add_conjugate_product
from l0dist.operators.compiled import kernel
from l0dist.operators.fft import plan
from l0dist.operators.nufft import NonUniformFourier


class ToeplitzFourier(NonUniformFourier):
    """`NonUniformFourier` of one image, (1, *grid), with a quicker `normal`.

    That is a circular convolution on a grid of twice the size. That grid's even and odd frequencies
    are taken in turn, each by a transform of the image's own size, which stays in cache.
    """

    def __init__(self, trajectory: np.ndarray, grid: Shape, weights: np.ndarray) -> None:
        super().__init__(trajectory, grid, 1, weights)
        doubled = NonUniformFourier(2 * trajectory, tuple(2 * size for size in grid))
        spread = np.fft.ifftshift(doubled.adjoint(weights[None] ** 2)[0])
        pixels = math.prod(grid)
        spectrum = scipy.fft.fftn(spread).real / math.sqrt(2 ** len(grid) * pixels**3)
        halves = np.ndindex((2,) * len(grid))
        self.spectra = np.stack(
            [spectrum[tuple(slice(odd, None, 2) for odd in half)].ravel() for half in halves]
        )

    def normal(self, x: np.ndarray) -> np.ndarray:
        planned = plan(self.input_shape[1:], np.complex64)
        image, work = np.ascontiguousarray(x, np.complex64).reshape(-1), planned.buffer.reshape(-1)
        result = np.zeros_like(image)
        for ramp, spectrum in zip(_ramps(self.input_shape[1:]), self.spectra, strict=True):
            np.multiply(image, ramp, out=work)
            planned.forward()
            _scale(work, spectrum)
            planned.backward()
            add_conjugate_product(ramp, work, result)
        return result.reshape(x.shape)


@lru_cache(1)
def _ramps(grid: Shape) -> np.ndarray:
    """The phases that move a spectrum by half a step, along each choice of axes."""
    turns = np.ix_(*(np.exp(-1j * np.pi * np.arange(n) / n).astype(np.complex64) for n in grid))
    halves = np.ndindex((2,) * len(grid))
    return np.stack([np.ravel(math.prod(map(pow, turns, half))) for half in halves])


@kernel
def _scale(values: np.ndarray, factors: np.ndarray) -> None:
    for n in range(len(values)):
        values[n] = complex(values[n].real * factors[n], values[n].imag * factors[n])
