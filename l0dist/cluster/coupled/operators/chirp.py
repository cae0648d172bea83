"""Fourier sums of any length along a vector's only axis.

Bluestein's identity, 2jk = j² + k² − (k − j)², makes the sum a convolution. The vector is folded
into a grid, on which the convolution is Bailey's four-step FFT there and back: four transposes.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.fft

from l0dist.cluster.coupled.slabs import Layout
from l0dist.cluster.coupled.space import Rows, SlabSpace
from l0dist.cluster.coupled.vector import SlabVector


class _Tables(NamedTuple):
    before: SlabVector
    after: SlabVector
    twiddles: SlabVector
    spectrum: SlabVector


def turn(numerators: np.ndarray, denominator: int) -> np.ndarray:
    """exp(−2πi·numerators / denominator), with the whole turns removed exactly."""
    return np.exp(-2j * np.pi / denominator * (numerators % denominator))


class Chirp:
    """y[k] = Σ x[j]·exp(−2πi·(aj + b)(ck + d) / period), for j and k from 0 to n − 1."""

    def __init__(
        self, space: SlabSpace, n: int, period: int, ab: tuple[int, int], cd: tuple[int, int]
    ) -> None:
        self._space, self._period, self._coefficients = space, period, (*ab, *cd)
        self._line = space.chunking.layout((n,), 0)
        width = 1 << (math.isqrt(n).bit_length() - 1)
        height = math.ceil(n / width)
        self._folded = Layout((height, width), 0, math.ceil(self._line.rows / width))
        self._padded = space.chunking.layout((scipy.fft.next_fast_len(2 * height), width), 1)
        self._tables: dict[np.dtype, _Tables] = {}

    def forward(self, x: SlabVector) -> SlabVector:
        tables = self._tables_for(x)
        return self._convolve(x * tables.before, tables) * tables.after

    def adjoint(self, y: SlabVector) -> SlabVector:
        tables = self._tables_for(y)
        return (self._convolve(y.conj() * tables.after, tables) * tables.before).conj()

    def _convolve(self, x: SlabVector, tables: _Tables) -> SlabVector:
        space, (height, width) = self._space, self._folded.shape
        spans = [(a * width, min(b * width, x.size)) for a, b in self._folded.spans]
        grid = space.blockwise(self._folded, x.dtype, _fold, Rows(x, 0, spans), width)
        grid = self._first_steps(space.split(grid, 1), tables.twiddles)
        grid = space.split(space.apply(_filter_rows, grid, tables.spectrum), 1)
        columns = space.chunking.layout(self._folded.shape, 1)
        grid = space.blockwise(columns, x.dtype, _last_step, grid, tables.twiddles, height)
        spans = [(a // width, math.ceil(b / width)) for a, b in self._line.spans]
        return space.build(self._line, x.dtype, _unfold, Rows(grid, 0, spans))

    def _first_steps(self, grid: SlabVector, twiddles: SlabVector) -> SlabVector:
        columns = self._space.blockwise(self._padded, grid.dtype, _first_step, grid, twiddles)
        return self._space.split(columns, 0)

    def _tables_for(self, vector: SlabVector) -> _Tables:
        dtype = np.result_type(vector.dtype, np.complex64)
        if dtype not in self._tables:
            space, (a, b, c, d) = self._space, self._coefficients
            period = 2 * self._period
            before = space.build(self._line, complex, _quadratic, (a * c, 2 * a * d, 0), period)
            terms = (a * c, 2 * b * c, 2 * b * d)
            after = space.build(self._line, complex, _quadratic, terms, period)
            twiddles = space.build(self._padded, complex, _twiddles)
            kernel = space.build(self._padded, complex, _kernel, a * c, period)
            spectrum = space.apply(scipy.fft.fft, self._first_steps(kernel, twiddles))
            tables = (before, after, twiddles, spectrum)
            self._tables[dtype] = _Tables(*(table.astype(dtype) for table in tables))
        return self._tables[dtype]


def _quadratic(layout: Layout, slab: int, terms: tuple[int, ...], period: int) -> np.ndarray:
    index = np.arange(*layout.span(slab))
    return turn((terms[0] * index + terms[1]) % period * index + terms[2] % period, period)


def _twiddles(layout: Layout, slab: int) -> np.ndarray:
    products = np.outer(np.arange(layout.shape[0]), np.arange(*layout.span(slab)))
    return turn(products, math.prod(layout.shape))


def _kernel(layout: Layout, slab: int, rate: int, period: int) -> np.ndarray:
    height, width = layout.shape
    index = np.add.outer(np.arange(height) * width, np.arange(*layout.span(slab)))
    distance = np.minimum(index, height * width - index)
    return turn(-rate * distance % period * distance, period)


def _fold(block: np.ndarray, width: int) -> np.ndarray:
    return np.pad(block, (0, -block.size % width)).reshape(-1, width)


def _unfold(layout: Layout, slab: int, rows: np.ndarray) -> np.ndarray:
    start, stop = layout.span(slab)
    return rows.reshape(-1)[start % rows.shape[1] :][: stop - start]


def _first_step(columns: np.ndarray, twiddles: np.ndarray) -> np.ndarray:
    return scipy.fft.fft(columns, len(twiddles), axis=0) * twiddles


def _filter_rows(rows: np.ndarray, spectrum: np.ndarray) -> np.ndarray:
    return scipy.fft.ifft(scipy.fft.fft(rows) * spectrum, overwrite_x=True)


def _last_step(columns: np.ndarray, twiddles: np.ndarray, height: int) -> np.ndarray:
    return scipy.fft.ifft(columns * twiddles.conj(), axis=0, overwrite_x=True)[:height].copy()
