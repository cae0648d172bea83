"""Putting right k-space that is stored in another convention, each time with a note."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from l0dist.formats.infer.centre import box_around, filled_part, pooled
from l0dist.formats.infer.spectrum import Peak, centring_notes, find_peaks
from l0dist.formats.views import modulated, taken, thresholded
from l0dist.mri.scan import SERIES_AXES, SPATIAL_AXES, Scan

#: An image is wrapped if its middle has less than this share of the energy at its edge.
_WRAPPED, _PERHAPS_WRAPPED = 0.08, 0.2


def without_round_off(kspace: Any, peaks: Sequence[Peak], notes: list[str]) -> Any:
    """K-space with exact zeros where an FFT and its inverse have left round-off in their place."""
    sharp = sorted((a for a, peak in enumerate(peaks) if peak.sharp), key=lambda a: -peaks[a].size)
    if len(sharp) < 2:
        return kspace
    positions = [peak.position for peak in peaks]
    widths = dict(zip(sharp, (128, 128, 16) if len(sharp) > 2 else (384, 384), strict=False))
    magnitudes = np.abs(box_around(kspace, positions, widths)).ravel()
    threshold = _gap_above_round_off(magnitudes[magnitudes > 0])
    if threshold is None:
        return kspace
    for axis in set(range(len(peaks))) - set(sharp):  # A faint slice is not round-off.
        near = {axis: peaks[axis].size} | dict.fromkeys(sharp, 8)
        heights = np.abs(box_around(kspace, positions, near)).reshape(near[axis], -1).max(axis=1)
        if (heights[heights > 0] < 1e3 * threshold).any():
            return kspace
    notes.append(f"took values below {threshold:.1g} for round-off, and so as not measured")
    return thresholded(kspace, threshold)


def _gap_above_round_off(magnitudes: np.ndarray) -> float | None:
    """The middle of a nearly empty range of magnitudes that has many far smaller ones below it."""
    if not len(magnitudes) or (magnitudes < 1e-6 * magnitudes.max()).mean() < 0.03:
        return None
    magnitudes = np.sort(magnitudes)
    levels = magnitudes[-1] * 10 ** np.arange(-16, -5.4, 0.25)
    below, up_to = np.searchsorted(magnitudes, [levels / 3, levels * 3])
    fewer = np.minimum(below, len(magnitudes) - up_to)
    gap = (fewer > 0.02 * len(magnitudes)) & (up_to - below < 0.01 * fewer)
    return float(np.median(levels[gap])) if gap.any() else None


def centred(scan: Scan, peaks: Sequence[Peak], maps: Any) -> Scan:
    """The scan with k = 0 at index n // 2, and the image in the middle of its field of view."""
    notes, arrays = list(scan.notes), scan.arrays
    maps_shape = () if maps is None else maps.shape
    spatial = [axis for axis, name in enumerate(scan.axes) if name in SPATIAL_AXES]
    sizes = [*maps_shape, *(scan.shape[axis] for axis in spatial)]
    peaks, corners = list(peaks), []
    reference_peaks = find_peaks(scan.reference) if scan.reference is not None else []
    for axis in spatial:
        name, peak = scan.axes[axis], peaks[axis]
        table = _centring(peak, sizes, keep_size=peak.size in maps_shape)
        if table is not None:
            for each in arrays.keys() & {"kspace", "mask"}:
                whole = table if arrays[each].shape[axis] > 1 else np.minimum(table, 0)
                arrays[each] = taken(arrays[each], axis, whole)
            notes.append(_centring_note(name, peak, len(table)))
            corners += [name] * (peak.at_edge and len(table) == peak.size)
            peaks[axis] = replace(peak, size=len(table), position=len(table) // 2)
        if reference_peaks:
            own = reference_peaks[axis]
            table = table if own.size == peak.size and not own.centred else _centring(own, ())
            if table is not None:
                spare = max(0, len(table) // 2 - peaks[axis].size // 2)
                kept = table[spare : spare + peaks[axis].size]
                arrays["reference"] = taken(arrays["reference"], axis, kept)
    scan = replace(scan, notes=(*notes, *centring_notes(peaks, scan.axes)), **arrays)
    return _unwrapped(scan, corners, maps)


def _centring(peak: Peak, sizes: Sequence[int], keep_size: bool = False) -> np.ndarray | None:
    """For each index of the centred axis, the stored one, or -1 where nothing was measured."""
    if not peak.sharp or peak.centred:
        return None
    if peak.circular or keep_size:
        origin = 0 if peak.at_edge and peak.circular else peak.position
        return (np.arange(peak.size) - peak.size // 2 + origin) % peak.size
    needed = 2 * max(peak.position, peak.size - peak.position)
    # The peak may miss k = 0 by a sample or two, so a size that is known or round comes first.
    known = [size for size in sizes if size > peak.size and abs(size - needed) <= 4]
    rounded = 16 * round(needed / 16)
    size = known[0] if known else rounded if abs(rounded - needed) <= 2 < needed // 16 else needed
    table = np.arange(size) - (size - peak.size if peak.position < peak.size // 2 else 0)
    return np.where(table < peak.size, np.maximum(table, -1), -1)


def _centring_note(name: str, peak: Peak, size: int) -> str:
    found = f"k = 0 was at {name} = {peak.position} of {peak.size}"
    if size == peak.size and peak.at_edge:
        return f"{found}: moved it to the middle"
    if size == peak.size:  # No convention puts it there, so only the peak says where k = 0 is.
        return f"warning: k-space was not centred: {found}, by its peak, and was rolled from there"
    return f"{found}, as with partial Fourier: padded {name} to {size} points"


def _unwrapped(scan: Scan, corners: Sequence[str], maps: Any) -> Scan:
    shares = _middle_shares(scan.kspace, scan.axes)
    own = {} if scan.reference is None else _middle_shares(scan.reference, scan.axes)
    shares = own | shares
    if all(share >= _PERHAPS_WRAPPED for share in (*shares.values(), *own.values())):
        return scan
    movable = [name for name in shares if maps is None or not _has_seam(maps, scan.sizes[name])]
    wrapped = [name for name in movable if shares[name] < _WRAPPED]
    doubtful = [name for name in shares if name not in wrapped and shares[name] < _PERHAPS_WRAPPED]
    notes, arrays = [*scan.notes, *_wrap_warning(doubtful)], {}
    if wrapped:
        notes.append(
            f"signs alternated along {', '.join(wrapped)}, which splits the image across its "
            "edges: moved it back by half the field of view"
        )
        arrays["kspace"] = _moved_by_half(scan.kspace, scan, wrapped, corners)
    in_lines = [name for name in movable if (shares | own)[name] < _WRAPPED]
    if scan.reference is not None and in_lines:
        arrays["reference"] = _moved_by_half(scan.reference, scan, in_lines, corners)
    return replace(scan, notes=tuple(notes), **arrays)


def _has_seam(maps: Any, size: int) -> bool:
    """Whether coil maps are themselves wrapped along an axis of this size, or may be."""
    axes = [axis for axis, length in enumerate(maps.shape) if length == size]
    for axis in axes:
        widths = {each: size if each == axis else 16 for each in range(len(maps.shape))}
        box = box_around(maps, [length // 2 for length in maps.shape], widths)
        lines = np.abs(np.moveaxis(box, axis, 0)).reshape(size, -1)
        jumps = np.linalg.norm(lines - np.roll(lines, 1, axis=0), axis=1)
        beside = jumps[[size // 2 - 2, (size // 2 + 3) % size]].max()
        if not lines[size // 2].any() or jumps[size // 2 : size // 2 + 2].max() > 3 * beside:
            return True
    return not axes


def _moved_by_half(kspace: Any, scan: Scan, names: Sequence[str], corners: Sequence[str]) -> Any:
    factors = {}
    for name in names:
        full, axis = scan.sizes[name], scan.axes.index(name)
        steps = np.arange(kspace.shape[axis])
        if name in corners:  # An FFT with no shifts at all moves its image by whole pixels.
            factors[axis] = np.exp(2j * np.pi * (steps - len(steps) // 2) * (full // 2) / full)
        else:
            factors[axis] = (-1.0) ** steps
    return modulated(kspace, factors)


def with_wrap_warning(scan: Scan) -> Scan:
    """For a file that says where its image lies, which is therefore not moved."""
    if scan.trajectory is not None:
        return scan
    shares = _middle_shares(scan.kspace, scan.axes)
    wrapped = [name for name, share in shares.items() if share < _WRAPPED]
    return replace(scan, notes=(*scan.notes, *_wrap_warning(wrapped))) if wrapped else scan


def _wrap_warning(names: Sequence[str]) -> list[str]:
    warning = (
        f"warning: the image seems split across its edges along {', '.join(names)}, as when "
        "every other line has the opposite sign; if it is, roll it by half"
    )
    return [warning] if names else []


def _middle_shares(kspace: Any, axes: Sequence[str]) -> dict[str, float]:
    """The image's energy at the middle of each axis over that at its edge, where it can be seen."""
    sizes = dict(zip(axes, kspace.shape, strict=True))
    spatial = [name for name in axes if name in SPATIAL_AXES and sizes[name] > 1]
    series = [name for name in axes if name in SERIES_AXES and sizes[name] > 1][:1]
    others = [name for name in axes if name not in (*spatial, *series, "coil")]
    width = 64 if len(spatial) < 3 else 32
    widths = {name: 8 for name in (*series, "coil") if name in axes} | dict.fromkeys(spatial, width)
    widths |= dict.fromkeys(others, 1)
    if not spatial or "shot" in axes or "sample" in axes:
        return {}
    middle = [size // 2 for size in kspace.shape]
    box = box_around(kspace, middle, {axes.index(name): n for name, n in widths.items()})
    if series:  # Frames may fill the centre only together.
        box = pooled(box)
    box = filled_part(box.reshape(-1, *(min(width, sizes[name]) for name in spatial)))
    shares = {}
    for axis, name in enumerate(spatial, 1):
        count = box.shape[axis]
        if count >= 8 and sizes[name] >= 16:
            lines = np.moveaxis(box / np.abs(box).max(), axis, -1) * np.hanning(count + 2)[1:-1]
            profile = (np.abs(np.fft.fft(lines, 64)) ** 2).reshape(-1, 64).sum(axis=0)
            middle, edge = np.roll(profile, 3)[:7].min(), profile[29:36].min()
            # An edge that is itself dark shows nothing, as for two limbs with air around them.
            shares[name] = middle / edge if edge > 0.3 * profile.mean() else 1.0
    return shares
