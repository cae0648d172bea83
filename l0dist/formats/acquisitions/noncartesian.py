"""Radial, spiral and other readouts that carry their own trajectory."""

from typing import Any

import numpy as np

from l0dist.errors import InputError
from l0dist.formats.acquisitions.header import Encoding
from l0dist.formats.acquisitions.readouts import Readouts, kept_samples
from l0dist.formats.acquisitions.records import Records
from l0dist.formats.acquisitions.table import REVERSED
from l0dist.formats.infer.trajectory import in_cycles, infer_layout, nyquist_limit
from l0dist.formats.options import ReadOptions
from l0dist.mri.scan import SPATIAL_AXES, Scan


def is_off_grid(records: Records, imaging: np.ndarray, encoding: Encoding) -> bool:
    """Whether the header names a curved trajectory, or the readouts' own is not along x."""
    if imaging["dimensions"].min() < 2:
        if encoding.trajectory in ("radial", "goldenangle", "spiral"):
            raise InputError(
                f"it is a {encoding.trajectory} scan that holds no trajectory; pass --trajectory"
            )
        return False
    if encoding.trajectory not in ("", "cartesian"):
        return True
    points = _stored_points(records, imaging[:: max(1, len(imaging) // 7)][:8])
    return any(np.ptp(line[:, 1]) > 0.01 * np.ptp(line[:, 0]) for line in points)


def non_cartesian_scan(
    records: Records,
    imaging: np.ndarray,
    counters: dict[str, np.ndarray],
    encoding: Encoding,
    options: ReadOptions,
    notes: list[str],
) -> Scan:
    """Each readout is a shot of its image; averages are further shots."""
    places = {name: np.searchsorted(values, imaging[name]) for name, values in counters.items()}
    sizes = {name: len(values) for name, values in counters.items()}
    images = np.zeros(len(imaging), int)
    for name, size in sizes.items():
        images = images * size + places[name]
    order = np.argsort(images, kind="stable")
    places["shot"] = np.empty_like(order)
    places["shot"][order] = np.arange(len(order)) - np.searchsorted(images[order], images[order])
    imaging = imaging.copy()
    imaging["flags"] &= ~REVERSED  # The trajectory is in the order of the samples.
    sizes["coil"], sizes["shot"] = int(imaging["coils"][0]), int(places["shot"].max()) + 1
    sizes["sample"] = int(kept_samples(imaging)[1].max())
    readouts = Readouts(records, imaging, places, sizes, np.zeros(len(imaging), int))
    kspace, axes, mask = readouts.loaded_if_small(), list(sizes), readouts.sampling()[0]
    if (given := options.trajectory) is not None:
        one_image = np.broadcast_to(0, readouts.shape[-2:])
        given = infer_layout(one_image, given, column_major=False)[1]
        points, matrix, scaling = in_cycles(given, axes[-2:])
        notes += scaling
        return Scan(kspace, axes, mask, trajectory=points, matrix=matrix)
    stored = _trajectory(records, imaging, places, sizes)
    density = None
    if stored.shape[-1] > 2 and stored[..., 2].min() >= 0:
        # A third value that is never negative is no coordinate: Gadgetron keeps weights there.
        density = stored[..., 2] if stored[..., 2].any() else None
        stored = stored[..., :2]
    points, matrix = _in_image_cycles(stored[..., :3], axes, encoding, notes)
    if points.shape[-1] == 2 and np.ptp(imaging["z"]):
        points, matrix["z"] = _stacked(points, imaging, places, encoding)
    lengths = {**encoding.acquired.field_of_view, **encoding.image.field_of_view}
    if "z" in matrix and np.ptp(imaging["z"]):
        lengths |= {axis: n for axis, n in encoding.acquired.field_of_view.items() if axis == "z"}
    voxel_size = {axis: lengths[axis] / size for axis, size in matrix.items() if axis in lengths}
    if voxel_size and "z" in lengths and "z" not in matrix:
        voxel_size["slice"] = lengths["z"]
    return Scan(
        kspace, axes, mask, trajectory=points, density=density, matrix=matrix, voxel_size=voxel_size
    )


def _stored_points(records: Records, heads: np.ndarray) -> list[np.ndarray]:
    """(sample, dimension) for each readout, less its discarded samples."""
    lines = []
    for at, batch in records.batches(heads["row"]):
        for head, values in zip(heads[at], batch["traj"], strict=True):
            kept = slice(head["discard_pre"], head["samples"] - head["discard_post"])
            lines.append(values.reshape(head["samples"], -1)[kept])
    return lines


def _trajectory(
    records: Records, heads: np.ndarray, places: dict[str, np.ndarray], sizes: dict[str, int]
) -> np.ndarray:
    dimensions = int(heads["dimensions"].min())
    shape = [size for name, size in sizes.items() if name != "coil"]
    points = np.zeros((*shape, dimensions), np.float32)
    lines = zip(*places.values(), strict=True)
    for place, line in zip(lines, _stored_points(records, heads), strict=True):
        points[place][: len(line)] = line[:, :dimensions]
    if not np.isfinite(points).all():
        raise InputError("the trajectory holds NaN or Inf")
    return np.expand_dims(points, list(sizes).index("coil"))


def _in_image_cycles(
    points: np.ndarray, axes: list[str], encoding: Encoding, notes: list[str]
) -> tuple[np.ndarray, dict[str, int]]:
    """The standard fixes no unit: ±0.5 is usual, and cycles per encoded field of view occur."""
    names = SPATIAL_AXES[: points.shape[-1]]
    stated = {**encoding.acquired.matrix, **encoding.image.matrix}
    if any(not 1 < stated.get(axis, 0) <= 2**14 for axis in names):
        points, matrix, scaling = in_cycles(points, axes)
        notes += scaling
        return points, matrix
    matrix = {axis: stated[axis] for axis in names}
    if not encoding.image.matrix:  # The encoded y of a radial scan may count its spokes.
        matrix["y"] = matrix["x"]
    sizes = np.array(list(matrix.values()), np.float32)
    if limit := nyquist_limit(points):
        return points * (sizes / np.float32(2 * limit)), matrix
    reach = float(np.abs(points[..., :2]).max())
    for size in (matrix["x"], encoding.acquired.matrix.get("x", 0)):
        if reach <= 0.55 * size:
            points[..., :2] *= np.float32(matrix["x"] / size)
            return points, matrix
    notes.append("warning: the trajectory's unit is unknown, so its reach was taken as the grid's")
    return points * np.float32(matrix["x"] / (2 * reach)), matrix


def _stacked(
    points: np.ndarray, heads: np.ndarray, places: dict[str, np.ndarray], encoding: Encoding
) -> tuple[np.ndarray, int]:
    """A stack of stars or spirals: the partition counter gives k along z."""
    size = max(int(heads["z"].max()) + 1, encoding.acquired.matrix.get("z", 0))
    depth = np.zeros(points.shape[:-1], np.float32)
    *image, shot = places.values()
    centre = min(encoding.centre.get("z", size // 2), size)
    lines: Any = (*image, 0, shot)
    depth[lines] = (heads["z"] - centre)[:, np.newaxis]
    return np.concatenate([points, depth[..., np.newaxis]], axis=-1), size
