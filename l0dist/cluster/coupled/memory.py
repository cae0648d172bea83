"""How much memory a coupled reconstruction needs on each worker."""

import math
from collections.abc import Sequence

from l0dist.cluster.coupled.slabs import Chunking, wavelet_alignment
from l0dist.mri.settings import Settings

# Arrays of a slab's size that exist at once: FFT buffers, pieces in transit, and temporaries.
_WORKING_SLABS = 10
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
