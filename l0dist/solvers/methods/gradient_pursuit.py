"""Gradient pursuit."""

import math
from dataclasses import dataclass, replace

import numpy as np

from l0dist.operators.base import Vector
from l0dist.solvers import reductions, vectors
from l0dist.solvers.least_squares.conjugate_gradients import Fit, refit, tolerance_for
from l0dist.solvers.method import Method, Problem
from l0dist.solvers.priors.thresholding import first_fit, strengths
from l0dist.solvers.result import Status

# Conjugate-gradient steps after a new column, and where the fit has to be close.
_FEW_STEPS, _MANY_STEPS = 2, 50
# An exchange must lower the residual by this share.
_WORTHWHILE = 1e-4


@dataclass(frozen=True)
class PursuitState:
    fit: Fit
    scales: Vector
    support: Vector
    support_size: int
    #: A residual or a gradient below this counts as zero.
    negligible: float
    #: The residual's norm when it was last measured, not updated.
    measured_norm: float
    #: The column that best matches the residual, and how well.
    candidate: int = 0
    match: float = math.inf
    gradient_norm: float = math.inf
    #: Exchanging the candidate for the weakest column has been tried, and did not help.
    settled: bool = False

    @property
    def is_stale(self) -> bool:
        """Updates lose the digits by which the residual has fallen since it was measured."""
        return self.fit.residual_norm < self.measured_norm / 8

    @property
    def is_fitted(self) -> bool:
        """Whether x is the least-squares solution on its columns."""
        return not self.is_stale and self.gradient_norm <= self.negligible


@dataclass(frozen=True, kw_only=True)
class GradientPursuit(Method[PursuitState]):
    """Few columns with Ax ≈ b, chosen greedily (Blumensath and Davies 2008).

    Like OMP it takes the column that best matches the residual, but then makes only two
    conjugate-gradient steps, so it may take a column again. It adds no more at `sparsity` columns
    or at ‖Ax − b‖ ≤ `noise_norm`, and has converged once those are fitted to `tolerance`·‖b‖.

    Beyond the paper: each wrong column would keep a true one out of the `sparsity` places. So the
    best new column then takes the place of the weakest, for as long as that lowers the residual.
    """

    name = "gradient-pursuit"
    refinement = 1
    one_atom_a_step = True

    sparsity: int | None = None
    noise_norm: float | None = None
    tolerance: float | None = None

    def default_iterations(self, problem: Problem) -> int:
        most = min(problem.operator.measurement_count, problem.operator.shape[1])
        return 4 * (most if self.sparsity is None else min(most, self.sparsity)) + 200

    def start(self, problem: Problem) -> PursuitState:
        fit, scales = first_fit(problem)
        tolerance = tolerance_for(problem.data, self.tolerance)
        size = fit.residual_norm
        return _surveyed(PursuitState(fit, scales, fit.x != 0, 0, tolerance * size, size))

    def step(self, problem: Problem, state: PursuitState) -> PursuitState:
        support, full = state.support, self._is_full(state)
        if self._may_exchange(state) and state.is_fitted:
            return _exchanged(problem, state)
        if not full:
            support = support | vectors.put(support, [state.candidate], True)
        stale = full or state.is_stale
        fit = refit(
            problem.operator,
            problem.data,
            state.fit.x if stale else state.fit,
            support,
            state.scales,
            iterations=_MANY_STEPS if full or state.support_size == support.size else _FEW_STEPS,
            gain=state.negligible / 64,
        )
        measured_norm = state.fit.residual_norm if stale else state.measured_norm
        return _surveyed(replace(state, fit=fit, support=support, measured_norm=measured_norm))

    def finished(self, problem: Problem, state: PursuitState) -> Status | None:
        residual_norm = state.fit.residual_norm
        if residual_norm <= state.negligible < math.inf:
            return Status.CONVERGED
        # Beside a residual that is itself nearly negligible, a small gradient shows nothing.
        spent = state.match <= min(state.negligible, 1e-3 * residual_norm)
        done = self._is_full(state) and state.is_fitted and not self._may_exchange(state)
        if state.is_stale or not (spent or done):
            return None
        if self.sparsity is not None if self.noise_norm is None else self._fits(state):
            return Status.CONVERGED
        return Status.INFEASIBLE if spent else Status.STALLED

    def metrics(self, state: PursuitState) -> dict[str, float]:
        return {"residual_norm": state.fit.residual_norm, "support_size": state.support_size}

    def solution(self, problem: Problem, state: PursuitState) -> Vector:
        return state.fit.x

    def _is_full(self, state: PursuitState) -> bool:
        capped = self.sparsity is not None and state.support_size >= self.sparsity
        return capped or self._fits(state)

    def _may_exchange(self, state: PursuitState) -> bool:
        return self._is_full(state) and not (state.settled or self._fits(state))

    def _fits(self, state: PursuitState) -> bool:
        return self.noise_norm is not None and state.fit.residual_norm <= self.noise_norm


def _exchanged(problem: Problem, state: PursuitState) -> PursuitState:
    def fitted(x: Vector, support: Vector) -> Fit:
        given = problem.operator, problem.data, x * support, support, state.scales
        return refit(*given, iterations=_MANY_STEPS, gain=state.negligible / 64)

    wider = state.support | vectors.put(state.support, [state.candidate], True)
    x = fitted(state.fit.x, wider).x
    support = vectors.largest(strengths(x, state.scales), state.support_size)
    fit = fitted(x, support)
    if not fit.residual_norm < (1 - _WORTHWHILE) * state.fit.residual_norm:
        return replace(state, settled=True)
    measured_norm = state.fit.residual_norm
    return _surveyed(replace(state, fit=fit, support=support, measured_norm=measured_norm))


def _surveyed(state: PursuitState) -> PursuitState:
    matches = np.abs(state.fit.dual) * state.scales
    (candidate, match), size, gradient_norm = vectors.together(
        reductions.argmin(-matches),
        reductions.count(state.support),
        reductions.norm(matches * state.support),
    )
    return replace(
        state, candidate=candidate, match=-match, support_size=size, gradient_norm=gradient_norm
    )
