"""The account that a reconstruction gives of itself: its input, settings, versions and timings."""

import platform
import sys
import time
from collections import Counter
from typing import Any

from l0dist import __version__
from l0dist.mri.scan import Scan
from l0dist.mri.settings import Settings
from l0dist.reconstruction.planner import Plan
from l0dist.reconstruction.result import Solved, overall_status
from l0dist.solvers.result import Status

_LIBRARIES = ("numpy", "scipy", "numba", "pyfftw", "finufft", "dask", "distributed", "zarr")


class Stopwatch:
    def __init__(self) -> None:
        self._last = time.perf_counter()
        self.laps: dict[str, float] = {}

    def lap(self, name: str) -> None:
        now = time.perf_counter()
        self.laps[name], self._last = round(now - self._last, 4), now


def versions() -> dict[str, str]:
    """Ours, Python's, and those of the numerical libraries that this process has loaded."""
    loaded = {name: getattr(sys.modules.get(name), "__version__", None) for name in _LIBRARIES}
    own = {"l0dist": __version__, "python": platform.python_version()}
    return own | {name: str(version) for name, version in loaded.items() if version}


def make_record(
    scan: Scan, fingerprint: str, settings: Settings, plan: Plan, solved: Solved, clock: Stopwatch
) -> dict[str, Any]:
    statuses = [ending.status for ending in solved.endings]
    return {
        "status": str(overall_status(statuses)),
        "converged": overall_status(statuses) is Status.CONVERGED,
        "statuses": dict(Counter(map(str, statuses))),
        "iterations": max(ending.iterations for ending in solved.endings),
        "resumed_blocks": solved.resumed,
        "axes": list(plan.geometry.image_axes),
        "shape": list(plan.geometry.image_shape),
        "voxel_size": {axis: float(size) for axis, size in scan.voxel_size.items()},
        "geometry": scan.geometry and scan.geometry.to_json(),
        "input": scan.source,
        "notes": list(scan.notes),
        "noise": float(solved.calibration.noise),
        "fingerprint": fingerprint,
        "method": settings.method,
        "options": settings.options,
        "plan": plan.to_json(),
        "versions": versions(),
        "seconds": clock.laps | {"total": round(sum(clock.laps.values()), 4)},
    }
