"""What `reconstruct` returns."""

import base64
import os
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from l0dist.errors import InputError
from l0dist.reconstruction.maps import MapEstimator
from l0dist.reconstruction.planner import Plan
from l0dist.reconstruction.record import doubts, ending_of
from l0dist.solvers.result import Status, html_table, overall_status
from l0dist.store import results
from l0dist.store.locations import Location


@dataclass(frozen=True, repr=False, eq=False)
class Reconstruction:
    """A complex image in the data's own units, and how it was made."""

    #: The image as anything that can be sliced. A large one stays on disk until `image` is used.
    array: Any
    #: The scan's axes in their order, less the coil axis.
    axes: tuple[str, ...]
    #: One for each block.
    statuses: list[Status]
    #: A row for each iteration, if the scan was one block.
    history: list[dict[str, float]]
    #: The input's fingerprint, the settings, versions and timings, as JSON.
    record: dict[str, Any]
    #: None for a result that was loaded from a store, whose record describes the plan.
    plan: Plan | None
    scan_axes: tuple[str, ...]
    voxel_size: Mapping[str, float]
    #: Only where the scan is at hand.
    map_estimator: MapEstimator | None = None

    @cached_property
    def image(self) -> np.ndarray:
        return np.asarray(self.array)

    @cached_property
    def maps(self) -> Any:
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
        return overall_status(self.statuses)

    @property
    def converged(self) -> bool:
        """Whether every block met its method's own criterion."""
        return self.status is Status.CONVERGED

    def summary(self) -> dict[str, str]:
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
    """The result that was written to a .zarr store. Its image is read when it is used.

    It has no `plan`, `history` or `maps`, and its `statuses` are not in the blocks' order.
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
