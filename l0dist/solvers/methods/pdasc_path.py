"""The points on PDASC's path: how much effort each gets, and how they are compared."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from l0dist.operators.base import Vector
from l0dist.solvers.method import Problem

# A model of the noise needs this many rows to spare, and this lead (twice the log of the odds).
_SPARE_ROWS = 4
_CLEAR_LEAD = 20.0
# A threshold of this many deviations of the residual admits no column by chance.
_CLEAR_GAP = 8.0


@dataclass(frozen=True)
class Effort:
    #: The paper's N: λ falls by 1e15 in this many steps.
    path_steps: int
    cg_iterations: int
    #: Conjugate gradients stop at a step that gains less than this share of the residual.
    share: float
    #: Columns are admitted at the threshold over this, to be tried and mostly dropped again.
    reach: float = 1.0


def effort(level: int) -> Effort:
    """Level 0 suits well-conditioned columns, 1 an active set that wavers, and more a restart."""
    if level == 0:
        return Effort(50, 60, 0.35)
    level = min(level, 4)
    return Effort(100, 60 * level, 0.4 / 2**level, reach=max(1.0, 2.0 * (level - 2)))


@dataclass(frozen=True)
class Point:
    #: √(2λ), for columns of unit norm.
    threshold: float
    support_size: int
    residual_norm: float
    #: `information`, which is 0 for x = 0.
    criterion: float
    x: Vector | None = None

    @property
    def is_significant(self) -> bool:
        return self.criterion < -_CLEAR_LEAD

    def row(self) -> dict[str, float]:
        return {
            "weight": self.threshold**2 / 2,
            "support_size": self.support_size,
            "residual_norm": self.residual_norm,
            "criterion": self.criterion,
        }


def has_knee(path: Sequence[Point], best: Point, rows: int) -> bool:
    """Whether the best support once stood far above all that was left, as a true one does."""
    return any(
        point.threshold * math.sqrt(rows) > _CLEAR_GAP * point.residual_norm
        for point in path
        if abs(point.support_size - best.support_size) <= 0.03 * best.support_size
    )


def information(problem: Problem, support_size: int, relative_residual: float) -> float:
    """Twice the nats by which this fit lengthens a description of b; lower is better.

    With m rows, n columns and k of them used, it is
    (m − k)·log(‖r‖²/(m − k)) + k·log(‖b‖²/k) + 2·log C(n, k) − m·log(‖b‖²/m),
    where m and k in the logarithms' factors count real numbers. Unlike BIC it does not fall
    without bound as k nears m, and it pays for the choice among many columns.
    """
    operator = problem.operator
    rows = operator.measurement_count * (2 if problem.data.dtype.kind == "c" else 1)
    used = support_size * (2 if operator.input_dtype(problem.data.dtype).kind == "c" else 1)
    if not used or rows - used < _SPARE_ROWS:
        return 0.0
    columns = operator.shape[1]
    choices = math.lgamma(columns + 1) - math.lgamma(support_size + 1)
    choices -= math.lgamma(columns - support_size + 1)
    noise = max(relative_residual, 1e-17) ** 2 * rows / (rows - used)
    return (rows - used) * math.log(noise) + used * math.log(rows / used) + 2 * choices
