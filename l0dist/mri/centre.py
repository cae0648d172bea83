"""The fully sampled centre of k-space, from which the coils are calibrated."""

import numpy as np

from l0dist.errors import InputError
from l0dist.mri.block import Block

#: A larger region costs time and adds only noise, since coil maps are smooth.
LARGEST = 24
SMALLEST = 6


def centre_box(shape: tuple[int, ...], sizes: tuple[int, ...]) -> tuple[slice, ...]:
    """The box of these sizes that has k = 0 at its own n // 2."""
    starts = (n // 2 - size // 2 for n, size in zip(shape, sizes, strict=True))
    return tuple(slice(start, start + size) for start, size in zip(starts, sizes, strict=True))


def sampled_box(mask: np.ndarray) -> tuple[slice, ...]:
    """Grow a fully sampled box outwards from the centre, a face at a time."""
    bounds = [[n // 2, n // 2 + 1] for n in mask.shape]
    if not mask[tuple(low for low, _ in bounds)]:
        return (slice(0, 0),) * mask.ndim
    grew = True
    while grew:
        grew = False
        for axis, size in enumerate(mask.shape):
            for side, step in ((0, -1), (1, 1)):
                bounds[axis][side] += step
                low, high = bounds[axis]
                fits = low >= 0 and high <= size and high - low <= LARGEST
                if fits and mask[tuple(slice(*pair) for pair in bounds)].all():
                    grew = True
                else:
                    bounds[axis][side] -= step
    return tuple(slice(*pair) for pair in bounds)


def calibration_region(block: Block) -> np.ndarray:
    """(coil, *box): the block's own centre, or its separate calibration data."""
    kspace, mask = block.kspace, block.mask
    if block.reference is not None and block.reference.any():
        kspace, mask = block.reference, block.reference.any(axis=0)
    region = kspace[(slice(None), *sampled_box(mask))]
    sizes = zip(region.shape[1:], block.image_shape, strict=True)
    if any(size < min(SMALLEST, full) for size, full in sizes):
        raise InputError(
            "no calibration region: the fully sampled centre of k-space is "
            f"{' × '.join(map(str, region.shape[1:]))}, and coil maps need {SMALLEST} along each "
            "axis; give maps (--maps), or check that k-space is centred"
        )
    return region
