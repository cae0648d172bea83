"""Points, how they are grouped into batches, and how a batch is run. None of it needs Dask."""

import json
import math
import threading
import time
from collections import defaultdict, deque
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby
from typing import Any

from l0dist.errors import CancelledError, Error, InputError, RunError
from l0dist.solvers.driver import Hooks
from l0dist.store.sweeps import Outcome
from l0dist.sweeps.grid import key_of, label
from l0dist.sweeps.paths import Place, SharedPath, place_on_path
from l0dist.sweeps.study import HELD_OUT, Solved, Study

FAILED = "failed"
#: Long enough to hide a round trip, short enough for rows to stream in and workers to end together.
_BATCH_SECONDS = 0.8
#: A batch returns early after this long, or the second while it is on a path.
_SLOW_SECONDS, _SLOW_PATH_SECONDS = 2, 30
_BATCH_BYTES = 2**25
_MOST_POINTS = 500


@dataclass(frozen=True, slots=True)
class Point:
    key: str
    options: dict[str, Any]
    #: Equal for points that use the same prepared data.
    shared: str
    place: Place | None = None
    #: The winner's rerun: nothing is held out.
    final: bool = False
    #: It lies at the far end of a divisible path, which one worker walks alone.
    far: bool = False


@dataclass(frozen=True)
class Fault:
    """Why a point failed. It also stands in for shared data that could not be made."""

    reason: str
    bad_input: bool = False

    @classmethod
    def of(cls, error: BaseException) -> "Fault":
        text = " ".join(str(error).split())[:500]
        reason = text if isinstance(error, Error) else f"{type(error).__name__}: {text}"
        return cls(reason, isinstance(error, InputError))


class Prepared:
    """What a group of points shares, and how far each thread has walked along their paths."""

    def __init__(self, data: Any) -> None:
        self.data = data
        self.paths: dict[int, SharedPath] = defaultdict(SharedPath)

    def __reduce__(self) -> tuple[Any, ...]:
        return Prepared, (self.data,)  # Paths stay with their worker.


def in_running_order(
    study: Study, settings: Mapping[str, dict[str, Any]], axes: Collection[str]
) -> list[Point]:
    """Points, given by key, with those that share prepared data, data or a path side by side."""
    groups: dict[str, int] = {}
    ranked = []
    for key, options in settings.items():
        shared, place = repr(study.sharing(options)), place_on_path(options, axes)
        names = shared, key_of(study.split(options)[0]), place.path if place else key
        rank = [groups.setdefault(name, len(groups)) for name in names]
        ranked.append(((*rank, place.distance if place else 0), Point(key, options, shared, place)))
    return [point for _, point in sorted(ranked, key=lambda pair: pair[0])]


class Backlog:
    """The points yet to run, handed out in batches sized by how long recent ones took."""

    def __init__(self, points: Iterable[Point]) -> None:
        self._waiting = deque(points)
        self._singles: deque[Point] = deque()
        self._size = 1

    def __len__(self) -> int:
        return len(self._waiting) + len(self._singles)

    def send_far_ends_first(self) -> None:
        """With several threads, one walks to the end of a path while the others share the rest."""
        paths = groupby(list(self._waiting), lambda point: point.place and point.place.path)
        self._waiting.clear()
        for _, members in paths:
            path = list(members)
            divisible = path[0].place and path[0].place.stop.divisible
            near = len(path) - len(path) // 8 if divisible else len(path)
            self._waiting += [replace(point, far=True) for point in path[near:]] + path[:near]

    def take(self, threads: int = 1) -> list[Point]:
        if self._singles:
            return [self._singles.popleft()]
        size = min(self._size, len(self._waiting) // (2 * threads))
        batch = [self._waiting.popleft()]
        while self._waiting and self._waiting[0].shared == batch[0].shared:
            if len(batch) >= size and not _follows(batch[-1], self._waiting[0]):
                break
            batch.append(self._waiting.popleft())
        return batch

    def settle(self, batch: Sequence[Point], outcomes: Sequence[Outcome]) -> None:
        """Take back the points that a batch left undone, and learn from those that it did."""
        self._waiting.extendleft(reversed(batch[len(outcomes) :]))
        seconds = sum(outcome.values["seconds"] or 0 for outcome in outcomes)
        fitting = int(_BATCH_SECONDS * len(outcomes) / max(seconds, 1e-6))
        self._size = max(1, min(fitting, 4 * self._size, _MOST_POINTS))

    def retry_singly(self, batch: Sequence[Point]) -> None:
        self._singles.extend(batch)


def prepare(study: Study, point: Point) -> Prepared | Fault:
    try:
        return Prepared(study.prepare(point.options))
    except Exception as error:
        return Fault.of(error)


def run_batch(
    study: Study,
    shared: Prepared | Fault,
    points: Sequence[Point],
    cancelled: Callable[[], bool] | None,
) -> list[Outcome]:
    """The outcomes of the first points: at least one, and all unless they prove slow or large."""
    if isinstance(shared, Fault):
        return [failure(point, shared) for point in points]
    outcomes: list[Outcome] = []
    path, size, began = shared.paths[threading.get_ident()], 0, time.monotonic()
    for point, following in zip(points, [*points[1:], None], strict=True):
        path.move_to(point.place)
        outcomes.append(_run_point(study, shared.data, point, partial(path.hooks, cancelled)))
        goes_on = following is not None and _follows(point, following)
        size += outcomes[-1].nbytes
        allowed = _SLOW_PATH_SECONDS if goes_on else _SLOW_SECONDS
        if size > _BATCH_BYTES or time.monotonic() - began > allowed:
            break
    return outcomes


def _run_point(study: Study, shared: Any, point: Point, hooks: Callable[[int], Hooks]) -> Outcome:
    began = time.perf_counter()
    try:
        solved = study.solve(
            shared, point.options, study.score == HELD_OUT and not point.final, hooks
        )
        if not point.final and math.isnan(solved.metrics[study.score]):
            raise RunError(f"the solution is not finite ({solved.status})")
    except CancelledError:
        raise
    except (Exception, SystemExit) as error:
        return failure(point, Fault.of(error), time.perf_counter() - began)
    return success(study, point, solved, time.perf_counter() - began)


def success(study: Study, point: Point, solved: Solved, seconds: float) -> Outcome:
    values = {
        "status": str(solved.status),
        "score": solved.metrics.get(study.score),
        "seconds": seconds,
        "reason": "",
        "iterations": solved.iterations,
        **solved.metrics,
    }
    history = json.dumps(solved.history, default=float)
    revision = study.revision(point.options)
    return Outcome(
        point.key,
        _labels(point),
        values,
        solved.image,
        history,
        revision,
        solved.problem,
        solved.notes,
    )


def failure(point: Point, fault: Fault, seconds: float | None = None) -> Outcome:
    values = {"status": FAILED, "score": None, "seconds": seconds, **vars(fault)}
    return Outcome(point.key, _labels(point), values)


def _labels(point: Point) -> dict[str, Any]:
    return {name: label(value) for name, value in point.options.items()}


def _follows(point: Point, following: Point) -> bool:
    """Whether the two lie on a path that one worker should walk whole."""
    here, there = point.place, following.place
    if not (here and there and here.path == there.path):
        return False
    return following.far or not here.stop.divisible
