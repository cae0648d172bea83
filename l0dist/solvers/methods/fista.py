"""The fast iterative shrinkage-thresholding algorithm."""

import math
from dataclasses import dataclass, replace

import numpy as np

from l0dist.errors import InputError
from l0dist.operators.base import Vector
from l0dist.solvers import reductions, vectors
from l0dist.solvers.least_squares.conjugate_gradients import (
    column_scales,
    fit_at,
    rounding,
    spectral_norm,
)
from l0dist.solvers.method import Method, Problem
from l0dist.solvers.priors.soft_threshold import soft_threshold
from l0dist.solvers.priors.thresholding import stepped
from l0dist.solvers.result import Status

# The weight falls to the one asked for by this factor an iteration, which keeps iterates sparse.
_CONTINUATION = 0.9


@dataclass(frozen=True)
class FistaState:
    x: Vector
    #: Where a gradient step from x leads, and the same for the x before it. Momentum is linear,
    #: so it can act on these, and an iteration needs one AᴴA.
    ahead: Vector
    ahead_before: Vector
    #: Aᴴb.
    correlation: Vector
    scales: Vector
    #: ‖A·diag(scales)‖⁻².
    step: float
    weight: float
    #: What rounding alone may leave of a violation.
    floor: float
    data_norm: float
    momentum: float = 1.0
    violation: float = math.inf
    objective: float = math.inf


@dataclass(frozen=True, kw_only=True)
class Fista(Method[FistaState]):
    """min ½‖Ax − b‖² + `weight`·‖x‖₁ (Beck and Teboulle 2009), with adaptive restarts.

    Steps are scaled by the column norms, which leaves the objective as it is. It has converged
    when Aᴴ(b − Ax) is within `tolerance`·`weight` of a subgradient of the penalty in every entry.
    """

    name = "fista"
    needs = ("weight",)
    takes_x0 = True

    weight: float | None = None
    tolerance: float | None = None

    def __post_init__(self) -> None:
        if self.weight is None:
            raise InputError("fista needs weight; x is zero for a weight of max|Aᴴb| or more")

    def default_iterations(self, problem: Problem) -> int:
        return 20_000 if problem.operator.shape[1] <= 2**13 else 2000

    def start(self, problem: Problem) -> FistaState:
        operator, data = problem.operator, problem.data
        scales, zero = column_scales(operator, data), fit_at(operator, data)
        fit = zero if problem.x0 is None else fit_at(operator, data, problem.x0 * (scales > 0))
        weight, strongest = vectors.together(
            reductions.maximum(np.abs(fit.dual)), reductions.maximum(np.abs(zero.dual) * scales)
        )
        step = (spectral_norm(operator, fit.x, scales) or 1.0) ** -2
        ahead = stepped(fit.x, fit.dual, scales, step)
        floor = 16 * rounding(data) * strongest
        return FistaState(
            fit.x, ahead, ahead, zero.dual, scales, step, weight, floor, zero.residual_norm
        )

    def step(self, problem: Problem, state: FistaState) -> FistaState:
        wanted, scales = self.weight or 0.0, state.scales
        weight = max(wanted, _CONTINUATION * state.weight)
        momentum = (1 + math.sqrt(1 + 4 * state.momentum**2)) / 2
        carried = (state.momentum - 1) / momentum
        x = vectors.apply(
            _shrunk, state.ahead, state.ahead_before, carried, scales, weight * state.step
        )
        dual = state.correlation - problem.operator.normal(x)
        excess = vectors.apply(_excess_gradient, x, dual, wanted)
        size = np.abs(excess)
        uphill = vectors.apply(_excess_gradient, x, dual, weight) if weight > wanted else excess
        slack = wanted * self._tolerance(problem)
        violation, progress, explained, penalty = vectors.together(
            reductions.maximum((size - slack) * scales),
            reductions.dot(uphill, x - state.x),
            reductions.dot(x, state.correlation + dual),
            reductions.total(np.abs(x)),
        )
        return replace(
            state,
            x=x,
            ahead=stepped(x, dual, scales, state.step),
            ahead_before=state.ahead,
            weight=weight,
            momentum=momentum if progress >= 0 else 1.0,
            violation=max(violation, 0.0),
            objective=(state.data_norm**2 - explained) / 2 + wanted * penalty,
        )

    def finished(self, problem: Problem, state: FistaState) -> Status | None:
        return Status.CONVERGED if state.violation <= state.floor < math.inf else None

    def metrics(self, state: FistaState) -> dict[str, float]:
        return {"objective": state.objective, "violation": state.violation}

    def solution(self, problem: Problem, state: FistaState) -> Vector:
        return state.x

    def _tolerance(self, problem: Problem) -> float:
        if self.tolerance is not None:
            return self.tolerance
        return 1e-3 if rounding(problem.data) > 1e-10 else 1e-9


def _shrunk(
    ahead: np.ndarray, before: np.ndarray, carried: float, scales: np.ndarray, amount: float
) -> np.ndarray:
    target = ahead + carried * (ahead - before)
    return soft_threshold(target, scales * amount * scales)


def _excess_gradient(x: np.ndarray, dual: np.ndarray, weight: float) -> np.ndarray:
    """The steepest descent of the whole objective, which is zero only at the minimum."""
    return np.where(x != 0, dual - weight * np.sign(x), soft_threshold(dual, weight))
