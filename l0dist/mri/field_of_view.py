"""How far the anatomy of a radial scan reaches beyond the image's field of view.

An oversampled spoke measures all of it. A model that has no pixels there cannot explain the data,
and fills the image with a chequered pattern in the attempt.
"""

import numpy as np

from l0dist.mri.scan import Scan
from l0dist.mri.spokes import ramp_samples, spokes_of

_WIDENINGS = (1.0, 1.25, 1.5, 2.0)
# Anatomy counts if it has this share of a spoke's energy, over this many times that of its far end.
_LEAST_SHARE, _NOISE_MARGIN = 1e-3, 3
_MOST_IMAGES, _SPOKES_AN_AXIS = 4, 3


def widening(scan: Scan) -> float:
    """The least multiple of the field of view that holds all that the spokes see."""
    needed = [1.0]
    for spokes in spokes_of(scan, _MOST_IMAGES) if scan.maps is None else ():
        # The spokes nearest to each axis show the extent along it.
        along = np.abs(spokes.steps) / np.linalg.norm(spokes.steps, axis=1, keepdims=True)
        chosen = np.unique(np.argsort(-along, axis=0)[:_SPOKES_AN_AXIS])
        for samples, step in zip(spokes.samples(chosen), spokes.steps[chosen], strict=True):
            needed.append(_reach(samples[:, ramp_samples(scan) :], float(np.abs(step).sum())))
    return max(needed)


def _reach(samples: np.ndarray, step: float) -> float:
    """From one spoke's (coil, sample). Its spectrum is the projection of the anatomy onto it."""
    count = samples.shape[1]
    window = np.hanning(count)
    projection = np.square(np.abs(np.fft.fft(samples * window))).sum(axis=0)
    # 1 at the edge of the field of view, less the two cells by which the window blurs.
    distance = (np.abs(np.fft.fftfreq(count)) - 2 / count) / (step / 2)
    power = np.square(np.abs(samples)).sum(axis=0)
    noise = min(power[: count // 4].mean(), power[-(count // 4) :].mean()) * (window @ window)
    for widened in _WIDENINGS:
        excess = projection[distance > widened] - _NOISE_MARGIN * noise
        if excess.sum() <= _LEAST_SHARE * projection.sum():
            return widened
    return _WIDENINGS[-1]
