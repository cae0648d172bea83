"""PDASC's state, and the two halves of a step: choosing the active set and refitting on it."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from l0dist.operators.base import Vector
from l0dist.solvers import reductions, vectors
from l0dist.solvers.least_squares.conjugate_gradients import Fit
from l0dist.solvers.method import Problem
from l0dist.solvers.methods.pdasc_path import Point, effort, information
from l0dist.solvers.priors.thresholding import stepped, strengths


class ActiveSet(NamedTuple):
    support: Vector
    size: int
    added: int
    dropped: int
    #: The x from which to refit.
    start: Vector

    @property
    def is_changed(self) -> bool:
        return bool(self.added or self.dropped)


@dataclass(frozen=True)
class PdascState:
    fit: Fit
    scales: Vector
    support: Vector
    data_norm: float
    #: The residuals that count as an exact fit, and as a good enough one.
    exact: float
    target: float
    #: Describes `fit`.
    point: Point
    #: The point to choose if the path ended now, with its x.
    best: Point
    #: For the next step.
    threshold: float
    path: tuple[Point, ...] = ()
    inner_steps: int = 0
    effort_level: int = 0
    restarts: int = 0
    #: Why the path was left, once it has been.
    ending: str | None = None
    polish_steps: int = 0
    status: str | None = None

    def fits(self, point: Point) -> bool:
        return point.residual_norm <= self.target

    def next_active_set(self, problem: Problem, sparsity: int | None) -> ActiveSet:
        """The entries where |x + d| exceeds the threshold, or the largest of them if too many."""
        reach = 1.0 if self.ending else effort(self.effort_level).reach
        trial = stepped(self.fit.x, self.fit.dual, self.scales, reach)
        support = np.abs(trial) > self.scales * self.threshold
        size, kept = vectors.together(*map(reductions.count, (support, support & self.support)))
        most = size if sparsity is None else sparsity
        # As many columns as equations fit anything, unless they have just proved dependent.
        if self.point.support_size < equations(problem) or self.fits(self.point):
            most = min(most, max(equations(problem), self.point.support_size))
        if size > most:
            support = vectors.largest(strengths(trial, self.scales), most)
            size, kept = most, vectors.count(support & self.support)
        # New entries start from their own best values, unless columns have proved to interfere.
        start = (self.fit.x if self.effort_level or self.ending else trial) * support
        return ActiveSet(support, size, size - kept, self.point.support_size - kept, start)

    def refitted(self, problem: Problem, fit: Fit, support: Vector, size: int) -> "PdascState":
        criterion = information(problem, size, fit.residual_norm / (self.data_norm or 1))
        point = Point(self.threshold, size, fit.residual_norm, criterion)
        return replace(self, fit=fit, support=support, point=point)


def equations(problem: Problem) -> int:
    """How many entries of x the data could determine."""
    return problem.operator.measurement_count * (2 if problem.operator.real_input else 1)
