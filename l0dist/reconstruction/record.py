"""The account that a reconstruction gives of itself: its input, settings, versions and timings."""

import platform
import sys
import time
import warnings
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from l0dist import __version__
from l0dist.errors import ResultWarning
from l0dist.mri.coils.calibration import Calibration
from l0dist.mri.diagnosis import diagnose
from l0dist.mri.scan import Scan
from l0dist.mri.settings import Settings
from l0dist.mri.survey import Survey
from l0dist.reconstruction.output import Ending
from l0dist.reconstruction.planner import Plan
from l0dist.solvers.result import Status, overall_status

#: Raised whenever calibration or the model changes images, so that older work is not continued.
REVISION = 2
#: Of the record's own keys. A record that does not say is of version 1.
VERSION = 1
_LIBRARIES = ("numpy", "scipy", "numba", "pyfftw", "finufft", "dask", "distributed", "zarr")


class Stopwatch:
    def __init__(self) -> None:
        self._last = time.perf_counter()
        self._laps: dict[str, float] = {}

    def lap(self, name: str) -> None:
        now = time.perf_counter()
        self._laps[name], self._last = round(now - self._last, 4), now

    def seconds(self) -> dict[str, float]:
        return self._laps | {"total": round(sum(self._laps.values()), 4)}


def revision_of(settings: Settings) -> int:
    """Of all that makes an image with these settings: 1 at first, and raised with either part."""
    return REVISION + settings.kind.revision + settings.kind.refinement - 1


def doubts(notes: Sequence[str]) -> list[str]:
    """The warnings among some notes."""
    return [note.removeprefix("warning: ") for note in notes if note.startswith("warning: ")]


def ending_of(statuses: Sequence[str] | Mapping[str, int]) -> str:
    """The blocks' statuses, or a record's count of them, in words."""
    counts = Counter(statuses)
    if len(counts) == 1:
        return str(next(iter(counts)))
    return "blocks: " + ", ".join(f"{count} {status}" for status, count in counts.items())


def warn_of(notes: Sequence[str]) -> None:
    """Raise the doubts among some notes as warnings, at the caller of the public function."""
    for doubt in doubts(notes):
        warnings.warn(doubt, ResultWarning, stacklevel=3)


def versions() -> dict[str, str]:
    """Ours, Python's, and those of the numerical libraries that this process has loaded."""
    loaded = {name: getattr(sys.modules.get(name), "__version__", None) for name in _LIBRARIES}
    own = {"l0dist": __version__, "python": platform.python_version()}
    return own | {name: str(version) for name, version in loaded.items() if version}


def make_record(
    scan: Scan,
    survey: Survey,
    settings: Settings,
    plan: Plan,
    calibration: Calibration,
    endings: Sequence[Ending],
    notes: Sequence[str],
) -> dict[str, Any]:
    statuses, partition = [ending.status for ending in endings], plan.partition
    found = diagnose([ending.choices for ending in endings])
    prior: Any = settings.prior
    return {
        "status": str(overall_status(statuses)),
        "converged": overall_status(statuses) is Status.CONVERGED,
        "statuses": dict(Counter(map(str, statuses))),
        "iterations": max(ending.iterations for ending in endings),
        "input": scan.source,
        "notes": [*scan.notes, *plan.notes, *notes, *found],
        "axes": list(partition.image_axes),
        "scan_axes": list(scan.axes),
        "shape": list(partition.image_shape),
        "voxel_size": {axis: float(size) for axis, size in scan.voxel_size.items()},
        "geometry": scan.geometry and scan.geometry.to_json(),
        "noise": calibration.noise / partition.gain,
        "fingerprint": survey.fingerprint,
        "method": settings.method,
        "options": settings.options,
        "prior": prior and getattr(prior, "__name__", type(prior).__name__),
        "choices": _choices(plan, calibration, endings),
        "plan": plan.to_json(),
        "revision": revision_of(settings),
        "versions": versions(),
        "record_version": VERSION,
    }


def _choices(plan: Plan, calibration: Calibration, endings: Sequence[Ending]) -> dict[str, Any]:
    """What was settled automatically. Of what each block settles for itself, the median."""
    by_name = defaultdict(list)
    for number, ending in enumerate(endings):
        own = calibration.of_image(number // plan.partition.blocks_per_image)
        for name, value in ending.choices.items():
            by_name[name].append(
                value * own.scale / calibration.scale if name == "threshold" else value
            )
    medians = {name: sorted(values)[len(values) // 2] for name, values in by_name.items()}
    shared = {
        "scale": calibration.scale,
        "joint": plan.partition.joint,
        "widening": plan.partition.widening,
    }
    return shared | {name: np.asarray(value).item() for name, value in medians.items()}
