"""Some rows of the DCT: the real part of a Fourier sum, then a choice of entries."""

import math
from typing import Any

import numpy as np

from l0dist.cluster.coupled.operators.base import SplitOperator
from l0dist.cluster.coupled.operators.chirp import Chirp
from l0dist.cluster.coupled.slabs import Layout
from l0dist.cluster.coupled.space import Rows, SlabSpace
from l0dist.cluster.coupled.vector import SlabVector
from l0dist.operators.base import Operator
from l0dist.solvers import vectors

Spans = list[tuple[int, int]]


class SplitDCT(SplitOperator):
    def __init__(self, space: SlabSpace, whole: Operator, rows: Any) -> None:
        self.imitate(space, whole)
        (n,) = whole.input_shape
        self._chirp = Chirp(space, n, 4 * n, (2, 1), (1, 0))
        self._rows, self._has_mean = space.load(rows, 0), False
        line, chosen = space.chunking.layout((n,), 0), self._rows.layout
        meets = np.zeros((chosen.count, line.count), bool)
        for slab in range(chosen.count):
            some = rows[chosen.region(slab)]
            meets[slab, some // line.rows] = True
            self._has_mean |= bool(some.min() == 0)
        self._picking, self._placing = _visits(meets, line), _visits(meets.T, chosen)

    def forward(self, x: SlabVector) -> SlabVector:
        if x.dtype.kind == "c":
            return self.forward(x.real) + 1j * self.forward(x.imag)
        spectrum = vectors.indexed(_normalised, self._chirp.forward(x).real, x.size)
        y = self.space.blank(self.output_shape, x.dtype)
        for spans in self._picking:
            y = self.space.build(
                y.layout, y.dtype, _pick, y, self._rows, Rows(spectrum, 0, spans), spans
            )
        return y

    def adjoint(self, y: SlabVector) -> SlabVector:
        if y.dtype.kind == "c":
            return self.adjoint(y.real) + 1j * self.adjoint(y.imag)
        spectrum = vectors.indexed(_normalised, self._placed(y), self.shape[1])
        return self._chirp.adjoint(spectrum).real

    def column_norms(self) -> SlabVector:
        # cos²θ = (1 + cos 2θ) / 2, so one Fourier sum at twice the frequency covers every column.
        m, n = self.shape
        chosen = self._placed(self.space.blank((m,), float) + 1)
        cosines = Chirp(self.space, n, 4 * n, (2, 1), (2, 0)).adjoint(chosen).real
        squares = (cosines + (m - self._has_mean)) / n
        return np.sqrt(squares * (squares > 1e-12 * m / n))

    def _placed(self, y: SlabVector) -> SlabVector:
        spectrum = self.space.blank(self.input_shape, y.dtype)
        for spans in self._placing:
            parts = Rows(self._rows, 0, spans), Rows(y, 0, spans)
            spectrum = self.space.build(spectrum.layout, y.dtype, _place, spectrum, *parts)
        return spectrum


def _visits(meets: np.ndarray, source: Layout) -> list[Spans]:
    """Turns, in each of which every slab reads one of the source's slabs that it needs."""
    needed = [np.flatnonzero(row).tolist() or [0] for row in meets]
    turns = range(max(map(len, needed)))
    return [[source.span(slabs[turn % len(slabs)]) for slabs in needed] for turn in turns]


def _normalised(first: int, spectrum: np.ndarray, n: int) -> np.ndarray:
    result = spectrum * math.sqrt(2 / n)
    if first == 0:
        result[0] /= math.sqrt(2)
    return result


def _pick(
    _: Layout, slab: int, y: np.ndarray, rows: np.ndarray, spectrum: np.ndarray, spans: Spans
) -> np.ndarray:
    start, stop = spans[slab]
    here, result = (rows >= start) & (rows < stop), y.copy()
    result[here] = spectrum[rows[here] - start]
    return result


def _place(
    layout: Layout, slab: int, spectrum: np.ndarray, rows: np.ndarray, y: np.ndarray
) -> np.ndarray:
    start, stop = layout.span(slab)
    here, result = (rows >= start) & (rows < stop), spectrum.copy()
    result[rows[here] - start] = y[here]
    return result
