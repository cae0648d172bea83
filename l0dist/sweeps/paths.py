"""Sharing work along a path: a point that only goes further carries on from the one before.

A point resumes from the last state that its option had no say in, so its answer is the one that a
run from the start would give. A warm start from a neighbour's solution would change the answer.
"""

import numbers
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

from l0dist.solvers.driver import Hooks, Snapshot
from l0dist.solvers.method import StoppingOption
from l0dist.solvers.registry import METHODS, method_class
from l0dist.sweeps.grid import key_of


@dataclass(frozen=True, slots=True)
class Place:
    #: Equal for points that differ only in how far they go.
    path: str
    method: str
    option: str
    value: float

    @property
    def stop(self) -> StoppingOption:
        return _stops(self.method)[self.option]

    @property
    def distance(self) -> float:
        return self.stop.sign * self.value


def place_on_path(options: Mapping[str, Any], axes: Collection[str]) -> Place | None:
    method = str(options["method"])
    for name in _stops(method):
        value = options.get(name)
        if name in axes and isinstance(value, numbers.Real) and float(value) > 0:
            return Place(key_of({**options, name: "path"}), method, name, float(value))
    return None


def _stops(method: str) -> Mapping[str, StoppingOption]:
    # A point with an unknown method fails alone, when it is run.
    return method_class(method).stopping_options if method in METHODS else {}


class SharedPath:
    """For each block, the state from which the next point on a path can go on."""

    def __init__(self) -> None:
        self._place: Place | None = None
        self._branches: dict[int, _BranchPoint] = defaultdict(_BranchPoint)

    def move_to(self, place: Place | None) -> None:
        here = self._place
        if not (here and place and here.path == place.path and here.distance <= place.distance):
            self._branches.clear()
        self._place = place

    def hooks(self, cancelled: Callable[[], bool] | None, block: int) -> Hooks:
        branch = self._branches[block]
        branch.place, branch.recording = self._place, self._place is not None
        return Hooks(cancelled=cancelled, checkpoints=branch)


class _BranchPoint:
    """A checkpoint in memory, which moves on for as long as the run is on the common path."""

    def __init__(self) -> None:
        self.place: Place | None = None
        self.recording = False
        self._snapshot: Snapshot | None = None

    def latest(self) -> Snapshot | None:
        if not (self.place and self._snapshot):
            return None
        state = self.place.stop.adopt(self.place.value, self._snapshot.state)
        return replace(self._snapshot, state=state)

    def due(self) -> bool:
        return self.recording

    def save(self, snapshot: Snapshot) -> Snapshot:
        self.recording = bool(self.place and self.place.stop.precedes(self.place.value, snapshot))
        if self.recording:
            self._snapshot = snapshot
        return snapshot
