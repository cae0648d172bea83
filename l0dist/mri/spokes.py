"""Reading single spokes of a radial scan, which may be larger than memory."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from l0dist.mri.partition import Partition
from l0dist.mri.scan import Scan


@dataclass(frozen=True)
class Spokes:
    """The straight, evenly sampled shots of one image, or of the middle partition of a stack."""

    scan: Scan
    position: dict[str, int]
    #: Their numbers among all shots.
    shots: np.ndarray
    #: (spoke, sample, dimension)
    points: np.ndarray
    #: (spoke, dimension): from one sample to the next, once the gradient has ramped up.
    steps: np.ndarray

    def samples(self, chosen: Sequence[int] | np.ndarray) -> np.ndarray:
        """(spoke, coil, sample) for some of these spokes, with zeros off the mask."""
        scan, rows = self.scan, []
        for shot in self.shots[chosen]:
            at = self.position | {"shot": int(shot)}
            values = _part(scan.kspace, scan.axes, at).reshape(scan.coils, -1)
            rows.append(values if scan.mask is None else values * _part(scan.mask, scan.axes, at))
        return np.array(rows, complex)


def spokes_of(scan: Scan, most_images: int) -> Iterator[Spokes]:
    """Those of a few images, spread over the scan. A Cartesian or spiral scan has none."""
    if scan.trajectory is None or "shot" not in scan.axes or scan.sizes.get("sample", 0) < 24:
        return
    partition = Partition.of(scan)
    numbers = (np.arange(most_images) + 0.5) * partition.count / most_images
    for number in np.unique(numbers.astype(int)):
        position = partition.position(number)
        position |= {"z": scan.sizes["z"] // 2} if "z" in scan.axes else {}
        points = _part(scan.trajectory, (*scan.axes, "coordinate"), position | {"coil": 0})
        points = np.broadcast_to(points, (scan.sizes["shot"], *points.shape[1:]))
        steps = np.diff(points[:, ramp_samples(scan) :], axis=1)
        step = steps.mean(axis=1)
        uneven = np.abs(steps - step[:, None]).max(axis=(1, 2))
        if len(shots := np.flatnonzero(uneven < 0.05 * np.linalg.norm(step, axis=1))):
            yield Spokes(scan, position, shots, points[shots], step[shots])


def ramp_samples(scan: Scan) -> int:
    """How many samples at the start of a readout may lie on the gradient's ramp."""
    return scan.sizes["sample"] // 5


def _part(array: Any, axes: tuple[str, ...], position: dict[str, int]) -> np.ndarray:
    """An array at a position, with its other axes in the order coil, shot, sample, coordinate."""
    sizes = dict(zip(axes, array.shape, strict=True))
    at = {axis: min(index, sizes[axis] - 1) for axis, index in position.items() if axis in sizes}
    region = tuple(slice(at[axis], at[axis] + 1) if axis in at else slice(None) for axis in axes)
    kept = [axis for axis in axes if axis not in at]
    order = [kept.index(axis) for axis in ("coil", "shot", "sample", "coordinate") if axis in kept]
    return np.asarray(array[region]).squeeze(tuple(map(axes.index, at))).transpose(order)
