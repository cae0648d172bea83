"""Descent on the dual of min φ(x) + ‖x − centre‖²/2α subject to ‖Ax − b‖ ≤ δ.

In u = αy, which has the data's units, x = prox_αφ(centre + Aᴴu) and the gradient is
Ax − b + δu/‖u‖. A step costs one Aᴴ and one A: the line search between them calls neither. On a
cluster it takes two round trips, for the line and for the point, unless the search needs another.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from l0dist.operators.base import Vector
from l0dist.solvers import reductions, vectors
from l0dist.solvers.least_squares.conjugate_gradients import rounding
from l0dist.solvers.method import Problem
from l0dist.solvers.methods.quasi_newton import Memory
from l0dist.solvers.methods.slope_search import UNMOVED, first_trials, minimum
from l0dist.solvers.reductions import Reduction
from l0dist.solvers.result import Status

Variant = Literal["kicking", "bb", "lbfgs"]

_PAIRS = 5
# A kick is due when this many gradient steps have left this share of the gradient.
_STRETCH, _STAGNANT = 3, 0.5
# A gradient step stands if it leaves between this share of the slope and UNMOVED.
_OVERSHOT = -1


class Objective(NamedTuple):
    problem: Problem
    #: prox_αφ.
    prox: Callable[[Vector], Vector]
    #: δ.
    radius: float
    #: ‖Aᴴb‖ / ‖b‖, as a typical singular value.
    gain: float
    #: What else the method asks of each point's u, position and x, in the same round trip.
    survey: Callable[[Vector, Vector, Vector], list[Reduction]] | None = None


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
    #: The answers to the objective's survey.
    findings: tuple[float, ...] = ()


def point_at(
    objective: Objective,
    multiplier: Vector,
    position: Vector,
    multiplier_norm: float,
    before: Point,
    pairs: int = 0,
) -> Point:
    """The point that follows `before`. With `pairs`, it remembers that step and some before it."""
    problem = objective.problem
    x = objective.prox(position)
    gradient = residual = problem.operator.forward(x) - problem.data
    if objective.radius and multiplier_norm:
        gradient = residual + multiplier * (objective.radius / multiplier_norm)
    if pairs:
        step, change = multiplier - before.multiplier, gradient - before.gradient
        remembered = before.memory.including(step, change, gradient, pairs)
    else:
        remembered = before.memory.facing(gradient)
    survey = objective.survey(multiplier, position, x) if objective.survey else []
    slope, misfit, *findings = vectors.together(
        reductions.norm(gradient), reductions.norm(residual), *survey
    )
    memory = remembered()
    step_length = memory.step_length if pairs and memory.steps else before.step_length
    parts = multiplier, position, x, gradient, slope, misfit, multiplier_norm, step_length, memory
    return Point(*parts, findings=tuple(findings))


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
    line = _Line(objective, point, -point.gradient, point.step_length)
    following = line.arrival(pairs=int(variant == "bb"), exact=False)
    return replace(following, stretch=replace(stretch, steps=stretch.steps + 1))


def _quasi_newton_step(objective: Objective, point: Point) -> Point:
    if point.memory.steps:
        direction = point.memory.direction(point.gradient)
        following = _Line(objective, point, direction, 1.0).arrival(_PAIRS)
        if following.obstacle is not Status.STALLED:
            return following
    return _Line(objective, point, -point.gradient, point.step_length).arrival(pairs=1)


def _kick(objective: Objective, point: Point, stretch: GradientRun) -> Point:
    """Do at once the many steps over which x would stay put: search along the recent drift.

    The search runs backwards if the drift has gone uphill, so it also keeps steps that need not
    descend one by one from climbing over a stretch.
    """
    drift = point.multiplier - stretch.multiplier
    slope = vectors.dot(point.gradient, drift)
    return (
        _Line(objective, point, drift if slope < 0 else -drift, 1.0).arrival() if slope else point
    )


class _Line:
    """The dual objective along u + t·d, whose minimum is thought to lie near t = `guess`."""

    def __init__(self, objective: Objective, point: Point, direction: Vector, guess: float) -> None:
        self.objective, self.point, self.direction, self.guess = objective, point, direction, guess
        self.image = objective.problem.operator.adjoint(direction)
        self._rises: dict[float, Callable[[], float]] = {}
        self.prepare(first_trials(guess))
        self.first_slope, self.outward, self.pull, self.length, self.image_length = (
            vectors.together(
                reductions.dot(point.gradient, direction),
                reductions.dot(point.multiplier, direction),
                reductions.dot(objective.problem.data, direction),
                reductions.norm(direction),
                reductions.norm(self.image),
            )
        )

    def arrival(self, pairs: int = 0, exact: bool = True) -> Point:
        """The point at the line's minimum, or if not `exact` at the guess when that is fair."""
        point, step = self.point, self.guess
        if self.proves_infeasibility():
            return replace(point, obstacle=Status.INFEASIBLE)
        if not self.first_slope < 0 < step < math.inf:
            return replace(point, obstacle=Status.STALLED)
        slope = self.slope(step)
        if exact or not _OVERSHOT < slope / self.first_slope < UNMOVED:
            step = minimum(self.slope, self.prepare, self.first_slope, step, slope)
        if not step:
            return replace(point, obstacle=Status.STALLED)
        return point_at(
            self.objective,
            vectors.apply(_along, point.multiplier, step, self.direction),
            vectors.apply(_along, point.position, step, self.image),
            self.multiplier_norm(step),
            point,
            pairs,
        )

    def proves_infeasibility(self) -> bool:
        """Farkas: Aᴴd = 0 and ⟨b, d⟩ > δ‖d‖."""
        unseen = rounding(self.image) ** 0.6 * self.objective.gain * self.length
        return self.image_length <= unseen and self.pull > self.objective.radius * self.length

    def multiplier_norm(self, step: float) -> float:
        moved = step * self.length
        squared = self.point.multiplier_norm * self.point.multiplier_norm + moved * moved
        return math.sqrt(max(squared + 2 * step * self.outward, 0))

    def prepare(self, steps: Iterable[float]) -> None:
        """Let the slopes at these steps share the next round trip."""
        rise = partial(_rise, self.objective.prox, self.point, self.image)
        self._rises = {step: vectors.later(self.image, partial(rise, step)) for step in steps}

    def slope(self, step: float) -> float:
        # As changes from the first slope, which keep their digits when that is small.
        point, radius = self.point, self.objective.radius
        slope = self.first_slope + self._rises[step]()
        if radius and (norm := self.multiplier_norm(step)):
            slope += radius * (self.outward + step * self.length * self.length) / norm
        if radius and point.multiplier_norm:
            slope -= radius * self.outward / point.multiplier_norm
        return slope


def _rise(prox: Callable[[Vector], Vector], point: Point, image: Vector, step: float) -> Reduction:
    x = prox(vectors.apply(_along, point.position, step, image))
    return reductions.dot(x - point.x, image)


def _along(position: np.ndarray, step: float, image: np.ndarray) -> np.ndarray:
    moved = image * step
    moved += position
    return moved
