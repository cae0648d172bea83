"""Sharing work along a path: a point that only goes further carries on from the one before.

A point resumes from the last state that its option had no say in, so its answer is the one that a
run from the start would give. A warm start from a neighbour's solution would change the answer.
"""

import numbers
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from l0dist.solvers.driver import Hooks, Snapshot
from l0dist.sweeps.grid import key_of


class Stop(NamedTuple):
    """An option that only decides where a run leaves its path."""

    #: 1 if a larger value goes further, −1 if a smaller one does.
    sign: int
    #: Whether a state lies before any effect of this value.
    precedes: Callable[[Any, Snapshot], bool]
    #: That state as a run with another value would have it.
    adopt: Callable[[Any, Any], Any] = lambda value, state: state
    #: Leaving the path costs more than walking it, so its points are worth spreading over workers.
    divisible: bool = False


_ITERATIONS = {"max_iterations": Stop(1, lambda limit, at: at.iteration < limit)}
_ONLY_TESTED = Stop(-1, lambda value, at: True)
STOPS: dict[str, dict[str, Stop]] = {
    "frame": {
        "weight": Stop(
            -1,
            lambda weight, at: not at.state.steered,
            lambda weight, state: state.aimed_at(weight),
            divisible=True,
        ),
    },
    "omp": {
        "sparsity": Stop(1, lambda most, at: at.state.entries < most),
        "noise_norm": _ONLY_TESTED,
        "tolerance": _ONLY_TESTED,
    },
    "pdasc": {
        "noise_norm": Stop(
            -1,
            lambda norm, at: not at.state.ending and at.state.point.residual_norm > norm,
            lambda norm, state: replace(state, target=max(norm, state.exact)),
        ),
        "weight": Stop(
            -1, lambda last, at: not at.state.ending and at.state.threshold**2 > 2.001 * last
        ),
        "sparsity": Stop(
            1, lambda most, at: not at.state.ending and at.state.point.support_size < most
        ),
    },
}
#: `frame` lowers its threshold faster when it is given fewer iterations.
_PACED_BY_LIMIT = ("frame", "zero-filled")


@dataclass(frozen=True, slots=True)
class Place:
    #: Equal for points that differ only in how far they go.
    path: str
    method: str
    option: str
    value: float

    @property
    def stop(self) -> Stop:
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


def _stops(method: str) -> dict[str, Stop]:
    return STOPS.get(method, {}) | ({} if method in _PACED_BY_LIMIT else _ITERATIONS)


class Trail:
    """For each block, the state from which the next point on a path can go on."""

    def __init__(self) -> None:
        self._place: Place | None = None
        self._marks: dict[int, _Mark] = defaultdict(_Mark)

    def move_to(self, place: Place | None) -> None:
        here = self._place
        if not (here and place and here.path == place.path and here.distance <= place.distance):
            self._marks.clear()
        self._place = place

    def hooks(self, cancelled: Callable[[], bool] | None, block: int) -> Hooks:
        mark = self._marks[block]
        mark.place, mark.recording = self._place, self._place is not None
        return Hooks(cancelled=cancelled, checkpoints=mark)


class _Mark:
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
