"""Solving on a slightly finer grid, whose Fourier transforms are several times quicker.

K-space is widened with unmeasured samples, 190 to 192 say, and the image is cut back afterwards.
"""

import math
from dataclasses import replace

import numpy as np
from scipy.fft import next_fast_len

from l0dist.mri.block import Block
from l0dist.mri.centre import centre_box
from l0dist.mri.espirit import coil_norm
from l0dist.operators.fft import centred_fft
from l0dist.operators.fourier import varying_axes

# Below this many pixels a solve is quick on any grid.
_SMALLEST = 2**15


def on_fast_grid(block: Block) -> Block:
    """Only a large multi-coil slice whose maps are still to be estimated is changed."""
    coils, *shape = block.kspace.shape
    if len(shape) != 2 or coils == 1 or block.maps is not None or math.prod(shape) < _SMALLEST:
        return block
    # An axis along which the mask is constant is never transformed.
    for axis in varying_axes(block.mask):
        if next_fast_len(shape[axis]) != shape[axis]:
            shape[axis] = 4 * next_fast_len(-(-shape[axis] // 4), real=True)
    box = centre_box(tuple(shape), block.mask.shape)
    kspace, mask = np.zeros((coils, *shape), np.complex64), np.zeros(shape, bool)
    kspace[(slice(None), *box)], mask[box] = block.kspace, block.mask
    return replace(block, kspace=kspace, mask=mask)


def on_own_grid(images: np.ndarray, maps: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """One image of this shape, from (set, *finer grid) images under maps of unit norm.

    Each coil's image is resampled, since those are smooth where the maps' phase is not.
    """
    size = np.abs(images).max() or np.float32(1)
    views = np.concatenate([images[:1], np.einsum("sc...,s...->c...", maps, images)]) / size
    box = (slice(None), *centre_box(images.shape[1:], shape))
    axes = [axis for axis in (1, 2) if images.shape[axis] != shape[axis - 1]]
    views = centred_fft(centred_fft(views, axes)[box], axes, inverse=True)
    return size * coil_norm(views[1:]) * np.exp(1j * np.angle(views[0]))
