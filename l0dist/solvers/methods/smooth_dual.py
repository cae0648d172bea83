"""Descent on the dual of min φ(x) + ‖x − centre‖²/2α subject to ‖Ax − b‖ ≤ δ.

In u = αy, which has the data's units, x = prox_αφ(centre + Aᴴu) and the gradient is
Ax − b + δu/‖u‖. A step costs one Aᴴ and one A: the line search between them calls neither.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from l0dist.operators.base import Vector
from l0dist.solvers import reductions, vectors
from l0dist.solvers.least_squares.conjugate_gradients import rounding
from l0dist.solvers.method import Problem
from l0dist.solvers.methods.quasi_newton import Memory
from l0dist.solvers.result import Status

Variant = Literal["kicking", "bb", "lbfgs"]

_PAIRS = 5
# A line search ends when the slope has fallen to this share of the first.
_FLAT = 0.02
# A kick is due when this many gradient steps have left this share of the gradient.
_STRETCH, _STAGNANT = 3, 0.5
# A gradient step stands if it leaves between these shares of the slope.
_OVERSHOT, _UNMOVED = -1, 0.9


class Objective(NamedTuple):
    problem: Problem
    #: prox_αφ.
    prox: Callable[[Vector], Vector]
    #: δ.
    radius: float
    #: ‖Aᴴb‖ / ‖b‖, as a typical singular value.
    gain: float


@dataclass(frozen=True)
class GradientRun:
    """Where the latest few gradient steps began, and how many they are."""

    multiplier: Vector
    gradient_norm: float
    steps: int = 0


@dataclass(frozen=True)
class Point:
    multiplier: Vector
    #: centre + Aᴴu.
    position: Vector
    x: Vector
    gradient: Vector
    gradient_norm: float
    residual_norm: float
    multiplier_norm: float
    #: The next step along the gradient.
    step_length: float
    memory: Memory
    #: Why no step could be taken.
    obstacle: Status | None = None
    stretch: GradientRun | None = None


def point_at(
    objective: Objective,
    multiplier: Vector,
    position: Vector,
    multiplier_norm: float,
    step_length: float,
    memory: Memory,
) -> Point:
    problem = objective.problem
    x = objective.prox(position)
    gradient = residual = problem.operator.forward(x) - problem.data
    if objective.radius and multiplier_norm:
        gradient = residual + multiplier * (objective.radius / multiplier_norm)
    slope, misfit = vectors.together(reductions.norm(gradient), reductions.norm(residual))
    return Point(
        multiplier, position, x, gradient, slope, misfit, multiplier_norm, step_length, memory
    )


def descend(objective: Objective, point: Point, variant: Variant) -> Point:
    """One step: L-BFGS, or a fixed or Barzilai–Borwein step along the gradient, or a kick."""
    if variant == "lbfgs":
        return _quasi_newton_step(objective, point)
    here = GradientRun(point.multiplier, point.gradient_norm)
    stretch = point.stretch or here
    if stretch.steps == _STRETCH:
        if point.gradient_norm > _STAGNANT * stretch.gradient_norm:
            return replace(_kick(objective, point, stretch), stretch=here)
        stretch = here
    line = _Line(objective, point, -point.gradient)
    following = line.arrival(point.step_length, exact=False)
    if variant == "bb":
        following = _remembering(point, following, 1)
    return replace(following, stretch=replace(stretch, steps=stretch.steps + 1))


def _quasi_newton_step(objective: Objective, point: Point) -> Point:
    if point.memory.steps:
        following = _Line(objective, point, point.memory.direction(point.gradient)).arrival(1.0)
        if following.obstacle is not Status.STALLED:
            return _remembering(point, following, _PAIRS)
    following = _Line(objective, point, -point.gradient).arrival(point.step_length)
    return _remembering(point, following, 1)


def _kick(objective: Objective, point: Point, stretch: GradientRun) -> Point:
    """Do at once the many steps over which x would stay put: search along the recent drift.

    The search runs backwards if the drift has gone uphill, so it also keeps steps that need not
    descend one by one from climbing over a stretch.
    """
    drift = point.multiplier - stretch.multiplier
    slope = vectors.dot(point.gradient, drift)
    return _Line(objective, point, drift if slope < 0 else -drift).arrival(1.0) if slope else point


def _remembering(before: Point, after: Point, pairs: int) -> Point:
    if after.obstacle:
        return after
    step, change = after.multiplier - before.multiplier, after.gradient - before.gradient
    memory = before.memory.including(step, change, pairs)
    step_length = memory.step_length if memory.steps else before.step_length
    return replace(after, memory=memory, step_length=step_length)


class _Line:
    """The dual objective along u + t·d."""

    def __init__(self, objective: Objective, point: Point, direction: Vector) -> None:
        self.objective, self.point, self.direction = objective, point, direction
        self.image = objective.problem.operator.adjoint(direction)
        self.first_slope, self.outward, self.pull, self.length, self.image_length = (
            vectors.together(
                reductions.dot(point.gradient, direction),
                reductions.dot(point.multiplier, direction),
                reductions.dot(objective.problem.data, direction),
                reductions.norm(direction),
                reductions.norm(self.image),
            )
        )

    def arrival(self, step: float, exact: bool = True) -> Point:
        """The point at the line's minimum, or if not `exact` at `step` when that is a fair step."""
        point = self.point
        if self.proves_infeasibility():
            return replace(point, obstacle=Status.INFEASIBLE)
        if not self.first_slope < 0:
            return replace(point, obstacle=Status.STALLED)
        slope = self.slope(step)
        if exact or not _OVERSHOT < slope / self.first_slope < _UNMOVED:
            step = self.minimum(step, slope)
        if not step:
            return replace(point, obstacle=Status.STALLED)
        return point_at(
            self.objective,
            vectors.apply(_along, point.multiplier, step, self.direction),
            vectors.apply(_along, point.position, step, self.image),
            self.multiplier_norm(step),
            point.step_length,
            point.memory,
        )

    def proves_infeasibility(self) -> bool:
        """Farkas: Aᴴd = 0 and ⟨b, d⟩ > δ‖d‖."""
        unseen = rounding(self.image) ** 0.6 * self.objective.gain * self.length
        return self.image_length <= unseen and self.pull > self.objective.radius * self.length

    def multiplier_norm(self, step: float) -> float:
        moved = step * self.length
        squared = self.point.multiplier_norm * self.point.multiplier_norm + moved * moved
        return math.sqrt(max(squared + 2 * step * self.outward, 0))

    def slope(self, step: float) -> float:
        # As changes from the first slope, which keep their digits when that is small.
        point, radius = self.point, self.objective.radius
        x = self.objective.prox(vectors.apply(_along, point.position, step, self.image))
        slope = self.first_slope + vectors.dot(x - point.x, self.image)
        if radius and (norm := self.multiplier_norm(step)):
            slope += radius * (self.outward + step * self.length * self.length) / norm
        if radius and point.multiplier_norm:
            slope -= radius * self.outward / point.multiplier_norm
        return slope

    def minimum(self, step: float, slope: float) -> float:
        """Where the slope, which never falls, crosses zero: by secants, then by bisection too.

        Rounding can make the slope jump across zero. If neither side is any gain, it is 0.
        """
        low, low_slope, high, high_slope = 0.0, self.first_slope, math.inf, math.inf
        for attempt in range(60):
            if abs(slope) <= -_FLAT * self.first_slope:
                return step
            if slope < 0:
                rise, run = slope - low_slope, step - low
                low, low_slope = step, slope
            else:
                high, high_slope = step, slope
            if math.isinf(high):
                step = min(low - slope * run / rise, 10 * low) if rise > 0 else 10 * low
            elif attempt % 2 and attempt > 2:
                step = (low + high) / 2
            else:
                share = low_slope / (low_slope - high_slope) if math.isfinite(high_slope) else 0
                step = low + max(share, 0.01) * (high - low)
            slope = self.slope(step)
        least, step = min((-low_slope, low), (high_slope, high))
        return step if least < -_UNMOVED * self.first_slope else 0.0


def _along(position: np.ndarray, step: float, image: np.ndarray) -> np.ndarray:
    moved = image * step
    moved += position
    return moved
