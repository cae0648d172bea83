"""Wavelets on slabs: with no exchange for Haar on aligned slabs, otherwise one halo a level."""

import math

import numpy as np

from l0dist.cluster.coupled.operators.base import SplitOperator
from l0dist.cluster.coupled.slabs import Layout, along
from l0dist.cluster.coupled.space import Rows, SlabSpace
from l0dist.cluster.coupled.vector import SlabVector
from l0dist.operators.wavelet import Wavelet
from l0dist.operators.wavelet_filters import filter_axis


class SplitWavelet(SplitOperator):
    """It leaves a vector split along the axis that it came with."""

    def __init__(self, space: SlabSpace, whole: Wavelet) -> None:
        self.imitate(space, whole)
        self._wavelet, self.bands = whole, whole.bands

    def forward(self, x: SlabVector) -> SlabVector:
        if self._is_local(x.layout):
            return self.space.blockwise(x.layout, x.dtype, self._wavelet.forward, x)
        return self._synthesise(x, self._wavelet.levels)

    def adjoint(self, y: SlabVector) -> SlabVector:
        if self._is_local(y.layout):
            return self.space.blockwise(y.layout, y.dtype, self._wavelet.adjoint, y)
        return self._analyse(y, self._wavelet.levels)

    def normal(self, x: SlabVector) -> SlabVector:
        return x

    def _is_local(self, layout: Layout) -> bool:
        wavelet = self._wavelet
        if layout.count == 1 or layout.axis not in wavelet.axes or not wavelet.levels:
            return True
        return not wavelet.halo and layout.rows % 2**wavelet.levels == 0

    def _analyse(self, lattice: SlabVector, levels: int) -> SlabVector:
        lattice = self._filter(lattice, synthesis=False)
        if levels == 1:
            return lattice
        return self._with_coarse(lattice, self._analyse(self._coarse(lattice), levels - 1))

    def _synthesise(self, lattice: SlabVector, levels: int) -> SlabVector:
        if levels > 1:
            coarse = self._synthesise(self._coarse(lattice), levels - 1)
            lattice = self._with_coarse(lattice, coarse)
        return self._filter(lattice, synthesis=True)

    def _filter(self, lattice: SlabVector, synthesis: bool) -> SlabVector:
        layout, halo = lattice.layout, self._wavelet.halo
        if layout.count == 1:
            arguments = (lattice, self._wavelet, synthesis)
            return self.space.blockwise(layout, lattice.dtype, _filter_whole, *arguments)
        pairs = (_whole_pairs(layout, slab) for slab in range(layout.count))
        spans = [(start - halo, stop + halo) for start, stop in pairs]
        rows = Rows(lattice, layout.axis, spans, period=layout.length // 2 * 2)
        return self.space.build(
            layout, lattice.dtype, _filter_slab, lattice, rows, self._wavelet, synthesis
        )

    def _coarse(self, lattice: SlabVector) -> SlabVector:
        """Every second entry. Slabs of an even length halve where they are."""
        fine, halved = lattice.layout, self._wavelet.lattice(1)
        shape = tuple(len(range(n)[part]) for n, part in zip(fine.shape, halved, strict=True))
        layout = Layout(shape, fine.axis, math.ceil(fine.rows / 2))
        spans = [(2 * start, min(2 * stop, fine.length)) for start, stop in layout.spans]
        rows = Rows(lattice, fine.axis, spans)
        return self.space.blockwise(layout, lattice.dtype, _subsample, rows, halved)

    def _with_coarse(self, lattice: SlabVector, coarse: SlabVector) -> SlabVector:
        layout = lattice.layout
        spans = [(start // 2, math.ceil(stop / 2)) for start, stop in layout.spans]
        rows = Rows(coarse, layout.axis, spans)
        return self.space.build(layout, lattice.dtype, _interleave, lattice, rows, self._wavelet)


def _whole_pairs(layout: Layout, slab: int) -> tuple[int, int]:
    """The pairs of rows that cover a slab. An odd last row belongs to none."""
    (start, stop), paired = layout.span(slab), layout.length // 2 * 2
    return min(start // 2 * 2, paired - 2), min(stop + stop % 2, paired)


def _filter_whole(block: np.ndarray, wavelet: Wavelet, synthesis: bool) -> np.ndarray:
    return wavelet.filter_level(block.copy(), synthesis)


def _filter_slab(
    layout: Layout, slab: int, own: np.ndarray, rows: np.ndarray, wavelet: Wavelet, synthesis: bool
) -> np.ndarray:
    axis, (start, stop) = layout.axis, layout.span(slab)
    first, last = _whole_pairs(layout, slab)
    rows = filter_axis(rows.copy(), axis, wavelet.name, synthesis)
    offset, paired = wavelet.halo + start - first, min(stop, last) - start
    parts = rows[along(axis, offset, offset + paired)], own[along(axis, paired, stop - start)]
    result = np.ascontiguousarray(np.concatenate(parts, axis))
    for other in wavelet.axes:
        if other != axis and result.shape[other] > 1:
            result = filter_axis(result, other, wavelet.name, synthesis)
    return result


def _subsample(rows: np.ndarray, lattice: tuple[slice, ...]) -> np.ndarray:
    return rows[lattice].copy()


def _interleave(
    layout: Layout, slab: int, fine: np.ndarray, coarse: np.ndarray, wavelet: Wavelet
) -> np.ndarray:
    odd, result = layout.span(slab)[0] % 2, fine.copy()
    result[along(layout.axis, odd, layout.rows)][wavelet.lattice(1)] = coarse[
        along(layout.axis, odd, layout.rows + 1)
    ]
    return result
