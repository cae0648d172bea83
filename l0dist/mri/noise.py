"""The noise in a scan: its level, and its correlation between coils."""

import numpy as np

from l0dist.mri.block import Block


def whitening_matrix(covariance: np.ndarray | None, coils: int) -> np.ndarray:
    """Decorrelate the coils' noise while keeping its mean power, and so the data's units."""
    if covariance is None or not covariance.any():
        return np.eye(coils, dtype=complex)
    power, basis = np.linalg.eigh(covariance / np.mean(np.diag(covariance).real))
    # A dead coil has no noise; it must not be amplified without bound.
    return (basis / np.sqrt(np.maximum(power, 1e-2))) @ basis.conj().T


def estimate_noise(block: Block, whitening: np.ndarray) -> float:
    where = np.nonzero(block.mask)
    radius = sum(((i - n // 2) / n) ** 2 for i, n in zip(where, block.mask.shape, strict=True))
    outer = radius >= np.quantile(radius, 0.9)
    samples = whitening @ block.kspace[(slice(None), *(i[outer] for i in where))]
    return float(np.sqrt(np.mean(np.abs(samples) ** 2)))
