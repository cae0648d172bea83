"""What `reconstruct` returns."""

import base64
import os
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from l0dist.array_types import Sliceable
from l0dist.errors import InputError
from l0dist.reconstruction.maps import MapEstimator
from l0dist.reconstruction.planner import Plan
from l0dist.reconstruction.record import doubts, ending_of
from l0dist.solvers.result import Status, html_table, overall_status
from l0dist.store import results
from l0dist.store.locations import Location


@dataclass(frozen=True, repr=False, eq=False)
class Reconstruction:
    """What `reconstruct` returns: a complex image in the data's own units, and how it was made.

    It can be given to `write`, `plots.comparison` and `np.asarray`.

    Attributes:
        array: The image, for slicing. A large one stays on disk until `image` is used.
        axes: The image's axes: the scan's in their order, less the coil axis.
        statuses: How the solve of each block ended.
        history: A row of named numbers for each iteration, if the scan was one block.
        record: The input's fingerprint, the settings, notes, versions and timings, as JSON.
        plan: How the work was split and where it ran. None for a result from `open_result`.
        scan_axes: The axes of the scan's k-space.
        voxel_size: Millimetres by axis, where known.
        map_estimator: What computes `maps`. None once the result is apart from its scan.

    Example:
        >>> from l0dist.mri.simulation import simulate
        >>> result = l0dist.reconstruct(simulate((32, 32), coils=2, rate=2)[0])
        >>> result.axes, result.image.dtype, result.maps.shape, result.record["method"]
        (('y', 'x'), dtype('complex64'), (2, 32, 32), 'frame')
    """

    array: Sliceable
    axes: tuple[str, ...]
    statuses: list[Status]
    history: list[dict[str, float]]
    record: dict[str, Any]
    plan: Plan | None
    scan_axes: tuple[str, ...]
    voxel_size: Mapping[str, float]
    map_estimator: MapEstimator | None = None

    @cached_property
    def image(self) -> np.ndarray:
        """The whole image in memory, as complex64."""
        return np.asarray(self.array)

    @cached_property
    def maps(self) -> Sliceable:
        """The coil maps in the scan's own coils and grid, as `Scan` takes them.

        They are estimated again on first use. Large ones stay on disk, and can be sliced.
        """
        if self.map_estimator is None:
            raise InputError("this result is apart from its scan, and so has no coil maps")
        return self.map_estimator.estimate()

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.image, dtype, copy=copy)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"map_estimator": None}  # A result travels without its scan.

    @property
    def notes(self) -> list[str]:
        """What was inferred about the scan. Each doubt about the image begins with "warning: "."""
        return list(self.record.get("notes", ()))

    @property
    def status(self) -> Status:
        """The worst of the blocks' `statuses`."""
        return overall_status(self.statuses)

    @property
    def converged(self) -> bool:
        """Whether every block met its method's own criterion."""
        return self.status is Status.CONVERGED

    def summary(self) -> dict[str, str]:
        """The size, method, status, plan and warnings, as labelled lines of text."""
        sizes = zip(self.axes, self.array.shape, strict=True)
        noise, seconds = self.record.get("noise"), self.record.get("seconds")
        rows = {
            "image": " × ".join(f"{axis} {size}" for axis, size in sizes),
            "method": self.record["method"],
            "status": ending_of(self.statuses),
            "plan": self.plan and self.plan.brief(),
            "noise": None if noise is None else f"{noise:.3g}",
            "seconds": seconds and f"{seconds['total']:.3g}",
            **{f"warning {n}": text for n, text in enumerate(doubts(self.notes), start=1)},
        }
        return {name: text for name, text in rows.items() if text}

    def __repr__(self) -> str:
        rows = self.summary()
        return f"Reconstruction({rows['image']}; {rows['method']}: {rows['status']})"

    def _repr_html_(self) -> str:
        image = html_picture(self.array, self.axes)
        return f"<div>{html_table('Reconstruction', self.summary())}{image}</div>"


def html_picture(image: Any, axes: tuple[str, ...]) -> str:
    from l0dist.formats.preview import preview_png

    picture = base64.b64encode(preview_png(image, axes)).decode()
    return f"<img alt='The magnitude image' src='data:image/png;base64,{picture}'>"


def open_result(store: Location) -> Reconstruction:
    """Load a Reconstruction that was written to a .zarr store. Its image is read when it is used.

    It has no `plan`, `history` or `maps`, and its `statuses` are not in the blocks' order.

    Args:
        store: The store's folder or s3:// location.

    Example:
        >>> from l0dist.mri.simulation import simulate
        >>> l0dist.write("image.zarr", l0dist.reconstruct(simulate((32, 32), 2, rate=2)[0]))
        >>> l0dist.open_result("image.zarr")
        Reconstruction(y 32 × x 32; frame: converged)
    """
    if os.path.isfile(store):  # noqa: PTH113
        raise InputError(f"{store} is an image alone: only a .zarr store keeps a whole result")
    stored = results.open_result(store)
    record = stored.record
    if not {"method", "statuses"} <= record.keys():
        raise InputError(f"{store} holds an image, but no record of a reconstruction")
    statuses = list(map(Status, Counter(record["statuses"]).elements()))
    scan_axes, voxel_size = tuple(record.get("scan_axes", ())), record.get("voxel_size", {})
    return Reconstruction(
        stored.image, stored.axes, statuses, [], record, None, scan_axes, voxel_size
    )
