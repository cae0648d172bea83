"""Sharing work along a path: a point that only stops later carries on from the one before.

This is done only where the option decides when to stop and nothing else, so the answer is the one
that a run from the start would give. Warm starts from a neighbour's solution would change it.
"""

import numbers
from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import Any

from l0dist.cluster.sweeps.grid import key_of
from l0dist.solvers.driver import Hooks, Snapshot

#: By method: options that only stop a run, with the sign of the direction in which it gets longer.
STOPPING_OPTIONS: dict[str, dict[str, int]] = {
    "omp": {"noise_norm": -1, "tolerance": -1},
}
#: `frame` spreads its falling threshold over however many iterations it is given.
_SCHEDULED = ("frame", "zero-filled")


def place_on_path(options: Mapping[str, Any]) -> tuple[str | None, float]:
    """A name for the path that a point is on, if any, and how far along it lies."""
    method = str(options["method"])
    if method in _SCHEDULED:
        return None, 0
    for name, sign in (STOPPING_OPTIONS.get(method, {}) | {"max_iterations": 1}).items():
        value = options.get(name)
        if isinstance(value, numbers.Real) and float(value) > 0:
            return key_of({**options, name: "path"}), sign * float(value)
    return None, 0


class Trail:
    """Where each block's solve stood just before the last point ended."""

    def __init__(self, cancelled: Callable[[], bool] | None) -> None:
        self._cancelled = cancelled
        self._marks: dict[int, _Mark] = defaultdict(_Mark)

    def hooks(self, block: int, record: bool) -> Hooks:
        mark = self._marks[block]
        mark.recording = record
        return Hooks(cancelled=self._cancelled, checkpoints=mark)

    def clear(self) -> None:
        self._marks.clear()


class _Mark:
    """Checkpoints in memory. They lag a step, since a run's last step may know that it is last."""

    def __init__(self) -> None:
        self.recording = False
        self._before: Snapshot | None = None
        self._last: Snapshot | None = None

    def latest(self) -> Snapshot | None:
        self._last = self._before
        return self._before

    def due(self) -> bool:
        return self.recording

    def save(self, snapshot: Snapshot) -> Snapshot:
        self._before, self._last = self._last, snapshot
        return snapshot
