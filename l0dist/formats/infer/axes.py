"""Naming the axes of an array: as the user says, or from the data where that is obvious."""

from collections.abc import Sequence
from typing import Any

from l0dist.errors import InputError
from l0dist.formats.contents import describe
from l0dist.formats.infer.coil_axis import Likeness, likeness, shows_one_anatomy
from l0dist.formats.infer.spectrum import Peak
from l0dist.formats.lazy import long_axes, rearranged, with_rank
from l0dist.mri.scan import SPATIAL_AXES, parse_axes

MOST_COILS = 128


def fit_axes(array: Any, axes: str | Sequence[str], column_major: bool) -> tuple[Any, tuple]:
    """Match the user's names to an array. Axes of size 1 need not be named."""
    count = len(axes.split(",") if isinstance(axes, str) else axes)
    long = long_axes(array.shape)
    # MATLAB and BART drop trailing axes of size 1, so those may be named although absent.
    if count > max(long, default=0) and (column_major or count == len(array.shape)):
        array = with_rank(array, count)
    elif count == len(long):
        array = rearranged(array, long)
    return array, parse_axes(axes, array.shape)


def infer_axes(
    array: Any, peaks: Sequence[Peak], column_major: bool, maps_shape: Sequence[int] = ()
) -> tuple[tuple[str, ...], list[str]]:
    """The names of Cartesian k-space's axes, and notes; or an error that lists candidates."""
    shape = array.shape
    encoded = _encoded_axes(array, peaks)
    others = [axis for axis in long_axes(shape) if axis not in encoded]
    if len(encoded) <= 3 and not others:
        return name_axes(shape, encoded, [], column_major), []
    if len(encoded) in (2, 3):
        found = {axis: likeness(array, peaks, axis, encoded) for axis in others}
        varied = [axis for axis in others if found[axis].sampling_differs]
        frames = [axis for axis in varied if shows_one_anatomy(array, peaks, axis, encoded)]
        slices = [axis for axis in varied if axis not in frames]
        for axis in set(others) - set(varied) if frames else ():
            found[axis] = likeness(array, peaks, axis, encoded, frames[0])
        coil = coil_among(found, shape)
        if coil and peaks[coil[0]].bell and not found[coil[0]].suits_coils:
            coil = None  # They may be a few partitions.
        if len(others) == 1 and shape[others[0]] <= MOST_COILS and not coil and not varied:
            # Maps settle it; and data with no peak, which gets a warning, cannot show it.
            in_maps = len(long_axes(maps_shape)) > len(encoded) and shape[others[0]] in maps_shape
            if in_maps or not all(peaks[axis].plausible for axis in encoded):
                coil = others
        if coil is not None:
            known = dict(zip(frames, ["frame"], strict=False))
            known |= dict(zip(slices, ["slice"], strict=False))
            axes = name_axes(shape, encoded, coil, column_major, known)
            return axes, _batch_notes(shape, others if not coil and not varied else [], slices)
    listed = " or ".join(map(",".join, _candidates(shape, encoded, column_major)))
    on_grid = sum(peak.sharp and (peak.centred or peak.circular) for peak in peaks) >= 2
    raise InputError(
        f"the order of the axes of {describe(array)} is not obvious; name them with --axes"
        + (f", perhaps {listed}" if listed else "")
        + ("; for spokes or spirals, give --trajectory" if not on_grid or len(shape) > 3 else "")
    )


def coil_among(found: dict[int, Likeness], shape: Sequence[int]) -> list[int] | None:
    """The one axis that counts coils; no axis if all count images; or None if it is in doubt."""
    few = {axis: each for axis, each in found.items() if shape[axis] <= MOST_COILS}
    coils = [axis for axis, each in few.items() if each.suits_coils]
    coils = coils or [axis for axis, each in few.items() if each.may_be_coils]
    if len(coils) > 1:
        best = max(coils, key=lambda axis: found[axis].in_magnitude)
        rest = max(found[axis].in_magnitude for axis in coils if axis != best)
        coils = [best] if found[best].in_magnitude > 4 * rest else coils
    if len(coils) == 1 or all(each.separate_images for each in found.values()):
        return coils
    return None


