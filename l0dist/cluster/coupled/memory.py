"""How much memory a coupled reconstruction, or a coupled stored problem, needs on each worker."""

import math
from collections.abc import Sequence

import numpy as np

from l0dist.cluster.coupled.executors import RESERVED_BYTES
from l0dist.cluster.coupled.operators.splitting import chunking_for, padding
from l0dist.cluster.coupled.slabs import Chunking, first_long_axis, wavelet_alignment
from l0dist.mri.settings import Settings
from l0dist.operators.base import Operator
from l0dist.operators.outline import Outline, factors

# Arrays of a slab's size that exist at once: FFT buffers, pieces in transit, and temporaries.
_WORKING_SLABS = 10
# The same for a solver's step, with the slabs of its state, which Dask spills between stages.
_PROBLEM_SLABS = 16
_CALIBRATION_BYTES = 64 * 2**20


def volume_chunking(
    image_shape: Sequence[int], coils: int, settings: Settings, threads: int
) -> Chunking:
    basis = settings.basis
    alignment = wavelet_alignment(basis.wavelet, basis.levels) if basis else 1
    return Chunking.choose(8 * coils * math.prod(image_shape), image_shape[0], threads, alignment)


def coupled_memory(image_shape: Sequence[int], coils: int, settings: Settings, workers: int) -> int:
    """The least bytes beyond an idle process. Slabs that do not fit go to its local disk."""
    chunking = volume_chunking(image_shape, coils, settings, workers)
    shape = tuple(image_shape)
    layouts = (chunking.layout(shape, axis) for axis in range(min(2, len(shape))))
    slab_bytes = 8 * coils * max(math.prod(layout.slab_shape(0)) for layout in layouts)
    # They must fit between the 70% at which Dask spills and the 95% at which it kills a worker.
    return 4 * max(_WORKING_SLABS * slab_bytes, _CALIBRATION_BYTES)


def problem_memory(operator: Operator, dtype: np.dtype, workers: int, threads: int) -> int:
    """The least limit for a worker with this many threads, for an operator made of outlines."""
    chunking, working = chunking_for(operator, dtype, workers * threads), 0
    for factor in factors(operator):
        slab = max(
            math.prod(chunking.layout(shape, first_long_axis(shape, chunking.slabs)).slab_shape(0))
            for shape in (factor.input_shape, factor.output_shape)
        )
        entries = _PROBLEM_SLABS * slab * padding(factor)
        if isinstance(factor, Outline):
            entries += 4 * factor.entries // chunking.slabs
            if factor.kind in ("dense", "sparse"):  # Each column block makes a whole product.
                entries += 4 * factor.shape[0]
        working = max(working, entries * dtype.itemsize)
    return RESERVED_BYTES + threads * working
