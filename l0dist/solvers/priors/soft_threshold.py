"""The proximal map of the ℓ₁ norm."""

import numpy as np


def soft_threshold(block: np.ndarray, threshold: float | np.ndarray) -> np.ndarray:
    """Each entry's magnitude less the threshold, or zero; its sign or phase is kept."""
    if block.dtype.kind != "c":
        return block - np.minimum(np.maximum(block, -threshold), threshold)
    magnitudes = np.abs(block)
    kept = np.maximum(magnitudes - threshold, 0)
    return block * np.divide(kept, magnitudes, out=kept, where=kept > 0)
