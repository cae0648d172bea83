"""Coil compression: fewer, virtual coils that hold the same signal."""

import numpy as np


def principal_coils(region: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The unitary (virtual coil, coil) matrix, strongest first, and each one's mean power."""
    samples = region.reshape(len(region), -1)
    power, basis = np.linalg.eigh(samples @ samples.conj().T)
    return basis[:, ::-1].conj().T, power[::-1] / samples.shape[1]


def virtual_coils(region: np.ndarray, whitening: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A region, whitened and in its principal coils, and their powers."""
    white = np.tensordot(whitening, region, 1)
    compression, power = principal_coils(white)
    return np.tensordot(compression, white, 1), power


def coils_needed(power: np.ndarray, noise: float, loss: float) -> int:
    """How many virtual coils hold all but this share of the signal that stands above the noise."""
    signal = np.cumsum(np.maximum(power - 1.5 * noise**2, 0))
    return 1 + int(np.searchsorted(signal, (1 - loss) * signal[-1]))
