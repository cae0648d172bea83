"""Column norms by probing, as in `operators/probing.py`, with no whole vector anywhere."""

import math
from typing import TYPE_CHECKING

import numpy as np

from l0dist.cluster.coupled.slabs import Layout
from l0dist.cluster.coupled.vector import SlabVector
from l0dist.operators.probing import (
    band_middle,
    fill_bands,
    signs,
    without_rounding,
)
from l0dist.operators.wavelet import Band
from l0dist.solvers import reductions, vectors

if TYPE_CHECKING:
    from l0dist.cluster.coupled.operators.base import SplitOperator

_PROBES = 128


def probe_column_norms(operator: "SplitOperator") -> SlabVector:
    """One value for each wavelet sub-band, or else an estimate."""
    space, axis = operator.space, operator.input_axis()
    real = np.dtype(np.float32 if operator.shape[1] > 2**20 else np.float64)
    x = space.blank(operator.input_shape, operator.input_dtype(real), axis)
    bands = getattr(operator, "bands", None)
    if not bands:
        return _sketch(operator, operator.forward(x))
    norms = operator.separable_band_norms() or without_rounding(
        [_band_norm(operator, x, band) for band in bands]
    )
    return space.build(x.layout, real, _filled, bands, norms, real)


def _band_norm(operator: "SplitOperator", x: SlabVector, band: Band) -> float:
    """That of the middle column, unless the band's root mean square is much larger."""
    norm = vectors.norm(operator.measured(vectors.put(x, band_middle(band, x.shape), 1)))
    if operator.orthonormal_rows:
        return norm
    everywhere = tuple(slice(0, None, 1) for _ in band)
    probe = x.space.build(x.layout, x.dtype, _filled, [everywhere, band], [0, 1], x.dtype)
    probe = probe * vectors.indexed(_signs, x, 0)
    image, size = vectors.together(
        reductions.norm(operator.measured(probe)), reductions.norm(probe)
    )
    return norm if norm > 0.7 * image / size else image / size


def _sketch(operator: "SplitOperator", y: SlabVector) -> SlabVector:
    """From E|Aᴴz|² for random z, to about 6%."""
    squares = 0.0
    for seed in range(_PROBES):
        probe = vectors.indexed(_signs, y, 2 * seed)
        if operator.is_complex:
            probe = probe + 1j * vectors.indexed(_signs, y, 2 * seed + 1)
            probe = probe / (1 if operator.real_input else math.sqrt(2))
        squares = squares + abs(operator.adjoint(probe)) ** 2
        y.space.flush()  # Or every probe's transposes would be held at once.
    return np.sqrt(squares / _PROBES)


def _signs(first: int, like: np.ndarray, seed: int) -> np.ndarray:
    return signs(first, like.shape, seed).astype(like.dtype)


def _filled(
    layout: Layout, slab: int, bands: list[Band], values: list[float], dtype: np.dtype
) -> np.ndarray:
    first, _ = layout.span(slab)
    shifted = [
        tuple(
            slice((part.start - first) % part.step, None, part.step)
            if axis == layout.axis
            else part
            for axis, part in enumerate(band)
        )
        for band in bands
    ]
    return fill_bands(shifted, values, layout.slab_shape(slab)).astype(dtype, copy=False)
