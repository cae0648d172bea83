"""What `reconstruct` returns."""

import base64
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from l0dist.reconstruction.planner import Plan
from l0dist.reconstruction.record import doubts
from l0dist.solvers.result import Status, html_table, overall_status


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
    plan: Plan
    scan_axes: tuple[str, ...]
    voxel_size: Mapping[str, float]

    @cached_property
    def image(self) -> np.ndarray:
        return np.asarray(self.array)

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
        counts = Counter(self.statuses)
        endings = ", ".join(f"{count} {status}" for status, count in counts.items())
        return {
            "image": " × ".join(f"{axis} {size}" for axis, size in sizes),
            "method": self.record["method"],
            "status": str(self.status) if len(counts) == 1 else f"blocks: {endings}",
            "plan": self.plan.brief(),
            "noise": f"{self.record['noise']:.3g}",
            "seconds": f"{self.record['seconds']['total']:.3g}",
            **{f"warning {n}": text for n, text in enumerate(doubts(self.notes), start=1)},
        }

    def __repr__(self) -> str:
        rows = self.summary()
        return f"Reconstruction({rows['image']}; {rows['method']}: {rows['status']})"

    def _repr_html_(self) -> str:
        from l0dist.formats.preview import preview_png

        picture = base64.b64encode(preview_png(self.array, self.axes)).decode()
        image = f"<img alt='The magnitude image' src='data:image/png;base64,{picture}'>"
        return f"<div>{html_table('Reconstruction', self.summary())}{image}</div>"
