"""Coil compression: fewer, virtual coils that hold the same signal."""

import numpy as np

# The share of the signal's energy that may be lost. Each coil costs two FFTs an iteration.
_LOSSES = 1e-4, 2e-3
# Between those bounds it is this many times the noise's: a clean scan would show what it lost.
_LOSS_PER_NOISE = 30
# A quick solve may lose this many times as much.
_QUICK_LOSS = 5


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


def coils_needed(
    power: np.ndarray, noise: float, worth: np.ndarray | float = 1.0, quick: bool = False
) -> int:
    """How many virtual coils hold nearly all the signal that stands above the noise.

    `worth` is each one's power before whitening, for a unit of power after it.
    """
    signal = np.cumsum(worth * np.maximum(power - 1.5 * noise**2, 0))
    loss = np.clip(_LOSS_PER_NOISE * noise**2 / (power.sum() or 1), *_LOSSES)
    loss *= _QUICK_LOSS if quick else 1
    return 1 + int(np.searchsorted(signal, (1 - loss) * signal[-1]))
