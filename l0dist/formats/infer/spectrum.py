"""Telling k-space from other data: its energy has a sharp peak along every encoded axis."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from l0dist.formats import lazy
from l0dist.mri.scan import SPATIAL_AXES, Scan

#: How many elements of an array on disk are looked at for each axis.
_SAMPLE = 2**16


@dataclass(frozen=True)
class Peak:
    """Where the energy along one axis is greatest."""

    size: int
    position: int
    #: Whether it is as tall and narrow as k-space's. Coils and slices differ more gently.
    sharp: bool
    #: Whether there is no peak to speak of.
    flat: bool = False
    #: Whether it falls steadily to a tenth on both sides, as it does over a few partitions.
    bell: bool = False
    #: Whether what lies before the first position is stored after the last, or the reverse.
    circular: bool = False

    @property
    def plausible(self) -> bool:
        """Whether the axis could be k-space, however noisy."""
        return self.size < 4 or self.sharp or (self.centred and not self.flat)

    @property
    def centred(self) -> bool:
        return abs(self.position - self.size // 2) <= max(self.size // 16, min(2, self.size // 8))

    @property
    def at_edge(self) -> bool:
        return min(self.position, self.size - self.position) <= self.size // 16


def find_peaks(array: Any) -> list[Peak]:
    return [_peak(profile) for profile in _profiles(array)]


def centring_notes(peaks: Sequence[Peak], axes: Sequence[str]) -> list[str]:
    """Warnings about encoded axes whose energy is not where centred k-space has it."""
    encoded = {
        name: peak
        for name, peak in zip(axes, peaks, strict=True)
        if name in SPATIAL_AXES and peak.size >= 4
    }
    shifted = {name: peak for name, peak in encoded.items() if peak.sharp and not peak.centred}
    flat = [name for name, peak in encoded.items() if not peak.plausible]
    notes = []
    if shifted:
        places = (f"{name} = {peak.position} of {peak.size}" for name, peak in shifted.items())
        at_edge = all(peak.at_edge for peak in shifted.values())
        advice = "apply fftshift to it" if at_edge else "pad it so that the peak is in the middle"
        notes.append(
            f"warning: k-space does not look centred: it peaks at {', '.join(places)}; {advice}"
        )
    if flat:
        notes.append(
            f"warning: the data does not look like centred k-space along {', '.join(flat)}; "
            "if that counts slices or coils, see --axes; if spokes or spirals, --trajectory"
        )
    return notes


def sampled_share(scan: Scan) -> float | None:
    """The share of k-space that was measured, unless that takes reading a large file."""
    if scan.mask is not None:
        return float(scan.mask.mean())
    if 8 * np.prod(scan.shape, dtype=float) > lazy.EAGER_BYTES:
        return None
    coils = tuple(axis for axis, name in enumerate(scan.axes) if name == "coil")
    return float((np.asarray(scan.kspace) != 0).any(axis=coils).mean())


def _peak(profile: np.ndarray) -> Peak:
    profile = _without_spikes(profile)
    size, position = len(profile), int(profile.argmax())
    if size < 4 or not profile.any():
        return Peak(size, size // 2, sharp=False)
    reach = max(1, size // 16)
    near = np.roll(profile, reach - position)[: 2 * reach + 1].sum()
    height = float(profile[position]) / float(np.quantile(profile[profile > 0], 0.4))
    narrow = bool(near > 0.5 * profile.sum())
    sharp, flat = height > 12 and narrow, height < 2 and not narrow
    return Peak(
        size, position, sharp, flat, _is_bell(profile, position), _is_circular(profile, position)
    )


def _without_spikes(profile: np.ndarray) -> np.ndarray:
    """The profile with any narrow peak cut down that outdoes a broad one elsewhere."""
    measured = np.flatnonzero(profile)
    if len(measured) < 16:
        return profile
    reach = 2 if len(measured) < 48 else 4
    shifts = range(-reach, reach + 1)
    typical = np.median([np.roll(profile[measured], shift) for shift in shifts], axis=0)
    distances = np.abs(np.arange(len(measured)) - typical.argmax())
    away = np.minimum(distances, len(measured) - distances) > 2 * reach
    if not away[profile[measured].argmax()] or typical.max() < 4 * np.median(typical):
        return profile
    profile = profile.copy()
    profile[measured[away]] = np.minimum(profile[measured], 4 * typical)[away]
    return profile


def _is_bell(profile: np.ndarray, position: int) -> bool:
    measured = np.flatnonzero(profile)
    if len(measured) < 4 or max(profile[measured[[0, -1]]]) > profile[position] / 10:
        return False
    levels, distances = np.log(profile[measured]), np.log(np.abs(measured - position) + 0.5)
    return bool(np.corrcoef(levels, distances)[0, 1] < -0.85)


def _is_circular(profile: np.ndarray, position: int) -> bool:
    """Whether the far end is empty or, being near the peak the other way round, rises again."""
    size = len(profile)
    if position > size // 2:
        profile, position = profile[::-1], size - 1 - position
    if not profile[position + size // 2 + max(2, size // 32) :].any():
        return True
    # What lies more than half a turn from the peak, and what lies as near it on the other side.
    end = profile[position + size // 2 :]
    mirrored = np.roll(profile, -position)[position + 1 :][: len(end)]
    inner, outer, both, opposite = (
        np.exp(np.log(band[band > 0]).mean()) if band.any() else 0
        for band in (*np.array_split(end, 2), end, mirrored)
    )
    return bool(outer > 2 * inner or (outer > 1.05 * inner and both > 0.85 * opposite))


def _profiles(array: Any) -> list[np.ndarray]:
    """The energy at each position of each axis."""
    axes = range(len(array.shape))
    if not isinstance(array, np.ndarray):
        # The peak is in the middle or, before an fftshift, in the corner.
        return [
            sum(_profiles(np.asarray(array[_beam(array.shape, axis, at)]))[axis] for at in (0, 0.5))
            + np.zeros(array.shape[axis])
            for axis in axes
        ]
    if array.flags.f_contiguous and not array.flags.c_contiguous:
        return _profiles(array.T)[::-1]
    profiles = [np.zeros(size) for size in array.shape]
    for box in lazy.slabs(array.shape, _SAMPLE):
        with np.errstate(all="ignore"):
            energy = np.square(np.abs(array[box]), dtype=np.float64)
            energy[~(energy < 1e290)] = 0  # NaN and Inf are reported by whoever uses the samples.
        for axis in axes:
            profiles[axis][box[axis]] += energy.sum(axis=tuple(set(axes) - {axis}))
    return profiles


def _beam(shape: Sequence[int], along: int, at: float) -> tuple[slice, ...]:
    """A thin box that runs the whole length of one axis, at a fraction of the others."""
    widths = [size if axis == along else min(size, 8) for axis, size in enumerate(shape)]
    others = [axis for axis in range(len(shape)) if axis != along]
    while np.prod(widths, dtype=float) > _SAMPLE and any(widths[axis] > 1 for axis in others):
        widths[max(others, key=widths.__getitem__)] //= 2
    starts = [max(0, int(at * n) - width // 2) for n, width in zip(shape, widths, strict=True)]
    return tuple(slice(start, start + width) for start, width in zip(starts, widths, strict=True))
