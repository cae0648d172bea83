"""The method of multipliers around `smooth_dual`: what `bregman` and `entropic` share.

Each round minimises φ(x) + ‖x − centre‖²/2α. Moving the centre to a round's answer, again and
again, takes the quadratic's influence away and leaves the minimum of φ alone, whatever α is.
"""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np

from l0dist.operators.base import Vector
from l0dist.solvers import reductions, vectors
from l0dist.solvers.least_squares.conjugate_gradients import least_squares, rounding
from l0dist.solvers.least_squares.unit_columns import rescaled
from l0dist.solvers.method import Method, Problem
from l0dist.solvers.methods.quasi_newton import Memory
from l0dist.solvers.methods.smooth_dual import Objective, Point, point_at
from l0dist.solvers.reductions import Reduction
from l0dist.solvers.result import Status

# α as a multiple of x's largest entry.
_ALPHA_PER_PEAK = 5
# A round may end with this much gradient for each unit that Ax has moved.
_LOOSE = 0.01


@dataclass(frozen=True, kw_only=True)
class Rounds:
    #: If not None, all vectors below are for A·diag(scales), whose columns have unit norm.
    scales: Vector | None
    point: Point
    centre: Vector
    alpha: float
    #: α follows x's largest entry in this proportion.
    alpha_per_peak: float
    #: How often the centre has moved.
    round: int = 0
    #: What to return, and its residual: far from the end, the iterate that fits best.
    answer: Vector
    answer_residual: float
    data_norm: float
    gain: float
    #: A guess at x's largest entry.
    peak: float
    tolerance: float
    status: Status | None = None


State = TypeVar("State", bound=Rounds)


@dataclass(frozen=True, kw_only=True)
class Multipliers(Method[State]):
    noise_norm: float | None = None
    tolerance: float | None = None

    def default_iterations(self, problem: Problem) -> int:
        return 20_000

    def finished(self, problem: Problem, state: State) -> Status | None:
        return state.status or state.point.obstacle

    def metrics(self, state: State) -> dict[str, float]:
        return {
            "residual_norm": state.answer_residual,
            "gradient_norm": state.point.gradient_norm,
            "round": state.round,
        }

    def solution(self, problem: Problem, state: State) -> Vector:
        x = state.answer
        if state.point.obstacle is Status.INFEASIBLE:  # Then the best fit is all there is to give.
            x = least_squares(rescaled(problem.operator, state.scales), problem.data, x0=x).x
        return x if state.scales is None else x * state.scales

    def residual_norm(self, state: State) -> float | None:
        return None if state.point.obstacle is Status.INFEASIBLE else state.answer_residual

    @abstractmethod
    def _prox(self, state: State, position: Vector) -> Vector:
        """prox_αφ."""

    @abstractmethod
    def _survey(
        self, problem: Problem, state: State, multiplier: Vector, position: Vector, x: Vector
    ) -> list[Reduction]:
        """What decides whether a round is over at a point."""

    def _objective(self, problem: Problem, state: State, surveyed: bool = False) -> Objective:
        unit = Problem(rescaled(problem.operator, state.scales), problem.data)
        survey = partial(self._survey, problem, state) if surveyed else None
        return Objective(unit, partial(self._prox, state), self._radius(state), state.gain, survey)

    def _findings(self, problem: Problem, state: State) -> Sequence[float]:
        """The survey of the state's point, which usually came with it."""
        point = state.point
        return point.findings or vectors.together(
            *self._survey(problem, state, point.multiplier, point.position, point.x)
        )

    def _radius(self, state: Rounds) -> float:
        """Inside `noise_norm` by the tolerance, so that an answer is never outside it."""
        return max((self.noise_norm or 0) - state.tolerance * state.data_norm, 0)

    def _with_best_fit(self, state: State) -> State:
        """Take the iterate for the answer, unless it fits worse and clearly misses the noise."""
        fair = max(state.answer_residual, 1.01 * (self.noise_norm or 0))
        better = state.point.residual_norm <= fair or is_solved(state)
        return with_answer(state) if better else state

    def _origin(self, problem: Problem, scales: Vector | None) -> Rounds:
        """The state at y = 0, with an α that follows the data's scale."""
        operator, data = rescaled(problem.operator, scales), problem.data
        dual = operator.adjoint(data)
        data_norm, dual_norm, largest = vectors.together(
            reductions.norm(data), reductions.norm(dual), reductions.maximum(np.abs(dual))
        )
        noise = (self.noise_norm or 0) / (data_norm or 1)
        # There is no point in fitting far more finely than the noise.
        default = max(1e-7 if rounding(data) < 1e-10 else 1e-5, 1e-3 * min(noise, 0.1))
        tolerance = max(default if self.tolerance is None else self.tolerance, 16 * rounding(data))
        gain, status = dual_norm / data_norm if dual_norm else 1.0, None
        if data_norm <= max(self.noise_norm or 0, tolerance * data_norm):
            status = Status.CONVERGED
        elif not dual_norm:
            status = Status.INFEASIBLE
        # With m rows for n columns, the best multiple of Aᴴb shows about m/n of each entry.
        dilution = max(operator.shape[1] / operator.measurement_count, 1)
        peak = dilution * largest / gain / gain
        # With noise, αy has to grow to about α by steps as small as the noise.
        per_peak = _ALPHA_PER_PEAK * (min(noise / 3 + 1e-3, 1) if noise > tolerance else 1)
        zero = vectors.zeros_like(dual)
        point = Point(
            multiplier=vectors.zeros_like(data),
            position=zero,
            x=zero,
            gradient=-data,
            gradient_norm=data_norm,
            residual_norm=data_norm,
            multiplier_norm=0.0,
            step_length=gain**-2,
            memory=Memory(),
        )
        return Rounds(
            scales=scales,
            point=point,
            centre=zero,
            alpha=per_peak * peak,
            alpha_per_peak=per_peak,
            answer=zero,
            answer_residual=data_norm,
            data_norm=data_norm,
            gain=gain,
            peak=peak,
            tolerance=tolerance,
            status=status,
        )

    def _recentred(self, problem: Problem, state: State, peak: float) -> State:
        """The next round, from the same y; `peak` is the largest entry of x."""
        alpha = max(state.alpha, state.alpha_per_peak * peak / 2)
        point, ratio = state.point, alpha / state.alpha
        position = point.x + (point.position - state.centre) * ratio
        state = replace(state, centre=point.x, alpha=alpha, round=state.round + 1)
        following = point_at(
            self._objective(problem, state),
            point.multiplier * ratio,
            position,
            point.multiplier_norm * ratio,
            point,
        )
        return replace(state, point=following)


def is_solved(state: Rounds) -> bool:
    """Whether x fits the data, and so is the answer of this round."""
    return state.point.gradient_norm <= state.tolerance * state.data_norm


def is_round_over(state: Rounds, move_norm: float) -> bool:
    """A round need only be accurate beside how far it has taken x from the centre."""
    return is_solved(state) or state.point.gradient_norm <= _LOOSE * state.gain * move_norm


def with_answer(state: State) -> State:
    return replace(state, answer=state.point.x, answer_residual=state.point.residual_norm)
