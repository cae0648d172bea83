"""Naming the axes of an array: as the user says, or from the data where that is obvious."""

from collections.abc import Sequence
from typing import Any

from l0dist.errors import InputError
from l0dist.formats.contents import describe
from l0dist.formats.infer.coil_axis import likeness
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
    array: Any, peaks: Sequence[Peak], column_major: bool
) -> tuple[tuple[str, ...], list[str]]:
    """The names of Cartesian k-space's axes and any doubts; or an error that lists candidates."""
    shape = array.shape
    encoded = _encoded_axes(array, peaks)
    others = [axis for axis in long_axes(shape) if axis not in encoded]
    coils = [axis for axis in others if shape[axis] <= MOST_COILS]
    if len(encoded) <= 3 and not others:
        return name_axes(shape, encoded, [], column_major), []
    if len(encoded) in (2, 3):
        found = {axis: likeness(array, peaks, axis, encoded) for axis in coils}
        if len(others) > 1:
            coils = [axis for axis in coils if found[axis].suits_coils]
        if len(coils) == 1:
            doubt = (
                f"warning: the {shape[coils[0]]} entries taken as coils look much alike; "
                "if they are slices or frames, say so with --axes"
            )
            alike = found[coils[0]].overall < 0.25 and not found[coils[0]].suits_coils
            return name_axes(shape, encoded, coils, column_major), [doubt] * alike
    listed = " or ".join(map(",".join, _candidates(shape, encoded, column_major)))
    raise InputError(
        f"the order of the axes of {describe(array)} is not obvious; name them with --axes"
        + (f", perhaps {listed}" if listed else "")
    )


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
    shape: Sequence[int], encoded: Sequence[int], coil: Sequence[int], column_major: bool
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
    return fill_names(shape, names)


def fill_names(shape: Sequence[int], names: dict[int, str]) -> tuple[str, ...]:
    """Complete a naming: the remaining axes count separate images."""
    rest = sorted(set(range(len(shape))) - set(names), key=lambda axis: (shape[axis] == 1, axis))
    spare = ["slice", "frame", *(f"axis{axis}" for axis in rest[2:])]
    names = names | dict(zip(rest, spare, strict=False))
    return tuple(names[axis] for axis in range(len(shape)))
