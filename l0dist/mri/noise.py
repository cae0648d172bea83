"""The noise in a scan: its level, and its correlation between coils."""

import numpy as np

from l0dist.mri.block import Block
from l0dist.mri.espirit import patch_matrix

# The outermost samples, by radius, hold the least signal.
_OUTER_SHARE = 0.2
# Overlapping windows repeat samples, which widens the spectrum of pure noise by about this much.
_OVERLAP_SLACK = 1.3
_MOST_COILS = 16


def whitening_matrix(covariance: np.ndarray | None, coils: int) -> np.ndarray:
    """Decorrelate the coils' noise while keeping its mean power, and so the data's units."""
    if covariance is None or not np.trace(covariance).real > 0:
        return np.eye(coils, dtype=complex)
    power, basis = np.linalg.eigh(covariance / np.mean(np.diag(covariance).real))
    # A dead coil has no noise; it must not be amplified without bound.
    return (basis / np.sqrt(np.maximum(power, 1e-2))) @ basis.conj().T


def noise_in_outskirts(block: Block, whitening: np.ndarray) -> float:
    """From the edge of k-space. Signal that is left there counts as noise, so this errs high."""
    if block.trajectory is None:
        offsets = (np.argwhere(block.mask) - np.array(block.mask.shape) // 2) / block.mask.shape
    else:
        offsets = block.trajectory[block.mask] / block.image_shape
    radius = (offsets**2).sum(axis=1)
    outer = np.flatnonzero(block.mask)[radius >= np.quantile(radius, 1 - _OUTER_SHARE)]
    samples = whitening @ block.kspace.reshape(len(block.kspace), -1)[:, outer]
    power = np.linalg.eigvalsh(samples @ samples.conj().T) / len(outer)
    alive = power[power >= 1e-9 * power[-1]]
    return float(np.sqrt(np.median(alive)))


def noise_in_centre(region: np.ndarray) -> float:
    """From what neither the coils' redundancy nor the object's outline explains; errs high.

    The noise is the part of the calibration matrix's spectrum that fits the Marchenko–Pastur law
    (Veraart et al., NeuroImage 142:394, 2016). `region` is whitened, its strongest coil first.
    """
    coil_power = (np.abs(region.reshape(len(region), -1)) ** 2).sum(axis=1)
    patches, _ = patch_matrix(region[coil_power > 1e-9 * coil_power[0]][:_MOST_COILS])
    if min(patches.shape) < 48:
        return np.inf
    narrow = patches if patches.shape[0] >= patches.shape[1] else patches.T
    power = np.maximum(np.linalg.eigvalsh(narrow.conj().T @ narrow), 0)
    columns = np.arange(1, len(power) + 1)  # Of the matrix that is left without the signal.
    rows = len(narrow) - len(power) + columns
    variance = np.cumsum(power) / (rows * columns)
    fits = power <= _OVERLAP_SLACK * variance * (np.sqrt(rows) + np.sqrt(columns)) ** 2
    return float(np.sqrt(variance[max(np.flatnonzero(fits)[-1], 4)]))
