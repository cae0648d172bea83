"""The grid of a Philips export, and where on it the image is."""

import numpy as np

from l0dist.formats.acquisitions.header import Encoding, Space
from l0dist.formats.philips.index import Index


def sense_factor(index: Index, axis: str) -> float:
    return index.number(f"{axis.upper()}-direction SENSE factor", 1, 1, 64)


def line_step(index: Index, axis: str) -> int:
    """SENSE lines are numbered 1 apart. They go on the unfolded grid, if they fall on it."""
    factor = sense_factor(index, axis)
    return round(factor) if axis != "x" and abs(factor - round(factor)) < 1e-3 else 1


def _oversampling(index: Index, axis: str) -> float:
    return index.number(f"k{axis}_oversample_factor", 1, 1, 64)


def _transform_length(index: Index, axis: str) -> int:
    """Of the scanner's own Fourier transform; 0 if unknown."""
    resolution = index.number(f"{axis.upper()}-resolution", 0, 1, 2**14)
    return round(resolution * _oversampling(index, axis) / sense_factor(index, axis))


def image_shift(index: Index, axis: str, *image: int) -> float:
    """How far the image's middle is from the transform's, as a share of its length.

    It is half where the scanner alternated the sign of the lines.
    """
    ends, length = index.numbers(f"{axis.upper()}_range", *image), _transform_length(index, axis)
    if not (ends and length):
        return 0.0
    middle = min(ends) + (abs(ends[1] - ends[0]) + 1) // 2
    return middle / length


def encoding_of(index: Index, reach: dict[str, tuple[int, int]]) -> Encoding:
    """The acquired resolution, with square pixels. `reach` is the lowest and highest k measured."""
    sizes, lengths = {}, {}
    for axis, (low, high) in reach.items():
        ends = index.numbers(f"k{axis}_range") or (0, 0)
        low, high = min(low, int(min(ends))), max(high, int(max(ends)))
        sizes[axis] = max(-2 * low, 2 * high + 1) * line_step(index, axis)
        lengths[axis] = _transform_length(index, axis) * line_step(index, axis)
    if lengths["x"] and lengths["y"]:
        finest = max(sizes[axis] / lengths[axis] for axis in "xy")
        for axis in "xy":
            if 0.25 < sizes[axis] / lengths[axis] / finest < 0.95:
                sizes[axis] = round(finest * lengths[axis])
    kept = {}
    for axis, size in sizes.items():
        folded = sense_factor(index, axis) / line_step(index, axis)
        kept[axis] = int(np.clip(round(size * folded / _oversampling(index, axis)), 1, size))
    centre = {axis: size // 2 for axis, size in sizes.items() if axis != "x"}
    return Encoding(Space(sizes), Space(kept), centre)
