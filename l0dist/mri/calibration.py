"""What is settled once for a whole scan, so that no seams show between its blocks."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from l0dist.errors import InputError
from l0dist.mri.block import Block
from l0dist.mri.centre import calibration_region
from l0dist.mri.noise import estimate_noise, whitening_matrix
from l0dist.mri.settings import Settings

_MOST_BLOCKS = 8


@dataclass(frozen=True, eq=False)
class Calibration:
    #: The data are divided by this, which brings the image's level near 1.
    scale: float
    #: The standard deviation of one complex sample's noise, in the data's units.
    noise: float
    #: (coil, coil): decorrelates the noise and keeps its mean level.
    whitening: np.ndarray
    #: The combination of whitened coils whose sensitivity is given zero phase.
    phase_reference: np.ndarray
    map_sets: int

    def to_json(self) -> dict[str, Any]:
        return {
            name: [value.real.tolist(), value.imag.tolist()]
            if isinstance(value, np.ndarray)
            else value
            for name, value in vars(self).items()
        }

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Calibration":
        fields: dict[str, Any] = {
            name: np.array(value[0]) + 1j * np.array(value[1]) if isinstance(value, list) else value
            for name, value in stored.items()
        }
        return cls(**fields)


def choose_blocks(energies: Sequence[float] | np.ndarray) -> list[int]:
    """A few blocks, spread over those that hold the signal, given each one's Σ|k|²."""
    running = np.cumsum(np.asarray(energies, np.float64))
    # The irrational offset keeps blocks of equal energy off the boundaries that rounding moves.
    shares = (np.arange(_MOST_BLOCKS) + np.sqrt(0.3)) / _MOST_BLOCKS
    return np.unique(np.searchsorted(running, shares * running[-1])).tolist()


def calibrate(
    blocks: Iterable[Block], settings: Settings, noise_covariance: np.ndarray | None = None
) -> Calibration:
    """Settle scale, noise, whitening, phase and the sets of maps, from a sample of blocks."""
    levels, noises, covariance, whitening = [], [], 0.0, None
    for block in blocks:
        if not block.kspace.any():
            continue
        coils = len(block.kspace)
        if whitening is None:
            whitening = whitening_matrix(noise_covariance, coils)
        if coils > 1 and block.maps is None and settings.method != "zero-filled":
            calibration_region(block)
        samples = whitening @ block.kspace[:, block.mask]
        gram = samples @ samples.conj().T
        covariance = covariance + gram
        levels.append(np.sqrt(np.trace(gram).real / np.prod(block.image_shape)))
        noises.append(estimate_noise(block, whitening))
    if whitening is None:
        raise InputError("the mask is empty: every sample of k-space is zero")
    reference = np.linalg.eigh(covariance)[1][:, -1]
    reference = reference * np.exp(-1j * np.angle(reference[np.abs(reference).argmax()]))
    return Calibration(
        float(max(levels)),
        float(np.median(noises)),
        whitening,
        reference,
        settings.coil.map_sets or 1,
    )
