"""All the frames of a series as one static block, from which the coils are calibrated."""

from dataclasses import replace

import numpy as np

from l0dist.mri.block import Block
from l0dist.mri.coils.centre import LARGEST, SMALLEST, centre_box, sampled_centre

_ROUNDS = 12
# A frame counts as at least this share of the strongest, so that its noise is not amplified.
_WEAKEST = 0.3
# Lines from frames that are unlike each other make ghosts, which pass for fold-over. Once the
# strongest component misses the first share of the centre's norm, one frame's own centre is better;
# from the second, the pooled centre gives maps that no refit can mend.
_UNLIKE, _TOO_UNLIKE = 0.4, 0.55


def representative(block: Block) -> Block:
    """One static block that stands for a series, in the data's units.

    It is the strongest component, with every sample that any frame measured; in a mean, echoes
    would cancel. Where the frames are too unlike to be pooled, it is the strongest frame.
    """
    if not block.joint:
        return block
    reference = None if block.reference is None else _pooled_reference(block.reference)
    static = replace(block, joint=None, reference=reference)
    if block.trajectory is None:
        kspace, missed = strongest_component(block.kspace, block.mask)
        if missed > _UNLIKE and block.coils > 1 and block.maps is None and reference is None:
            best = max(block.frames(), key=_calibration_worth)
            if missed > _TOO_UNLIKE or _calibration_worth(best)[0]:
                return best
        return replace(static, kspace=kspace, mask=block.mask.max(axis=0))
    levels = _levels_along_trajectories(block)
    kspace = np.moveaxis(block.kspace, 1, 0) / levels[:, None]
    return replace(
        static,
        kspace=kspace.reshape(block.coils, -1),
        mask=block.mask.reshape(-1),
        trajectory=block.trajectory.reshape(-1, block.trajectory.shape[-1]),
        density=None if block.density is None else block.density.reshape(-1),
    )


def strongest_component(kspace: np.ndarray, mask: np.ndarray) -> tuple[np.ndarray, float]:
    """The k-space (coil, *grid) that, times one number a frame, best explains every frame, and
    the share of the centre's norm that it misses.
    """
    box = centre_box(mask.shape[1:], tuple(min(size, LARGEST) for size in mask.shape[1:]))
    centre = kspace[:, :, *box].reshape(*kspace.shape[:2], -1)
    levels, missed = _levels(centre, mask[:, *box].reshape(len(mask), -1))
    total, count = np.zeros(kspace.shape[1:], np.complex64), np.zeros(mask.shape[1:], np.float32)
    for level, samples, measured in zip(levels, kspace, mask, strict=True):
        total += level.conj() * samples
        count += np.abs(level) ** 2 * measured
    return total / np.maximum(count, np.float32(_WEAKEST**2)), missed


def _pooled_reference(reference: np.ndarray) -> np.ndarray:
    pooled, missed = strongest_component(reference, (reference != 0).any(axis=1))
    # One component of unlike frames is dark in places, where it says nothing of the coils.
    return pooled if missed <= _UNLIKE else max(reference, key=lambda each: np.abs(each).max())


def _calibration_worth(frame: Block) -> tuple[bool, float]:
    """Whether a frame has a filled centre of its own, and how strong that is."""
    centre = sampled_centre(frame.kspace, frame.mask)
    return min(centre.shape[1:]) >= SMALLEST, float(np.abs(centre).max(initial=0))


def _levels_along_trajectories(block: Block) -> np.ndarray:
    """Trajectories share only k = 0, so frames are compared by their samples nearest to it."""
    assert block.trajectory is not None
    radius = np.where(block.mask, np.linalg.norm(block.trajectory, axis=-1), np.inf)
    near = block.mask & (radius <= min(radius.min() + 0.25, 1))
    counts = near.sum(axis=1, keepdims=True)
    sums = [
        samples[:, chosen].sum(axis=1) for samples, chosen in zip(block.kspace, near, strict=True)
    ]
    return _levels((np.array(sums) / np.maximum(counts, 1))[..., None], counts > 0)[0]


def _levels(samples: np.ndarray, mask: np.ndarray) -> tuple[np.ndarray, float]:
    """Each frame's factor in a rank-one fit to (frame, coil, sample) with gaps, and its error.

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
    error = np.linalg.norm(samples - levels[:, None, None] * mask[:, None] * common)
    sizes = np.maximum(np.abs(levels) / np.abs(levels).max(), _WEAKEST)
    missed = float(error / (np.linalg.norm(samples) or 1))
    return (sizes * np.exp(1j * np.angle(levels))).astype(np.complex64), missed
