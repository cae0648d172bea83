"""The linearized Bregman method, as descent on its dual."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from l0dist.errors import InputError
from l0dist.operators.base import Vector
from l0dist.solvers import reductions, vectors
from l0dist.solvers.least_squares.conjugate_gradients import column_scales, spectral_norm
from l0dist.solvers.least_squares.unit_columns import if_uneven
from l0dist.solvers.method import Problem
from l0dist.solvers.methods.multipliers import (
    Multipliers,
    Rounds,
    is_round_over,
    is_solved,
    with_answer,
)
from l0dist.solvers.methods.smooth_dual import Variant, descend
from l0dist.solvers.priors.soft_threshold import soft_threshold
from l0dist.solvers.reductions import Reduction
from l0dist.solvers.result import Status

# The duality gap that passes for none, as a multiple of the tolerance.
_GAP = 10


@dataclass(frozen=True, kw_only=True)
class Certified(Rounds):
    """The first round solves Yin's problem. Later ones bound the least ‖x‖₁ from both sides."""

    first_alpha: float
    #: What each unknown counts for in ‖x‖₁, if columns have been rescaled.
    weights: Vector
    iteration: int = 0
    #: None until an x has been found that fits the data.
    answer_l1: float | None = None
    #: No x that fits the data has a smaller ‖x‖₁.
    lower_bound: float = 0.0
    #: The first round's x is not the minimum of ‖x‖₁.
    beaten: bool = False

    @property
    def gap(self) -> float | None:
        return 1 - self.lower_bound / self.answer_l1 if self.answer_l1 else None


@dataclass(frozen=True, kw_only=True)
class Bregman(Multipliers[Certified]):
    """min ‖x‖₁ + ‖x‖²/2α subject to Ax = b, or ‖Ax − b‖ ≤ `noise_norm` (Yin 2010).

    It descends the dual (2.2), with x = α·shrink(Aᴴy, 1), until ‖Ax − b‖ ≤ `tolerance`·‖b‖. Then
    it asks whether α was large enough for x to minimise ‖x‖₁ alone (Section 3.4), by centring the
    quadratic on x and going on: that ends in a y with ‖Aᴴy‖∞ ≤ 1 and ⟨b, y⟩ = ‖x‖₁, or in a
    better x. With `alpha` given, the first x is returned in either case. Without it, α follows the
    data's scale and the rounds go on until the minimum of ‖x‖₁ is certified.
    """

    name: ClassVar[str] = "bregman"

    alpha: float | None = None
    variant: Variant = "lbfgs"

    def __post_init__(self) -> None:
        if self.alpha == 0:
            raise InputError("alpha must be above 0")

    def start(self, problem: Problem) -> Certified:
        scales, weights = None, 1.0
        if self.alpha is None:  # Then the quadratic is ours to choose, and to fit to the columns.
            scales = if_uneven(column_scales(problem.operator, problem.data))
        if scales is not None:
            least = 1 / vectors.maximum((scales > 0) / (scales + (scales == 0)))
            weights = np.maximum(scales / least, 1)
        state = self._origin(problem, scales)
        if self.variant == "kicking" and state.status is None:
            # Steps below 2 / ‖A‖² converge.
            step = 1.8 / spectral_norm(problem.operator, state.centre, scales) ** 2
            state = replace(state, point=replace(state.point, step_length=step))
        state = replace(state, alpha=self.alpha or state.alpha)
        return Certified(**vars(state), first_alpha=state.alpha, weights=weights)

    def step(self, problem: Problem, state: Certified) -> Certified:
        # Looking for the certificate is no part of any variant, so it is done the fastest way.
        variant = "lbfgs" if state.round else self.variant
        # Unless it was asked for, a noisy first round is not worth finishing: it is never exact.
        hasty = self.alpha is None and self._radius(state) > 0
        bounded = hasty or state.round > 0
        point = descend(self._objective(problem, state, bounded), state.point, variant)
        state = replace(state, point=point, iteration=state.iteration + 1)
        if state.answer_l1 is None:
            state = self._with_best_fit(state)
        return self._bounded(problem, state) if bounded or is_solved(state) else state

    def finished(self, problem: Problem, state: Certified) -> Status | None:
        status = super().finished(problem, state)
        out_of_steps = state.iteration >= self.iteration_limit(problem)
        if self.alpha and state.round and (status or out_of_steps):
            return Status.CONVERGED  # The problem that was posed is solved, certified or not.
        return status

    def details(self, problem: Problem, state: Certified) -> dict[str, Any]:
        solved = state.status is Status.CONVERGED
        return {
            "alpha": state.first_alpha,
            "alpha_large_enough": False if state.beaten else True if solved else None,
            "l1_gap": state.gap,
        }

    def _prox(self, state: Certified, position: Vector) -> Vector:
        return vectors.apply(soft_threshold, position, state.alpha * state.weights)

    def _survey(
        self, problem: Problem, state: Certified, multiplier: Vector, position: Vector, x: Vector
    ) -> list[Reduction]:
        magnitudes = np.abs(x)
        return [
            reductions.total(magnitudes * state.weights),
            reductions.maximum(magnitudes / state.weights),
            reductions.norm(x - state.centre),
            reductions.dot(problem.data, multiplier),
            reductions.maximum(np.abs(position - state.centre) / state.weights),
        ]

    def _bounded(self, problem: Problem, state: Certified) -> Certified:
        """Tighten the bounds on the least ‖x‖₁, and stop or move the centre if it is time."""
        point = state.point
        l1, peak, move, pull, reach = self._findings(problem, state)
        # Any y, scaled until ‖Aᴴy‖∞ = 1, gives a lower bound.
        bound = (pull - self._radius(state) * point.multiplier_norm) / reach if reach else 0.0
        state = replace(state, lower_bound=max(state.lower_bound, bound))
        allowed = _GAP * state.tolerance
        if is_solved(state):
            if state.answer_l1 is None:
                state = replace(state, answer_l1=l1, beaten=state.round > 0)
            elif l1 < (1 - allowed) * state.answer_l1:
                state = replace(state, beaten=True)
            if state.beaten and self.alpha:
                return replace(state, status=Status.CONVERGED)
            if state.beaten:
                state = replace(with_answer(state), answer_l1=l1)
        if state.gap is not None and state.gap <= allowed:
            return replace(state, status=Status.CONVERGED)
        # With α given, one finished round is likely to settle the question.
        if is_solved(state) if self.alpha else is_round_over(state, move):
            return self._recentred(problem, state, peak)
        return state
