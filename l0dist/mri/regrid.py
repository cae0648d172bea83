"""Solving on a slightly finer grid, whose Fourier transforms are several times quicker.

K-space is widened with unmeasured samples, 190 to 192 say, and the image is cut back afterwards.
"""

import itertools
import math
from dataclasses import replace

import numpy as np

from l0dist.mri.block import Block
from l0dist.mri.coils.centre import centre_box
from l0dist.mri.coils.espirit import coil_norm
from l0dist.operators.coils import Coils
from l0dist.operators.fourier import varying_axes

# Below this many pixels a solve is quick on any grid.
_SMALLEST = 2**15
# Maps are smooth if no jump changes the coil images by more than this share of their peak.
_SMOOTH = 0.1


def on_fast_grid(block: Block) -> Block:
    """Only a large multi-coil slice whose maps are still to be estimated is changed."""
    if block.joint:
        return block
    coils, *shape = block.kspace.shape
    if len(shape) != 2 or coils == 1 or block.maps is not None or math.prod(shape) < _SMALLEST:
        return block
    # An axis along which the mask is constant is never transformed.
    for axis in varying_axes(block.mask):
        if not _is_product_of(2 * 3 * 5 * 7 * 11, shape[axis]):
            sizes = itertools.count(4 * math.ceil(shape[axis] / 4), 4)
            shape[axis] = next(size for size in sizes if _is_product_of(2 * 3 * 5, size))
    box = centre_box(tuple(shape), block.mask.shape)
    kspace, mask = np.zeros((coils, *shape), np.complex64), np.zeros(shape, bool)
    kspace[(slice(None), *box)], mask[box] = block.kspace, block.mask
    return replace(block, kspace=kspace, mask=mask)


def _is_product_of(primes: int, size: int) -> bool:
    """Whether `size` has no other prime factors. Importing SciPy for this would cost too long."""
    return pow(primes, size.bit_length(), size) == 0


def on_own_grid(images: np.ndarray, maps: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """One image of this shape, from (set, *finer grid) images under maps of unit norm.

    If the maps' phase jumps within the object, each coil's image is resampled: those are smooth.
    """
    size = np.abs(images).max() or np.float32(1)
    images = images * (1 / size)
    if len(maps) == 1 and _largest_jump(images[0], maps[0], shape) < _SMOOTH:
        return _resampled(images[0], shape) * size
    magnitude = coil_norm(_resampled(view, shape) for view in Coils(maps).forward(images))
    phase = _resampled(images[0], shape) + 1e-20
    return phase * (size * magnitude / np.abs(phase))


def _largest_jump(image: np.ndarray, maps: np.ndarray, shape: tuple[int, ...]) -> float:
    """The most that the maps change between pixels of a resampled axis, times the image there."""
    jumps = [0.0]
    for axis in np.flatnonzero(np.not_equal(image.shape, shape)):
        change = coil_norm(np.diff(one, axis=axis) for one in maps)
        jumps.append(float((change * np.abs(np.delete(image, 0, axis))).max()))
    return max(jumps)


def _resampled(image: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    for axis, (fine, size) in enumerate(zip(image.shape, shape, strict=True)):
        if fine != size:
            # The frequencies that are kept, and the turn that keeps the centre pixel in its place.
            kept = np.fft.ifftshift(np.arange(size) - size // 2)
            turn = np.exp(2j * np.pi * kept * (fine // 2 / fine - size // 2 / size))
            spectrum = np.fft.fft(image, axis=axis, norm="ortho").take(kept, axis)
            spectrum *= np.expand_dims(turn.astype(np.complex64), 1 - axis)
            image = np.fft.ifft(spectrum, axis=axis, norm="ortho")
    return image
