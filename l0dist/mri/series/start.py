"""The first images of a series, with each frame's gaps filled from the frames around it."""

from functools import partial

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

    def add(coil: int, filled: np.ndarray, frame: int) -> None:
        own, shared = model.data[coil, frame], filled[frame] * shares[frame]
        image = centred_fft(np.where(model.mask[frame], own, shared), range(own.ndim), inverse=True)
        x[:, frame] += model.maps[:, coil].conj() * image

    for coil, data in enumerate(model.data):
        in_threads(
            partial(add, coil, np.tensordot(nearness, data, 1)), range(len(data)), misfit.threads
        )
    return x
