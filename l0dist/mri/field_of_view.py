"""How far the anatomy of a radial scan reaches beyond the image's field of view.

An oversampled spoke measures all of it. A model that has no pixels there cannot explain the data,
and fills the image with a chequered pattern in the attempt.
"""

import numpy as np

from l0dist.mri.partition import Partition
from l0dist.mri.scan import Scan

_WIDENINGS = (1.0, 1.25, 1.5, 2.0)
# Anatomy counts if it has this share of a spoke's energy, over this many times that of its far end.
_LEAST_SHARE, _NOISE_MARGIN = 1e-3, 3
_MOST_IMAGES, _SPOKES_AN_AXIS = 4, 3


def widening(scan: Scan) -> float:
    """The least multiple of the field of view that holds all that the spokes see."""
    if scan.trajectory is None or scan.maps is not None or not {"shot", "sample"} <= {*scan.axes}:
        return 1.0
    partition = Partition.of(scan)
    images = np.unique(np.linspace(0, partition.count - 1, _MOST_IMAGES + 2)[1:-1].round())
    return max(_widening_of(scan, partition.position(int(number))) for number in images)


def _widening_of(scan: Scan, position: dict[str, int]) -> float:
    assert scan.trajectory is not None
    position |= {"z": scan.sizes["z"] // 2} if "z" in scan.axes else {}
    points = _lines(scan.trajectory, (*scan.axes, "coordinate"), position | {"coil": 0})
    points = np.broadcast_to(points, (scan.sizes["shot"], *points.shape[1:]))
    # A readout may begin on the gradient's ramp.
    steps = np.diff(points[:, points.shape[1] // 5 :], axis=1)
    if steps.shape[1] < 16:
        return 1.0
    step = steps.mean(axis=1)
    length = np.linalg.norm(step, axis=1)
    straight = np.abs(steps - step[:, None]).max(axis=(1, 2)) < 0.05 * length
    # The spokes nearest to each axis show the extent along it.
    along = np.where(straight[:, None], np.abs(step) / np.maximum(length, 1e-9)[:, None], 0)
    best = np.argsort(-along, axis=0)[:_SPOKES_AN_AXIS]
    needed = [1.0]
    for shot in np.unique(best[straight[best]]):
        samples = _lines(scan.kspace, scan.axes, position | {"shot": int(shot)})
        samples = samples.reshape(-1, points.shape[1])[:, -steps.shape[1] :]
        needed.append(_reach(samples, float(np.abs(step[shot]).sum())))
    return max(needed)


def _lines(array: np.ndarray, axes: tuple[str, ...], position: dict[str, int]) -> np.ndarray:
    """An array at a position, with its other axes in the order coil, shot, sample, coordinate."""
    at = {
        axis: min(position[axis], n - 1)
        for axis, n in zip(axes, array.shape, strict=True)
        if axis in position
    }
    part = np.asarray(
        array[tuple(slice(at[n], at[n] + 1) if n in at else slice(None) for n in axes)]
    )
    kept = [axis for axis in axes if axis not in at]
    order = [kept.index(axis) for axis in ("coil", "shot", "sample", "coordinate") if axis in kept]
    return part.squeeze(tuple(axes.index(axis) for axis in at)).transpose(order)


def _reach(samples: np.ndarray, step: float) -> float:
    """From one spoke's (coil, sample). Its spectrum is the projection of the anatomy onto it."""
    count, samples = samples.shape[1], samples.astype(complex)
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
