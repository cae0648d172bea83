"""The first images of a series, with each frame's gaps filled from the frames around it."""

import numpy as np

from l0dist.mri.model import Model
from l0dist.operators.fft import centred_fft

K = {"decay": 0.5, "share": 1.0}


def shared_views(model: Model, misfit) -> np.ndarray:
    count = len(model.mask)
    distance = np.abs(np.arange(count)[:, None] - np.arange(count))
    near = (K["decay"] ** distance + 1e-4).astype(np.float32)
    if model.trajectory is None:
        weights = np.tensordot(near, model.mask.astype(np.float32), 1)
        weights = K["share"] / np.maximum(weights, 1e-9)
        x = np.zeros(model.operator.input_shape, np.complex64)
        for coil, data in enumerate(model.data):
            filled = np.where(model.mask, data, np.tensordot(near, data, 1) * weights)
            x += model.maps[:, coil, None].conj() * centred_fft(
                filled, range(1, data.ndim), inverse=True
            )
        return x
    return misfit.descend(np.zeros(model.operator.input_shape, np.complex64), model.maps, 1.0).x
