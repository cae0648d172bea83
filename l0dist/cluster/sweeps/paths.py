"""Sharing work along a path: a point that only goes further carries on from the one before.

A point resumes from the last state that its option had no say in, so its answer is the one that a
run from the start would give. A warm start from a neighbour's solution would change the answer.
"""

import numbers
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from l0dist.cluster.sweeps.grid import key_of
from l0dist.solvers.driver import Hooks, Snapshot


class Stop(NamedTuple):
    """An option that only decides where a run leaves its path."""

    #: 1 if a larger value goes further, −1 if a smaller one does.
    sign: int
    #: Whether a state lies before any effect of this value.
    precedes: Callable[[Any, Snapshot], bool]
    #: That state as a run with another value would have it.
    adopt: Callable[[Any, Any], Any] = lambda value, state: state


_ITERATIONS = {"max_iterations": Stop(1, lambda limit, at: at.iteration < limit)}
_ONLY_TESTED = Stop(-1, lambda value, at: True)
STOPS: dict[str, dict[str, Stop]] = {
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
_NO_PATH = ("frame", "zero-filled")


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
    return {} if method in _NO_PATH else STOPS.get(method, {}) | _ITERATIONS


class Trail:
    """For each block, the state from which the next point on a path can go on."""

    def __init__(self, cancelled: Callable[[], bool] | None) -> None:
        self._cancelled = cancelled
        self._marks: dict[int, _Mark] = defaultdict(_Mark)

    def hooks(self, place: Place | None, followed: bool, block: int) -> Hooks:
        """For the point at `place`, which is `followed` if another will go on from it."""
        mark = self._marks[block]
        mark.place, mark.recording = place, followed
        return Hooks(cancelled=self._cancelled, checkpoints=mark)

    def clear(self) -> None:
        self._marks.clear()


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
