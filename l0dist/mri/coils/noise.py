"""The noise in a scan: its level, and its correlation between coils."""

import math

import numpy as np

from l0dist.mri.block import Block
from l0dist.mri.coils.centre import sampled_centre
from l0dist.mri.coils.compression import principal_coils, virtual_coils
from l0dist.mri.coils.espirit import patch_matrix

# Where the two outer rings begin, as shares of the samples in order of radius.
_RINGS = 0.5, 0.8
# Extrapolation is not trusted to explain away more than this leaves of their power.
_LEAST_SHARE = 0.25
_DEAD = 1e-9
# Overlapping windows repeat samples, which widens the spectrum of pure noise by about this much.
_OVERLAP_SLACK = 1.3
_MOST_COILS = 16
_MOST_FRAMES = 5


def whitening_matrix(covariance: np.ndarray | None, coils: int) -> np.ndarray:
    """Decorrelate the coils' noise while keeping its mean power, and so the data's units."""
    if covariance is None or not np.trace(covariance).real > 0:
        return np.eye(coils, dtype=complex)
    power, basis = np.linalg.eigh(covariance / np.mean(np.diag(covariance).real))
    # A dead coil has no noise; it must not be amplified without bound.
    return (basis / np.sqrt(np.maximum(power, 1e-2))) @ basis.conj().T


def estimate_noise(block: Block, whitening: np.ndarray) -> float:
    """The standard deviation of one whitened, complex sample's noise."""
    if block.joint:
        frames = [frame for frame in block.frames() if frame.kspace.any()]
        some = frames[:: math.ceil(len(frames) / _MOST_FRAMES)]
        return float(np.median([estimate_noise(frame, whitening) for frame in some]))
    outer, without_signal = _noise_in_outskirts(block, whitening)
    if block.trajectory is not None:  # Erring high allows for errors in the trajectory.
        return outer
    inner = _noise_in_centre(sampled_centre(block.kspace, block.mask), whitening)
    return without_signal if inner is None else min(inner, outer)


def _noise_in_outskirts(block: Block, whitening: np.ndarray) -> tuple[float, float]:
    """The level at the edge of k-space, and the same less the signal that should be left there.

    That signal is extrapolated from the next ring in, as a power 1/r^3.5: sharp edges give 3.
    """
    offsets, values = block.scattered()
    radius = np.maximum(np.linalg.norm(offsets, axis=1), 1e-3)
    order = np.argsort(radius, kind="stable")
    middle, edge = (int(share * len(order)) for share in _RINGS)
    rings = order[middle : edge + 1], order[edge:]
    inner, outer = (_typical_power(whitening @ values[:, ring]) for ring in rings)
    decay = min(0.7, np.mean(radius[rings[1]] ** -3.5) / np.mean(radius[rings[0]] ** -3.5))
    floor = (outer - decay * inner) / (1 - decay)
    return math.sqrt(outer), math.sqrt(np.clip(floor, _LEAST_SHARE * outer, outer))


def _typical_power(samples: np.ndarray) -> float:
    """The median over the principal coils, of which the strongest hold most of the signal."""
    power = principal_coils(samples)[1]
    return float(np.median(power[power >= _DEAD * power[0]]))


def _noise_in_centre(region: np.ndarray, whitening: np.ndarray) -> float | None:
    """From what the coils' redundancy cannot explain, if there is enough of that.

    The noise is the part of the calibration matrix's spectrum that fits the Marchenko–Pastur law
    (Veraart et al., NeuroImage 142:394, 2016).
    """
    if len(region) < 2 or not region.any():
        return None
    virtual, coil_power = virtual_coils(region, whitening)
    patches, _ = patch_matrix(virtual[coil_power > _DEAD * coil_power[0]][:_MOST_COILS])
    if min(patches.shape) < 48:
        return None
    narrow = patches if patches.shape[0] >= patches.shape[1] else patches.T
    power = np.maximum(np.linalg.eigvalsh(narrow.conj().T @ narrow), 0)
    columns = np.arange(1, len(power) + 1)  # Of the matrix that is left without the signal.
    rows = len(narrow) - len(power) + columns
    variance = np.cumsum(power) / (rows * columns)
    fits = power <= _OVERLAP_SLACK * variance * (np.sqrt(rows) + np.sqrt(columns)) ** 2
    return float(np.sqrt(variance[max(np.flatnonzero(fits)[-1], len(power) // 12)]))
