"""What is settled once for a whole scan, so that no seams show between its blocks."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from l0dist.errors import InputError
from l0dist.mri.block import Block
from l0dist.mri.coils.centre import (
    LARGEST,
    NoCalibrationError,
    blurred_images,
    calibration_region,
    centre_box,
)
from l0dist.mri.coils.compression import coils_needed, virtual_coils
from l0dist.mri.coils.espirit import coil_norm, folded_share
from l0dist.mri.coils.noise import apparent_covariance, estimate_noise, whitening_matrix
from l0dist.mri.settings import Settings

_MOST_BLOCKS = 8
# A second set of maps is used if the share of the energy that only it explains is above twice the
# noise's share, within these bounds. An object that merely touches the edge gives 0.0003.
_FOLDED_SHARES = 0.0003, 0.002
# An image keeps its own scale below this share of the scan's, and its own noise beyond this factor.
_FAINT, _UNLIKE = 0.25, 1.4


@dataclass(frozen=True, eq=False)
class Calibration:
    #: The data are divided by this, which brings the peak of a blurred image to 1.
    scale: float
    #: The standard deviation of one complex sample's noise, in the data's units.
    noise: float
    #: (coil, coil): decorrelates the noise and keeps its mean level.
    whitening: np.ndarray
    #: The combination of whitened coils whose sensitivity is given zero phase.
    phase_reference: np.ndarray
    map_sets: int
    #: The scale and noise of those images (slices, frames, volumes) that are unlike the rest.
    levels: Mapping[int, tuple[float, float]] = field(default_factory=dict)

    def with_levels(
        self, measured: Mapping[int, tuple[float, float]], settings: Settings
    ) -> "Calibration":
        """Given each image's own peak and noise. Where they are near ours, ours are more exact."""
        levels = {}
        for image, (peak, noise) in measured.items():
            faint = 0 < peak < _FAINT * self.scale and not has_fixed_scale(settings)
            unlike = peak > 0 and not self.noise / _UNLIKE <= noise <= self.noise * _UNLIKE
            if faint or unlike:
                levels[image] = peak if faint else self.scale, noise if unlike else self.noise
        return replace(self, levels=levels)

    def of_image(self, number: int) -> "Calibration":
        scale, noise = self.levels.get(number, (self.scale, self.noise))
        return replace(self, scale=scale, noise=noise, levels={})

    def to_json(self) -> dict[str, Any]:
        """As the work directory keeps it."""
        return {
            "scale": self.scale,
            "noise": self.noise,
            "whitening": as_parts(self.whitening),
            "phase": as_parts(self.phase_reference),
            "map_sets": self.map_sets,
            "levels": list(self.levels.items()),
        }

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Calibration":
        whitening, phase = (from_parts(stored[n]) for n in ("whitening", "phase"))
        levels = {image: tuple(level) for image, level in stored["levels"]}
        return cls(stored["scale"], stored["noise"], whitening, phase, stored["map_sets"], levels)


def as_parts(values: np.ndarray) -> list[Any]:
    """A complex array as JSON: its real part, and its imaginary part."""
    return [values.real.tolist(), values.imag.tolist()]


def from_parts(parts: list[Any]) -> np.ndarray:
    return np.tensordot([1, 1j], parts, 1)


def has_fixed_scale(settings: Settings) -> bool:
    """Whether an option is in units of the scale, which must then be the same in every image."""
    return any(settings.options.get(name) for name in ("weight", "noise_norm"))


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
    findings: list[_Finding] = []
    refusal = InputError("the mask is empty: every sample of k-space is zero")
    for block in blocks:
        if block.kspace.any():
            if not findings:
                given = noise_covariance is not None or block.maps is not None
                covariance = noise_covariance if given else apparent_covariance(block)
                whitening = whitening_matrix(covariance, block.coils)
            try:
                findings.append(_examine(block, whitening, settings))
            except NoCalibrationError as error:  # An incomplete block costs only itself.
                refusal = error
    if not findings:
        raise refusal
    peaks, noises, folded, covariances = zip(*findings, strict=True)
    reference = np.linalg.eigh(sum(covariances))[1][:, -1]
    # Any fixed rule for the one free phase will do, if rounding cannot change its choice.
    sizes = np.abs(reference)
    reference *= np.exp(-1j * np.angle(reference[np.argmax(sizes > 0.77 * sizes.max())]))
    return Calibration(
        scale=max(peaks),
        noise=float(np.median(noises)),
        whitening=whitening,
        phase_reference=reference,
        map_sets=settings.coil.map_sets or 1 + int(np.mean(folded) > 1),
    )


def measure_level(blocks: Iterable[Block], whitening: np.ndarray) -> tuple[float, float]:
    """The peak and the noise of one image, from some of its blocks; zeros if it is empty."""
    found = [
        (_peak(one, _centre(one)), estimate_noise(block, whitening))
        for block in blocks
        if block.kspace.any() and (one := _static(block))
    ]
    peaks, noises = zip(*found or [(0.0, 0.0)], strict=True)
    return max(peaks), float(np.median(noises))


class _Finding(NamedTuple):
    peak: float
    noise: float
    #: Above 1 if the block needs a second set of maps.
    folding: float
    coil_covariance: np.ndarray


def _examine(block: Block, whitening: np.ndarray, settings: Settings) -> _Finding:
    noise, folded = estimate_noise(block, whitening), 0.0
    block = _static(block)
    centre = _centre(block)
    peak = _peak(block, centre)
    samples = whitening @ centre.reshape(len(centre), -1)
    if len(centre) > 1 and block.maps is None and settings.kind.needs_model:
        region = centre if block.trajectory is not None else calibration_region(block)
        if settings.coil.map_sets is None and region.any():
            region, power = virtual_coils(region, whitening / peak)
            level = noise / peak
            noise_share = level**2 * math.prod(block.image_shape) / (power.sum() * region[0].size)
            share = folded_share(region[: coils_needed(power, level)], level)
            folded = share / np.clip(2 * noise_share, *_FOLDED_SHARES)
    return _Finding(peak, noise, folded, samples @ samples.conj().T)


def _static(block: Block) -> Block:
    if not block.joint:
        return block
    from l0dist.mri.series.pooling import representative

    return representative(block)


def _peak(block: Block, centre: np.ndarray) -> float:
    """That of a blurred image."""
    shrinkage = math.sqrt(centre[0].size / math.prod(block.image_shape))
    peak = float(coil_norm(blurred_images(centre.astype(complex))).max()) * shrinkage
    return peak or float(np.abs(block.kspace).max())


def _centre(block: Block) -> np.ndarray:
    """The middle of k-space, with whatever gaps it has."""
    if block.trajectory is not None:
        return calibration_region(block)
    sizes = tuple(min(size, LARGEST) for size in block.mask.shape)
    return block.kspace[(slice(None), *centre_box(block.mask.shape, sizes))]
