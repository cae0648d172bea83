"""A sweep's table as JSON, of bounded size however many points it has."""

import heapq
import math
from typing import Any

from pydantic import BaseModel, Field

from l0dist.service.jobs.results import plain
from l0dist.store.sweeps import Record, SweepStore
from l0dist.sweeps.result import COLUMNS
from l0dist.sweeps.study import HIGHER_IS_BETTER, RERUN

MAX_POINTS = 1000


class Point(BaseModel):
    key: str = Field(description="The name of its image.")
    parameters: dict[str, Any]
    values: dict[str, Any] = Field(description="Status, score, seconds, iterations and metrics.")
    notes: list[str]
    has_image: bool


class Points(BaseModel):
    score: str
    higher_is_better: bool
    count: int = Field(description=f"The points that are done. The best {MAX_POINTS} are listed.")
    winner: str | None = Field(description="Its key, once the sweep has finished.")
    points: list[Point]


def best_points(store: SweepStore) -> Points:
    """The best first, and those that failed last."""
    higher = HIGHER_IS_BETTER[store.score]

    def rank(record: Record) -> float:
        score = record["values"].get("score")
        return math.inf if score is None or math.isnan(score) else -score if higher else score

    # Two passes, so that only a number is held for each point. A later record replaces an earlier.
    ranks = {one["key"]: rank(one) for one in store.records() if not one["key"].endswith(RERUN)}
    listed = dict.fromkeys(heapq.nsmallest(MAX_POINTS, ranks, key=ranks.__getitem__))
    records = {one["key"]: one for one in store.records() if one["key"] in listed}
    return Points(
        score=store.score,
        higher_is_better=higher,
        count=len(ranks),
        winner=(store.best_keys() or {}).get("winner"),
        points=[_point(records[key]) for key in listed],
    )


def _point(record: Record) -> Point:
    values = record["values"]
    shown = {name: values[name] for name in (*COLUMNS, *HIGHER_IS_BETTER) if name in values}
    return Point(
        key=record["key"],
        parameters=plain(record["parameters"]),
        values=plain(shown),
        notes=record["notes"],
        has_image=bool(record["image"]),
    )
