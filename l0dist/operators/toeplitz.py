"""FᴴWF for samples off the grid, as a convolution that needs no interpolation.

The image is embedded in a grid of twice its size (Wajer and Pruessmann, ISMRM 2001). Most lines of
that grid hold only zeros, or are not wanted afterwards, and those are never transformed.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import scipy.fft

from l0dist.operators.base import Shape
from l0dist.operators.compiled import kernel
from l0dist.operators.fft import plan
from l0dist.operators.nufft import NonUniformFourier
from l0dist.operators.threads import in_threads

# So many complex values, and half as many again, stay in the second cache.
_CACHED_POINTS = 2**16


@dataclass(frozen=True, eq=False)
class Convolution:
    """Of a 2-D or 3-D image with the point-spread function of a trajectory."""

    #: Real, on the doubled grid.
    spectrum: np.ndarray

    @classmethod
    def of(
        cls, parts: Iterable[tuple[np.ndarray, np.ndarray]], grid: Shape, threads: int = 1
    ) -> "Convolution":
        """From the trajectory and the weights of `NonUniformFourier`, in any number of parts."""
        tile = tuple(size // 2 for size in doubled(grid))
        # The function is the conjugate of its mirror image, so half of the last axis will do.
        spread = np.zeros((*(2 * size for size in tile[:-1]), tile[-1]), np.complex64)
        for trajectory, weights in parts:
            _add_spread(spread, trajectory, weights, grid, threads)
        spread = scipy.fft.fftn(
            spread, axes=range(len(grid) - 1), overwrite_x=True, workers=threads
        )
        spectrum, scale = spread.view(np.float32), 1 / (2 * spread.size * math.prod(grid))
        for rows in np.array_split(spread, len(spread) if len(grid) == 3 else 1):
            rows.view(np.float32)[...] = scipy.fft.hfft(rows, 2 * tile[-1]) * np.float32(scale)
        return cls(spectrum)

    @property
    def nbytes(self) -> int:
        return self.spectrum.nbytes

    def apply(self, image: np.ndarray) -> None:
        """In place, on a contiguous complex64 image."""
        if image.ndim == 2:
            _convolve_planes(image[None], self.spectrum[None])
            return
        # After a transform along the first axis, each plane is a problem that fits the cache.
        height, full, lines = len(image), len(self.spectrum), image.reshape(len(image), -1)
        rest = np.empty((full - height, *image.shape[1:]), np.complex64)
        # An odd multiple of a cache line, or a column would fall on few of the cache's sets.
        width = 8 * (_CACHED_POINTS // 16 // full | 1)
        outer, others = plan((full, width), np.complex64, [0]), rest.reshape(len(rest), -1)
        for start in range(0, lines.shape[1], width):
            outer.buffer[height:] = 0
            _exchange(lines, start, outer.buffer[:height], True)
            outer.forward()
            _exchange(lines, start, outer.buffer[:height], False)
            _exchange(others, start, outer.buffer[height:], False)
        _convolve_planes(image, self.spectrum[:height])
        _convolve_planes(rest, self.spectrum[height:])
        for start in range(0, lines.shape[1], width):
            _exchange(lines, start, outer.buffer[:height], True)
            _exchange(others, start, outer.buffer[height:], True)
            outer.backward()
            _exchange(lines, start, outer.buffer[:height], False)


def doubled(grid: Shape) -> Shape:
    """The grid in which an image is embedded: at least twice its own, and quick to transform."""
    return tuple(2 * scipy.fft.next_fast_len(size, real=True) for size in grid)


def _add_spread(
    spread: np.ndarray, trajectory: np.ndarray, weights: np.ndarray, grid: Shape, threads: int
) -> None:
    """A tile of the image's own size at a time, since a transform of the whole is far larger."""
    tile = np.array([*(size // 2 for size in spread.shape[:-1]), spread.shape[-1]])
    cycles = (trajectory / grid).astype(np.float32, copy=False)
    power = np.square(weights, dtype=np.float32) * np.float32(math.sqrt(tile.prod()))

    def add(corners: np.ndarray) -> None:
        fourier = NonUniformFourier(cycles * tile.astype(np.float32), tuple(tile.tolist()))
        for corner in corners:
            angles = cycles @ (2 * np.pi * (tile // 2 - corner * tile)).astype(np.float32)
            values = power * (np.cos(angles) + np.complex64(1j) * np.sin(angles))
            place = tuple(map(slice, corner * tile, (corner + 1) * tile))
            spread[place] += fourier.adjoint(values[None])[0]

    corners = np.array(list(np.ndindex(*(2,) * (len(grid) - 1), 1)))
    in_threads(add, np.array_split(corners, min(threads, len(corners))), threads)


def _convolve_planes(images: np.ndarray, spectra: np.ndarray) -> None:
    # Columns first: their transforms are the slower, and there are fewer before rows are padded.
    count = min(len(images), max(1, _CACHED_POINTS // spectra[0].size))
    columns = plan((count, spectra.shape[1], images.shape[2]), np.complex64, [1])
    rows = plan((count, *spectra.shape[1:]), np.complex64, [2])
    for start in range(0, len(images), count):
        some = images[start : start + count]
        _fill(columns.buffer, some)
        columns.forward()
        _fill(rows.buffer, columns.buffer)
        rows.forward()
        _scale(rows.buffer.reshape(-1), spectra[start : start + count].reshape(-1))
        rows.backward()
        _fill(columns.buffer, rows.buffer)
        columns.backward()
        _fill(some, columns.buffer)


@kernel
def _fill(target: np.ndarray, source: np.ndarray) -> None:
    """Copy a stack of planes, cut or padded with zeros along each axis."""
    for plane in range(len(target)):
        for row in range(target.shape[1]):
            line, given = target[plane, row], 0
            if plane < len(source) and row < source.shape[1]:
                values, given = source[plane, row], min(len(line), source.shape[2])
                for column in range(given):
                    line[column] = values[column]
            line[given:] = 0


@kernel
def _exchange(lines: np.ndarray, start: int, buffer: np.ndarray, load: bool) -> None:
    """Copy the columns from `start` into the buffer, or back."""
    for row in range(len(lines)):
        values, cells = lines[row, start : start + buffer.shape[1]], buffer[row]
        if load:
            for column in range(len(values)):
                cells[column] = values[column]
            cells[len(values) :] = 0
        else:
            for column in range(len(values)):
                values[column] = cells[column]


@kernel
def _scale(values: np.ndarray, factors: np.ndarray) -> None:
    for n in range(len(factors)):
        values[n] = complex(values[n].real * factors[n], values[n].imag * factors[n])
