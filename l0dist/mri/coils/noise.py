"""The noise in a scan: its level, and its correlation between coils."""

import math

import numpy as np

from l0dist.mri.block import Block
from l0dist.mri.coils.centre import sampled_centre
from l0dist.mri.coils.compression import principal_coils, virtual_coils
from l0dist.mri.coils.espirit import patch_matrix
from l0dist.operators.fourier import varying_axes

# Where the two outer rings begin, as shares of the samples in order of radius.
_RINGS = 0.5, 0.8
# Extrapolation is not trusted to explain away more than this leaves of their power.
_LEAST_SHARE = 0.25
_DEAD = 1e-9
# Overlapping windows repeat samples, which widens the spectrum of pure noise by about this much.
_OVERLAP_SLACK = 1.3
_MOST_COILS = 16
_MOST_FRAMES = 5
# Noise alone gives the outer ring at least this share of the inner ring's power ...
_FLAT = 0.75
# ... and leaves at least this share of a coil's power unexplained by the other coils.
_UNSHARED = 0.85
# Coils are weighted if the noisiest has this many times the noise power of the quieter ones.
_UNEQUAL = 3


def whitening_matrix(covariance: np.ndarray | None, coils: int) -> np.ndarray:
    """Decorrelate the coils' noise while keeping its mean power, and so the data's units."""
    if covariance is None or not np.trace(covariance).real > 0:
        return np.eye(coils, dtype=complex)
    power, basis = np.linalg.eigh(covariance / np.mean(np.diag(covariance).real))
    # A dead coil has no noise; it must not be amplified without bound.
    return (basis / np.sqrt(np.maximum(power, 1e-2))) @ basis.conj().T


def apparent_covariance(block: Block) -> np.ndarray | None:
    """In place of a noise scan: each coil's own noise, if one is plainly noisier than most.

    A coil's own is what the others cannot predict of it at the edge of k-space.
    """
    frame = max(block.frames(), key=lambda frame: np.count_nonzero(frame.mask))
    rings, _ = _outer_rings(frame)
    inner, outer = (
        ring.astype(complex) @ ring.conj().T.astype(complex) / ring.shape[1] for ring in rings
    )
    total = np.diag(outer).real
    if rings[1].shape[1] < 10 * len(outer) or not total.any():
        return None
    own = 1 / np.diag(np.linalg.inv(outer + _DEAD * total.max() * np.eye(len(outer)))).real
    worst, usual = int(np.argmax(own)), np.quantile(own[total > _DEAD * total.max()], 0.25)
    is_noise = (
        total[worst] > _FLAT * inner[worst, worst].real and own[worst] > _UNSHARED * total[worst]
    )
    return np.diag(own).astype(complex) if is_noise and own[worst] > _UNEQUAL * usual else None


def estimate_noise(block: Block, whitening: np.ndarray) -> float:
    """The standard deviation of one whitened, complex sample's noise."""
    if block.joint:
        frames = [frame for frame in block.frames() if frame.kspace.any()]
        some = frames[:: math.ceil(len(frames) / _MOST_FRAMES)]
        return float(np.median([estimate_noise(frame, whitening) for frame in some]))
    rings, decay = _outer_rings(block)
    spectra = [_coil_spectrum(whitening @ ring) for ring in rings]
    inner, outer = (float(np.median(spectrum)) for spectrum in spectra)
    if block.trajectory is not None:  # Erring high allows for errors in the trajectory.
        return math.sqrt(outer)
    central = _noise_in_centre(sampled_centre(block.kspace, block.mask), whitening)
    # Where part of the image was set to zero, as by a mask or padding, so was its noise, and the
    # centre seems to have less. Then the weakest coil's flat outskirts show that there is more.
    weakest = [spectrum[-1] for spectrum in spectra]
    floor = weakest[1] if weakest[1] > _FLAT * weakest[0] else 0
    if central is None or central**2 < _FLAT * floor:
        power = np.clip((outer - decay * inner) / (1 - decay), _LEAST_SHARE * outer, outer)
        share = _unpadded_share(block) if floor else 1
        # A sharp object on a coarse grid has flat outskirts too, but not alike in all coils.
        if central is None or share < 1 or outer < _UNEQUAL * floor:
            return math.sqrt(power / share)
    return min(central, math.sqrt(outer))


def _outer_rings(block: Block) -> tuple[list[np.ndarray], float]:
    """The (coil, sample) of two rings, and the factor by which signal falls from one to the other.

    Signal is taken to fall as 1/r^3.5: sharp edges give 3.
    """
    offsets, values = block.scattered()
    radius = np.maximum(np.linalg.norm(offsets, axis=1), 1e-3)
    order = np.argsort(radius, kind="stable")
    middle, edge = (int(share * len(order)) for share in _RINGS)
    inner, outer = order[middle : edge + 1], order[edge:]
    decay = min(0.7, np.mean(radius[outer] ** -3.5) / np.mean(radius[inner] ** -3.5))
    return [values[:, inner], values[:, outer]], float(decay)


def _unpadded_share(block: Block) -> float:
    """The share of the field of view that is not blank, along the axes that were measured whole."""
    share, values = 1.0, block.kspace / np.abs(block.kspace).max()
    for axis in set(range(block.mask.ndim)) - set(varying_axes(block.mask)):
        power = np.square(np.abs(np.fft.ifft(values, axis=1 + axis)))
        profile = np.moveaxis(power, 1 + axis, 0).reshape(block.mask.shape[axis], -1).sum(axis=1)
        if len(profile) == block.image_shape[axis]:  # An excerpt has only the centre.
            share *= float(np.mean(profile > _DEAD * profile.max()))
    return share


def _coil_spectrum(samples: np.ndarray) -> np.ndarray:
    """The powers of the live principal coils, of which the strongest hold most of the signal."""
    power = principal_coils(samples)[1]
    return power[power >= _DEAD * power[0]]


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
