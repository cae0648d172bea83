"""From the operator that a user gives to its blockwise form."""

import math

import dask.array as da
import numpy as np

from l0dist.cluster.coupled.operators.base import SplitAdjoint, SplitComposition, SplitOperator
from l0dist.cluster.coupled.operators.coils import SplitCoils, SplitSense
from l0dist.cluster.coupled.operators.dct import SplitDCT
from l0dist.cluster.coupled.operators.fourier import LineFourier, SplitFourier
from l0dist.cluster.coupled.operators.matrix import SplitMatrix
from l0dist.cluster.coupled.operators.outlines import split_outline
from l0dist.cluster.coupled.operators.wavelet import SplitWavelet
from l0dist.cluster.coupled.slabs import Chunking, first_long_axis, wavelet_alignment
from l0dist.cluster.coupled.space import SlabSpace
from l0dist.errors import InputError
from l0dist.operators.algebra import Adjoint, Composition
from l0dist.operators.base import Operator
from l0dist.operators.coils import Coils, Sense
from l0dist.operators.dct import PartialDCT
from l0dist.operators.fourier import PartialFourier
from l0dist.operators.matrix import Foreign, Matrix
from l0dist.operators.outline import Outline, factors
from l0dist.operators.wavelet import Wavelet


def split_operator(operator: Operator | da.Array, space: SlabSpace) -> SplitOperator:
    """Nothing is computed or sent until a vector that depends on it is needed."""
    match operator:
        case Composition(outer=outer, inner=inner):
            parts = split_operator(outer, space), split_operator(inner, space)
            return SplitComposition(*parts, operator)
        case Adjoint():
            return SplitAdjoint(split_operator(operator.operator, space), operator)
        case Outline():
            return split_outline(operator, space)
        case PartialFourier() if len(operator.input_shape) == 1:
            lazy = operator.lazy_mask
            return LineFourier(space, operator, operator.mask if lazy is None else lazy)
        case PartialFourier():
            return SplitFourier.of(space, operator)
        case Wavelet():
            return SplitWavelet(space, operator)
        case PartialDCT():
            return SplitDCT(space, operator, operator.rows)
        case Matrix() | da.Array():
            return SplitMatrix(space, operator)
        case Coils():
            return SplitCoils(space.load(operator.maps, 2))
        case Sense() if operator.mask.ndim > 1:
            fourier = SplitFourier.of(space, operator.fourier, operator.output_shape[:1])
            maps = space.load(operator.maps, 1 + fourier.image_axis)
            return SplitSense(fourier, SplitCoils(maps), operator)
    name = type(operator.operator).__name__ if isinstance(operator, Foreign) else repr(operator)
    raise InputError(
        f"{name} needs whole vectors, so it cannot be split over Dask workers: use a matrix or "
        "l0dist's own operators, or pass NumPy data"
    )


def chunking_for(operator: Operator | da.Array, dtype: np.dtype, threads: int) -> Chunking:
    """Slabs that suit all of an operator's factors."""
    entries, length, alignment = 1, 1, 1
    for factor in factors(operator):
        # Every column block adds a partial product, so these are made larger than slabs.
        if isinstance(factor, da.Array) or (isinstance(factor, Matrix) and not factor.is_sparse):
            entries = max(entries, math.prod(factor.shape) // 16)
        elif isinstance(factor, Outline):  # Less so, since the planner must find room for them.
            entries = max(entries, factor.entries // 2, padding(factor) * max(factor.shape))
        entries = max(entries, *factor.shape)
        if isinstance(factor, Wavelet) and factor.axes:
            grid = tuple(factor.input_shape[axis] for axis in factor.axes)
            length = grid[first_long_axis(grid, threads)]
            alignment = wavelet_alignment(factor.name, factor.levels)
    if alignment == 1:
        length = entries
    return Chunking.choose(entries * dtype.itemsize, length, threads, alignment)


def padding(factor: Operator) -> int:
    """How much larger than its vectors an operator's own are: a chirp is padded, and complex."""
    is_line = isinstance(factor, Outline) and len(factor.input_shape) == 1
    return {"fourier": 2, "dct": 4}.get(getattr(factor, "kind", ""), 1) if is_line else 1
