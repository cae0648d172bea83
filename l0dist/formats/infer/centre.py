"""The middle of k-space, whose low-resolution images show what an array holds."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from l0dist.formats.views import taken


def box_around(
    array: Any, positions: Sequence[int], widths: dict[int, int], circular: Collection[int] = ()
) -> np.ndarray:
    """A box of these widths around a position, as complex128 with 0 for NaN and Inf.

    It has only the axes in `widths`, in their order there. Along `circular` ones it may wrap round.
    """
    key = []
    for axis, (size, position) in enumerate(zip(array.shape, positions, strict=True)):
        width = min(size, widths.get(axis, 1))
        start = position - width // 2
        if axis in circular:
            array, start = taken(array, axis, np.arange(start, start + width) % size), 0
        start = min(max(0, start), size - width)
        key.append(slice(start, start + width))
    box = np.moveaxis(np.asarray(array[tuple(key)]), list(widths), range(len(widths)))
    with np.errstate(all="ignore"):
        box = box.reshape(box.shape[: len(widths)]).astype(complex)
        return np.where(np.abs(box) < 1e150, box, 0)


def pooled(box: np.ndarray) -> np.ndarray:
    """Each sample's mean over the frames, along the first axis, that measured it."""
    return box.sum(axis=0) / np.maximum((box != 0).sum(axis=0), 1)


def filled_part(box: np.ndarray) -> np.ndarray:
    """The largest part of (entry, *plane) around its peak in which nearly all was measured."""
    measured = (box != 0).any(axis=0)
    peak = np.unravel_index(np.abs(box).sum(axis=0).argmax(), measured.shape)
    spans = [[int(at), int(at) + 1] for at in peak]
    growing = [(axis, end) for axis in range(measured.ndim) for end in (0, 1)]
    while growing:
        axis, end = growing.pop(0)
        at = spans[axis][1] if end else spans[axis][0] - 1
        rim = tuple(at if other == axis else slice(*span) for other, span in enumerate(spans))
        if 0 <= at < measured.shape[axis] and measured[rim].mean() > 0.95:
            spans[axis][end] = at + end
            growing.append((axis, end))
    return box[(slice(None), *(slice(*span) for span in spans))]


def coarse_images(box: np.ndarray) -> np.ndarray:
    """The images of (entry, *plane), tapered against ringing, with their middle in the middle."""
    axes = range(1, box.ndim)
    for axis in axes:
        taper = np.hanning(box.shape[axis] + 2)[1:-1]
        taper = np.sqrt(taper / np.mean(taper))
        box = box * taper.reshape(-1, *[1] * (box.ndim - 1 - axis))
    return np.fft.fftshift(np.fft.ifftn(box, axes=axes, norm="ortho"), axes)


def gridded_images(
    array: Any, positions: Sequence[int], axis: int, along: dict[int, int], lines: np.ndarray
) -> np.ndarray:
    """Coarse images of the entries along `axis` that are not empty, for samples off the grid.

    `along` has the sizes of the shot and sample axes, and `lines` is (shot, sample, coordinate)
    in cycles per field of view. Of a volume, the images are projections.
    """
    from scipy.ndimage import gaussian_filter

    shots = max(1, 2**20 // lines.shape[1] // 8)
    lines, first = lines[:shots], next(iter(along))
    positions = [0 if each in along else position for each, position in enumerate(positions)]
    values = box_around(
        array, positions, {axis: 16} | along | ({first: shots} if len(along) > 1 else {})
    )
    points = lines.reshape(-1, lines.shape[-1])
    half = int(min(24, np.abs(points[:, :2]).max())) + 1
    radii = np.linalg.norm(points[:, :2], axis=-1) / half
    near = (radii < 1) & (np.abs(points[:, 2:]) <= 0.5).all(axis=-1)
    # Every few shots are enough, where there are many.
    kept = np.arange(len(lines)) % max(1, min(near.sum() // 12000, len(lines) // 64)) == 0
    near &= np.repeat(kept, lines.shape[1])
    values, points = values.reshape(len(values), -1)[:, near], points[near, :2]
    cells = tuple(np.rint(4 * (points + half)).astype(int).T)
    crowding = np.zeros((8 * half + 1,) * 2)
    np.add.at(crowding, cells, 1)
    weights = np.cos(np.pi / 2 * radii[near]) / gaussian_filter(crowding, 2)[cells]
    waves = np.exp(1j * np.pi * points.T[:, None] * np.arange(-half, half)[:, None] / half)
    images = [(waves[0] * (weights * entry)) @ waves[1].T for entry in values if entry.any()]
    return np.array(images).reshape(-1, 2 * half, 2 * half)
