"""The first images of a series, with each frame's gaps filled from the frames around it."""

import numpy as np

from l0dist.mri.series.misfit import Misfit
from l0dist.operators.fft import centred_fft
from l0dist.operators.threads import in_threads

# Each frame further away counts this much less, but never less than the second figure.
_DECAY, _FARTHEST = 0.5, 1e-4


def shared_views(misfit: Misfit) -> np.ndarray:
    """(set, frame, *grid). Trajectories share no samples, so there it is plain Aᴴb."""
    model = misfit.model
    x = np.zeros(model.operator.input_shape, np.complex64)
    if model.trajectory is not None:
        return misfit.descend(x, model.maps, 1.0).x
    frames = np.arange(len(model.mask))
    nearness = (_DECAY ** np.abs(frames[:, None] - frames) + _FARTHEST).astype(np.float32)
    shares = 1 / np.maximum(np.tensordot(nearness, model.mask, 1), np.float32(_FARTHEST))
    for data, maps in zip(model.data, model.maps.swapaxes(0, 1).conj(), strict=True):
        filled = np.tensordot(nearness, data, 1)

        def add(frame: int, data=data, maps=maps, filled=filled) -> None:
            kspace = np.where(model.mask[frame], data[frame], filled[frame] * shares[frame])
            x[:, frame] += maps * centred_fft(kspace, range(kspace.ndim), inverse=True)

        in_threads(add, frames, misfit.threads)
    return x
