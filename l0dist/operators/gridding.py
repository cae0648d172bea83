"""A few Fourier samples of a plane, by Kaiser–Bessel gridding (Beatty et al., IEEE TMI 24:799).

With few samples the transform is most of the cost. This one keeps its interpolation weights and
uses our planned transforms, which makes it quicker than FINUFFT or the Toeplitz form.
"""

import math

import numpy as np
import scipy.special

from l0dist.operators.base import Operator, Shape
from l0dist.operators.compiled import kernel
from l0dist.operators.fft import plan

# Together these keep the error under 1 in 1000, even for an image that fills its corners.
_WIDTH, _LEAST_OVERSAMPLING = 6, 1.3


class Gridding(Operator):
    """`NonUniformFourier` of one image: (1, row, column) -> (1, sample)."""

    is_complex = True

    def __init__(self, trajectory: np.ndarray, grid: Shape, weights: np.ndarray) -> None:
        self.input_shape, self.output_shape = (1, *grid), (1, len(trajectory))
        self._fine = tuple(_quick_size(_LEAST_OVERSAMPLING * size) for size in grid)
        places, taps, scales = zip(*map(_along_axis, trajectory.T, grid, self._fine), strict=True)
        self._places = np.stack(places, 1).astype(np.uint32)
        self._taps = np.stack([taps[0] * weights[:, None], taps[1]], 1).astype(np.float32)
        # Twice over, for the real and the imaginary parts.
        self._scales = np.outer(scales[0], np.repeat(scales[1], 2)).astype(np.float32)

    @property
    def nbytes(self) -> int:
        return self._places.nbytes + self._taps.nbytes + self._scales.nbytes

    def forward(self, x: np.ndarray) -> np.ndarray:
        planned = plan(self._fine, np.complex64)
        image = np.ascontiguousarray(x[0], np.complex64).view(np.float32)
        planned.buffer.fill(0)
        _exchange(image, self._scales, planned.buffer.view(np.float32), True)
        planned.forward()
        return _interpolate(planned.buffer, self._places, self._taps)[None]

    def adjoint(self, y: np.ndarray) -> np.ndarray:
        planned, image = plan(self._fine, np.complex64), np.empty(self.input_shape, np.complex64)
        planned.buffer.fill(0)
        _spread(np.ascontiguousarray(y[0], np.complex64), self._places, self._taps, planned.buffer)
        planned.backward()
        _exchange(image[0].view(np.float32), self._scales, planned.buffer.view(np.float32), False)
        return image


def _quick_size(least: float) -> int:
    """The next power of two, or 5, 6 or 7 quarters of one."""
    unit = 2 ** max(1, math.floor(math.log2(least)) - 2)
    return unit * math.ceil(least / unit)


def _along_axis(points: np.ndarray, size: int, fine: int) -> tuple[np.ndarray, ...]:
    """Each sample's cells and their weights, and each pixel's factor that undoes the kernel."""
    shape = math.pi * math.sqrt((_WIDTH * (1 - size / fine / 2)) ** 2 - 0.8)
    position = points.astype(float)[:, None] * fine / size
    cells = np.ceil(position - _WIDTH / 2) + np.arange(_WIDTH)
    inside = np.maximum(1 - (2 * (cells - position) / _WIDTH) ** 2, 0)
    root = np.sqrt(shape**2 - (math.pi * _WIDTH * (np.arange(size) - size // 2) / fine) ** 2)
    peak = scipy.special.i0(shape)
    taps = scipy.special.i0(shape * np.sqrt(inside)) / peak
    return cells % fine, taps, peak * root / (_WIDTH * np.sinh(root) * math.sqrt(size))


@kernel
def _exchange(image: np.ndarray, scales: np.ndarray, padded: np.ndarray, load: bool) -> None:
    """Copy scales · image into the larger grid, with its centre at the origin, or back."""
    rows, half = len(image), image.shape[1] // 4 * 2
    for row in range(rows):
        line = padded[(row - rows // 2) % len(padded)]
        for start, stop, at in ((0, half, len(line) - half), (half, image.shape[1], 0)):
            values, factors, cells = image[row, start:stop], scales[row, start:stop], line[at:]
            if load:
                for n in range(len(values)):
                    cells[n] = values[n] * factors[n]
            else:
                for n in range(len(values)):
                    values[n] = cells[n] * factors[n]


@kernel
def _interpolate(cells: np.ndarray, places: np.ndarray, taps: np.ndarray) -> np.ndarray:
    samples = np.empty(len(places), np.complex64)
    for n in range(len(samples)):
        real = imaginary = np.float32(0)
        for i in range(_WIDTH):
            a = b = np.float32(0)
            for j in range(_WIDTH):
                value = cells[places[n, 0, i], places[n, 1, j]]
                a += taps[n, 1, j] * value.real
                b += taps[n, 1, j] * value.imag
            real += taps[n, 0, i] * a
            imaginary += taps[n, 0, i] * b
        samples[n] = complex(real, imaginary)
    return samples


@kernel
def _spread(samples: np.ndarray, places: np.ndarray, taps: np.ndarray, cells: np.ndarray) -> None:
    for n in range(len(samples)):
        for i in range(_WIDTH):
            a, b = taps[n, 0, i] * samples[n].real, taps[n, 0, i] * samples[n].imag
            row = places[n, 0, i]
            for j in range(_WIDTH):
                cells[row, places[n, 1, j]] += complex(taps[n, 1, j] * a, taps[n, 1, j] * b)
