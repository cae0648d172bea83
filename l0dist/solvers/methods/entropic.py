"""Borwein and Luke's Fermi–Dirac smoothing of the dual, with ε > 0."""

import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from l0dist.errors import InputError
from l0dist.operators.base import Vector
from l0dist.operators.compiled import kernel
from l0dist.solvers import reductions, vectors
from l0dist.solvers.least_squares.conjugate_gradients import column_scales, rounding
from l0dist.solvers.method import Problem
from l0dist.solvers.methods.multipliers import (
    Multipliers,
    Rounds,
    is_round_over,
    is_solved,
)
from l0dist.solvers.methods.smooth_dual import descend
from l0dist.solvers.reductions import Reduction
from l0dist.solvers.result import Status


@dataclass(frozen=True, kw_only=True)
class Smoothed(Rounds):
    #: ε / ln 2, the width of the rounded corner.
    width: float


@dataclass(frozen=True, kw_only=True)
class Entropic(Multipliers[Smoothed]):
    """min Σ (ε/ln 2)·ln cosh(Lⱼ|xⱼ|·ln 2/ε) subject to Ax = b, or ‖Ax − b‖ ≤ `noise_norm`.

    This is Borwein and Luke's (1.10) and (1.11) with Lⱼ = ‖aⱼ‖; as ε → 0 it becomes Σ Lⱼ|xⱼ|. The
    dual (1.13) is an entropy on the box |aⱼᴴy| ≤ Lⱼ. Once Lⱼ|xⱼ| passes about 25ε, its optimum lies
    nearer to the box's wall than double precision can tell, so plain descent cannot find x. The
    method of multipliers can, because it carries x beside y. It stops when x fits the data and the
    objective's gradient is Aᴴy, both to `tolerance`.
    """

    name: ClassVar[str] = "entropic"

    epsilon: float | None = None

    def __post_init__(self) -> None:
        if self.epsilon == 0:
            raise InputError("epsilon must be above 0: for ε = 0 use dual-descent")

    def start(self, problem: Problem) -> Smoothed:
        # With unit columns the unknowns are Lⱼxⱼ.
        state = self._origin(problem, column_scales(problem.operator, problem.data))
        # By default the corner is too narrow to show at the tolerance.
        width = self.epsilon / math.log(2) if self.epsilon else 0.01 * state.tolerance * state.peak
        # Rounds converge fast only if α is large beside the corner.
        return Smoothed(**vars(replace(state, alpha=max(state.alpha, 5 * width))), width=width)

    def step(self, problem: Problem, state: Smoothed) -> Smoothed:
        point = descend(self._objective(problem, state, surveyed=True), state.point, "lbfgs")
        state = self._with_best_fit(replace(state, point=point))
        move_norm, largest_move, peak = self._findings(problem, state)
        # (centre − x)/α is the gradient less Aᴴy, and the gradient's largest entry is a tanh.
        allowed = state.tolerance * state.alpha * math.tanh(peak / state.width)
        if is_solved(state) and largest_move <= allowed + 4 * rounding(point.x) * peak:
            return replace(state, status=Status.CONVERGED)
        if is_round_over(state, move_norm):
            return self._recentred(problem, state, peak)
        return state

    def details(self, problem: Problem, state: Smoothed) -> dict[str, Any]:
        terms = vectors.apply(_log_cosh, state.answer, state.width)
        (objective,) = vectors.together(reductions.total(terms))
        return {"epsilon": state.width * math.log(2), "objective": objective}

    def _survey(
        self, problem: Problem, state: Smoothed, multiplier: Vector, position: Vector, x: Vector
    ) -> list[Reduction]:
        move = x - state.centre
        largest = (reductions.maximum(np.abs(each)) for each in (move, x))
        return [reductions.norm(move), *largest]

    def _prox(self, state: Smoothed, position: Vector) -> Vector:
        return vectors.apply(_block_prox, position, state.alpha, state.width)


def _log_cosh(block: np.ndarray, width: float) -> np.ndarray:
    """width·ln cosh(|x| / width), without overflow."""
    magnitudes = np.abs(block).astype(float)
    if not width:
        return magnitudes
    return magnitudes + width * np.log1p(np.expm1(-2 * magnitudes / width) / 2)


def _block_prox(block: np.ndarray, alpha: float, width: float) -> np.ndarray:
    result = np.array(block, order="C")
    _shrink_smoothly(result.reshape(-1), alpha, width)
    return result


@kernel
def _shrink_smoothly(values: np.ndarray, alpha: float, width: float) -> None:
    """Replace each magnitude v by the p with p + α·tanh(p / width) = v."""
    for index in range(values.size):
        given = np.float64(abs(values[index]))
        if given == 0:
            continue
        least = max(given - alpha, given * (width / (width + alpha)))
        kept: float = least
        if least < 20 * width:
            if given < alpha:
                kept = min(width * math.atanh(given / alpha), given)
            # The left side is concave, so Newton's steps overshoot once at most.
            for _ in range(60):
                slope = math.tanh(kept / width)
                step = (given - kept - alpha * slope) / (1 + alpha / width * (1 - slope * slope))
                kept = max(kept + step, least)
                if abs(step) <= 1e-8 * min(kept, width) or abs(step) <= 4e-16 * given:
                    break
        values[index] *= kept / given
