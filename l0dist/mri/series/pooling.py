"""All the frames of a series as one static block, from which the coils are calibrated."""

from dataclasses import replace

import numpy as np

from l0dist.mri.block import Block
from l0dist.mri.coils.centre import LARGEST, centre_box

_ROUNDS = 12
# A frame counts as at least this share of the strongest, so that its noise is not amplified.
_WEAKEST = 0.3


def representative(block: Block) -> Block:
    """One static block with every sample that any frame measured, in the data's units.

    It is the series' strongest component rather than its mean, in which echoes would cancel.
    """
    if not block.joint:
        return block
    reference = block.reference
    if reference is not None:
        reference = strongest_component(reference, (reference != 0).any(axis=1))
    static = replace(block, joint=None, reference=reference)
    if block.trajectory is None:
        kspace = strongest_component(block.kspace, block.mask)
        return replace(static, kspace=kspace, mask=block.mask.any(axis=0))
    levels = _levels_along_trajectories(block)
    kspace = np.moveaxis(block.kspace, 1, 0) / levels[:, None]
    return replace(
        static,
        kspace=kspace.reshape(block.coils, -1),
        mask=block.mask.reshape(-1),
        trajectory=block.trajectory.reshape(-1, block.trajectory.shape[-1]),
        density=None if block.density is None else block.density.reshape(-1),
    )


def strongest_component(kspace: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """(coil, *grid): the k-space that, times one number a frame, best explains every frame."""
    box = centre_box(mask.shape[1:], tuple(min(size, LARGEST) for size in mask.shape[1:]))
    centre = kspace[(..., *box)].reshape(*kspace.shape[:2], -1)
    levels = _levels(centre, mask[(..., *box)].reshape(len(mask), -1))
    total, count = np.zeros(kspace.shape[1:], np.complex64), np.zeros(mask.shape[1:], np.float32)
    for level, samples, measured in zip(levels, kspace, mask, strict=True):
        total += level.conj() * samples
        count += np.abs(level) ** 2 * measured
    return total / np.maximum(count, np.float32(_WEAKEST**2))


def _levels_along_trajectories(block: Block) -> np.ndarray:
    """Trajectories share only k = 0, so frames are compared by their samples nearest to it."""
    assert block.trajectory is not None
    radius = np.where(block.mask, np.linalg.norm(block.trajectory, axis=-1), np.inf)
    near = block.mask & (radius <= min(radius.min() + 0.25, 1))
    counts = near.sum(axis=1, keepdims=True)
    sums = [
        samples[:, chosen].sum(axis=1) for samples, chosen in zip(block.kspace, near, strict=True)
    ]
    return _levels((np.array(sums) / np.maximum(counts, 1))[..., None], counts > 0)


def _levels(samples: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Each frame's complex factor in a rank-one fit to (frame, coil, sample) with gaps.

    Alternating least squares starts from equal factors, where frames that share no sample stay.
    """
    samples = samples.astype(complex) / (np.abs(samples).max() or 1)
    levels = np.ones(len(samples), complex)
    for _ in range(_ROUNDS):
        common = np.tensordot(levels.conj(), samples, 1) / (np.abs(levels) ** 2 @ mask + 1e-9)
        power = mask @ (np.abs(common) ** 2).sum(axis=0)
        # The slight pull towards the last value settles frames that hold next to nothing.
        pull = 1e-3 * power.max() + 1e-300
        levels = (np.tensordot(samples, common.conj(), 2) + pull * levels) / (power + pull)
        if not common.any():  # The frames cancel exactly; any unequal start escapes that.
            levels[np.argmax(np.abs(samples).sum(axis=(1, 2)))] *= 2
    sizes = np.maximum(np.abs(levels) / np.abs(levels).max(), _WEAKEST)
    return (sizes * np.exp(1j * np.angle(levels))).astype(np.complex64)
