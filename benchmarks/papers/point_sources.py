"""Real point sources seen through a random eighth of their Fourier transform."""

import numpy as np

from l0dist.operators.fourier import PartialFourier


def point_sources(
    size: int, count: int, seed: int = 0, real: bool = True
) -> tuple[PartialFourier, np.ndarray, np.ndarray]:
    """The operator, the data and the image; with `real`, the operator knows the image is real."""
    generator = np.random.default_rng(seed)
    truth = np.zeros((size, size))
    truth.flat[generator.choice(truth.size, count, replace=False)] = generator.normal(size=count)
    mask = generator.permutation(truth.size).reshape(truth.shape) < truth.size // 8
    operator = PartialFourier(mask, real=real)
    return operator, operator @ truth, truth
