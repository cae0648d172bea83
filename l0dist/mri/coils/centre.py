"""The fully sampled centre of k-space, from which the coils are calibrated."""

import numpy as np

from l0dist.errors import InputError
from l0dist.mri.block import Block
from l0dist.operators.fft import centred_fft

#: A larger region costs time and adds only noise, since coil maps are smooth.
LARGEST = 24
SMALLEST = 6


class NoCalibrationError(InputError):
    """A block has no fully sampled centre from which to make coil maps."""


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


def sampled_centre(kspace: np.ndarray, mask: np.ndarray) -> np.ndarray:
    return kspace[(slice(None), *sampled_box(mask))]


def calibration_region(block: Block) -> np.ndarray:
    """(coil, *box): the block's own centre, or its separate calibration data."""
    if block.trajectory is not None:
        from l0dist.mri.noncartesian import gridded_centre

        return gridded_centre(block)
    kspace, mask = block.kspace, block.mask
    if block.reference is not None and block.reference.any():
        kspace, mask = _at_level_of_data(block), (block.reference != 0).max(axis=0)
    region = sampled_centre(kspace, mask)
    sizes = zip(region.shape[1:], block.image_shape, strict=True)
    if any(size < min(SMALLEST, full) for size, full in sizes):
        raise NoCalibrationError(
            "no calibration region: the fully sampled centre of k-space is "
            f"{' × '.join(map(str, region.shape[1:]))}, and coil maps need {SMALLEST} along each "
            "axis; give maps (--maps) or calibration lines (--calibration), solve a series as one "
            "(--set joint=AXIS), or check that k-space is centred"
        )
    return region


def _at_level_of_data(block: Block) -> np.ndarray:
    """Separate calibration data, which may have any gain, as strong as the scan's own centre."""
    assert block.reference is not None
    arrays = block.kspace, block.reference
    sizes = tuple(min(LARGEST, *pair) for pair in zip(*(a.shape[1:] for a in arrays), strict=True))
    own, given = (a[(slice(None), *centre_box(a.shape[1:], sizes))].astype(complex) for a in arrays)
    both = own.any(axis=0) & given.any(axis=0)
    if not both.any():
        return block.reference
    gain = np.linalg.norm(own[:, both]) / np.linalg.norm(given[:, both])
    return (block.reference * gain).astype(np.complex64)


def blurred_images(centre: np.ndarray) -> np.ndarray:
    """The coil images of a (coil, *box) part of k-space, windowed so that they do not ring."""
    for axis, size in enumerate(centre.shape[1:]):
        window = np.hanning(size + 2)[1:-1].astype(np.float32)
        centre = centre * window.reshape(-1, *(1,) * (centre.ndim - axis - 2))
    return centred_fft(centre, range(1, centre.ndim), inverse=True)
