"""Spikes: lone samples that a discharge has made far stronger than their neighbours in k-space."""

from dataclasses import replace

import numpy as np

from l0dist.mri.block import Block
from l0dist.mri.coils.centre import LARGEST

# A spike has this many times the power of all but the strongest few of its nearest samples.
_POWER_RATIO, _STRONGEST, _NEAREST = 100, 8, 40
# Only samples that stand this far above those read just before and after them are looked at.
_SUSPECT_RATIO, _LAGS = 40, (-7, -6, -5, -4, 4, 5, 6, 7)
# More than this many are the object's own, as in a phantom with a periodic pattern.
_MOST = 64
# The true peak lies within this many cycles of k = 0.
_PEAK_RADIUS = 4


def without_spikes(block: Block, offset: np.ndarray | int = 0) -> Block:
    """One image's block with its spikes taken as not measured, and counted in `spikes`.

    For a part of k-space, `offset` is where its middle lies.
    """
    power = np.square(np.abs(block.kspace[:, block.mask]), dtype=float).sum(axis=0)
    if not len(suspects := _suspects(power)):
        return block
    points = block.scattered()[0] * block.image_shape + offset
    found = [index for index in suspects if _is_spike(index, points, power)]
    if not 0 < len(found) <= _MOST:
        return block
    places = np.flatnonzero(block.mask)[found]
    kspace, mask = block.kspace.copy(), block.mask.copy()
    kspace.reshape(len(kspace), -1)[:, places] = 0
    # Coil maps need a centre without gaps, where a zero is far nearer the truth than a spike.
    central = (np.abs(points[found]) <= LARGEST / 2).all(axis=1) & (block.trajectory is None)
    mask.flat[places[~central]] = False
    return replace(block, kspace=kspace, mask=mask, spikes=len(found))


def _suspects(power: np.ndarray) -> np.ndarray:
    if len(power) <= 4 * _NEAREST:
        return np.zeros(0, int)
    around = sum(np.roll(power, lag) for lag in _LAGS) / len(_LAGS)
    suspects = np.flatnonzero(power > _SUSPECT_RATIO * around)
    return suspects[np.argsort(-power[suspects])][: _MOST * 4]


def _is_spike(index: int, points: np.ndarray, power: np.ndarray) -> bool:
    point = points[index]
    if np.abs(point).max() <= _PEAK_RADIUS:
        return False
    # Straight edges put ridges on the axes of k-space, so there only the ridge is compared.
    alike = np.flatnonzero((np.abs(points[:, np.abs(point) < 1e-3]) < 1e-3).all(axis=1))
    if len(alike) <= _STRONGEST:
        alike = np.arange(len(points))
    distances = np.square(points[alike] - point).sum(axis=1)
    nearest = alike[np.argpartition(distances, min(_NEAREST, len(alike) - 1))[:_NEAREST]]
    return bool(power[index] > _POWER_RATIO * np.sort(power[nearest])[-_STRONGEST])