def _batch_notes(shape: Sequence[int], not_coils: list[int], slices: list[int]) -> list[str]:
    notes = [
        f"the {shape[axis]} entries of one axis are slices or frames, not coils"
        for axis in not_coils
    ]
    advice = (
        "the slices are sampled differently: if they are frames, say so with --axes to join them"
    )
    return notes + [advice] * bool(slices)


def _candidates(shape: Sequence[int], encoded: list[int], column_major: bool) -> list[tuple]:
    long = long_axes(shape)
    if len(encoded) not in (2, 3):
        encoded = sorted(sorted(long, key=lambda axis: shape[axis])[-2:])
    others = [axis for axis in long if axis not in encoded]
    choices = [(encoded, [coil]) for coil in others if shape[coil] <= MOST_COILS]
    if len(others) == 1:
        choices.append((encoded, []))
    if len(encoded) == 2 and len(others) <= 2:
        thick = max(others, key=lambda axis: shape[axis])
        choices.append((sorted([*encoded, thick]), [axis for axis in others if axis != thick]))
    return [name_axes(shape, *choice, column_major) for choice in choices]


def _encoded_axes(array: Any, peaks: Sequence[Peak]) -> list[int]:
    shape = array.shape
    long = long_axes(shape)
    sharp = [axis for axis in long if peaks[axis].sharp]
    by_size = sorted(sharp, key=lambda axis: shape[axis])
    for axis in (axis for axis in by_size[:-2] if shape[axis] <= 64):
        # One coil may outshine the rest, and by chance even where k-space has its peak.
        expected = 0 if peaks[by_size[-1]].at_edge else shape[axis] // 2
        rest = [other for other in sharp if other != axis]
        misplaced = abs(peaks[axis].position - expected) > shape[axis] // 16
        if (misplaced and shape[axis] <= 32) or likeness(array, peaks, axis, rest).suits_coils:
            sharp = rest
    for axis in (axis for axis in long if peaks[axis].bell and not peaks[axis].sharp):
        # Noise or few partitions blunt the peak. Unlike slices, partitions differ everywhere.
        if len(sharp) == 2 and peaks[axis].centred:
            found = likeness(array, peaks, axis, sharp)
            if found.overall > 0.15 and found.in_detail > 0.1:
                sharp = sorted([*sharp, axis])
    if len(sharp) >= 2:
        return sharp
    # The data says little, so go by the shape alone where that has only one usual reading.
    if len(long) <= 2:
        return long
    if len(long) == 3:
        smallest, middle, _ = sorted(long, key=lambda axis: shape[axis])
        if smallest not in sharp and shape[smallest] <= min(64, shape[middle] / 1.5):
            return [axis for axis in long if axis != smallest]
    return sharp


def name_axes(
    shape: Sequence[int],
    encoded: Sequence[int],
    coil: Sequence[int],
    column_major: bool,
    known: dict[int, str] | None = None,
) -> tuple[str, ...]:
    """Names for all axes, given which are encoded and which one (or none) counts coils."""
    order = list(range(len(shape)))[:: 1 if column_major else -1]
    encoded = list(encoded) or order[:1]
    spare = [axis for axis in order if shape[axis] == 1 and axis not in encoded]
    if not coil and spare:
        # The coil axis usually follows the encoded ones.
        end = max(map(order.index, encoded))
        coil = [next((axis for axis in spare if order.index(axis) > end), spare[-1])]
    beside = [i for i in spare if i not in coil and (i - 1 in encoded or i + 1 in encoded)]
    spatial = sorted([*encoded, *beside][:3], key=order.index)
    names = dict(zip(spatial, SPATIAL_AXES, strict=False)) | dict.fromkeys(coil, "coil")
    return fill_names(shape, names | (known or {}))


def fill_names(shape: Sequence[int], names: dict[int, str]) -> tuple[str, ...]:
    """Complete a naming: the remaining axes count separate images."""
    rest = sorted(set(range(len(shape))) - set(names), key=lambda axis: (shape[axis] == 1, axis))
    spare = [name for name in ("slice", "frame") if name not in names.values()]
    spare += [f"axis{axis}" for axis in rest[len(spare) :]]
    names = names | dict(zip(rest, spare, strict=False))
    return tuple(names[axis] for axis in range(len(shape)))
