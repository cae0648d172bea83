"""A quick look at an image's magnitude in grey: a PNG, or a GIF that plays a series."""

import io
from collections.abc import Mapping, Sequence
from typing import Any, BinaryIO

import numpy as np

from l0dist.formats.lazy import long_axes
from l0dist.mri.axes import series_axis
from l0dist.mri.scan import SPATIAL_AXES

#: How many frames are compared to find where a series changes.
_FRAMES_COMPARED = 16
_GAP = 4


def preview_png(image: Any, axes: str | Sequence[str]) -> bytes:
    """The middle slice, or a volume's three central cuts.

    Beside a series' middle frame stands the column that changes most, with time running right.
    """
    from PIL import Image

    names = axes.split(",") if isinstance(axes, str) else list(axes)
    planes = shown_planes(image.shape, names)
    cuts = [_cut(image, plane, {}) for plane in planes]
    time = _series_index(image.shape, names, planes)
    if time is None:
        grey = _grey(cuts, _white(cuts))
    else:
        column, through_time = _cut_through_time(image, planes[0], time)
        white = max(_white(cuts), _white([through_time]))
        cuts[0][[0, -1], max(column - 1, 0) : column + 2] = white  # Marks show the column.
        stretch = max(1, cuts[0].shape[1] // through_time.shape[1])
        gap = np.zeros((1, _GAP))
        grey = _grey([*cuts, gap, through_time.repeat(stretch, axis=1)], white)
    buffer = io.BytesIO()
    Image.fromarray(grey).save(buffer, "PNG")
    return buffer.getvalue()


def write_gif(file: BinaryIO, image: Any, axes: Sequence[str]) -> None:
    """Play the series, or else the slices, with one grey scale and one frame in memory."""
    from PIL import GifImagePlugin, Image

    planes = shown_planes(image.shape, axes)
    along = _series_index(image.shape, axes, planes)
    if along is None:
        if len(planes) == 3:  # A volume is played along z.
            planes = [plane for plane in planes if axes.index("z") not in plane]
        along = next((axis for axis in long_axes(image.shape) if axis not in planes[0]), None)
    positions = [{}] if along is None else [{along: n} for n in range(image.shape[along])]

    def cuts(position: Mapping[int, int]) -> list[np.ndarray]:
        return [_cut(image, plane, position) for plane in planes]

    white = max(_white(cuts(position)) for position in positions)
    milliseconds = 10 * min(max(400 // len(positions), 4), 10)
    # Pillow's own `save` would gather every frame, and merge those that are alike.
    for position in positions:
        frame = Image.fromarray(_grey(cuts(position), white))
        if position is positions[0]:
            file.writelines(GifImagePlugin.getheader(frame.copy(), info={"loop": 0})[0])
        encoded = GifImagePlugin.getdata(frame, duration=milliseconds)
        file.writelines(encoded)
        encoded.clear()  # Pillow keeps this list alive until the next collection of garbage.
    file.write(b";")


def shown_planes(shape: Sequence[int], names: Sequence[str]) -> list[list[int]]:
    """The pairs of axes that are shown."""
    long = long_axes(shape)
    spatial = [axis for axis in long if names[axis] in SPATIAL_AXES]
    if len(spatial) == 3:
        return [[axis for axis in spatial if axis != across] for across in spatial]
    return [spatial if len(spatial) == 2 else long[-2:]]


def _series_index(
    shape: Sequence[int], names: Sequence[str], planes: list[list[int]]
) -> int | None:
    name = series_axis(dict(zip(names, shape, strict=True)))
    return None if name is None or names.index(name) in planes[0] else names.index(name)


def _cut(image: Any, plane: Sequence[int], position: Mapping[int, int]) -> np.ndarray:
    """The magnitude along these axes, at `position` or else in the middle of the others."""
    key = tuple(
        slice(None) if axis in plane else position.get(axis, size // 2)
        for axis, size in enumerate(image.shape)
    )
    magnitude = np.abs(np.atleast_2d(np.asarray(image[key]))).astype(np.float64)
    return np.nan_to_num(magnitude, posinf=0.0)


def _cut_through_time(image: Any, plane: Sequence[int], time: int) -> tuple[int, np.ndarray]:
    """The column of a plane that changes most, and its values as (row, frame)."""
    rows, columns = plane
    frames = image.shape[time]
    compared = np.linspace(0, frames - 1, min(frames, _FRAMES_COMPARED)).round().astype(int)
    low = high = _cut(image, plane, {time: 0})
    for frame in compared[1:].tolist():
        values = _cut(image, plane, {time: frame})
        low, high = np.minimum(low, values), np.maximum(high, values)
    column = int(np.argmax(np.linalg.norm(high - low, axis=0)))
    lines = [_cut(image, [rows], {columns: column, time: frame}) for frame in range(frames)]
    return column, np.vstack(lines).T


def _white(cuts: Sequence[np.ndarray]) -> float:
    """A few bright pixels must not darken the rest."""
    values = np.concatenate([cut.ravel() for cut in cuts])
    return float(np.quantile(values, 0.999) or values.max())


def _grey(cuts: Sequence[np.ndarray], white: float) -> np.ndarray:
    """The cuts side by side."""
    height = max(len(cut) for cut in cuts)
    margins = [height - len(cut) for cut in cuts]
    picture = np.hstack(
        [np.pad(cut, ((m // 2, m - m // 2), (0, 0))) for cut, m in zip(cuts, margins, strict=True)]
    )
    return np.rint(255 * np.minimum(picture / (white or 1.0), 1)).astype(np.uint8)
