"""What IHT, HTP and CoSaMP share: propose `sparsity` columns, refit, and keep what helps."""

import math
from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar

from l0dist.errors import InputError
from l0dist.operators.base import Vector
from l0dist.solvers import reductions, vectors
from l0dist.solvers.least_squares.conjugate_gradients import Fit, fit_at, refit, tolerance_for
from l0dist.solvers.method import Method, Problem
from l0dist.solvers.priors.thresholding import first_fit, strengths
from l0dist.solvers.result import Status

# How far a proposal reaches, after 0, 1, 2... that brought nothing. Longer steps leave many local
# minima, and shorter ones end cycles. After the last, the support is left as it is.
_REACHES = (1.0, 2.0, 4.0, 0.5, 0.25)
# The solve on that support is given up after this many rounds of this many steps.
_SOLVE_ROUNDS = 20
_SOLVE_ITERATIONS = 200


@dataclass(frozen=True)
class SupportState:
    fit: Fit
    scales: Vector
    support: Vector
    #: A residual, or a gradient on the support, below this counts as zero.
    negligible: float
    gradient_norm: float = math.inf
    #: Proposals in a row that brought neither a better support nor a much better fit.
    setbacks: int = 0
    changes: int = 0
    settled: bool = False


@dataclass(frozen=True, kw_only=True)
class FixedSparsity(Method[SupportState]):
    """min ‖Ax − b‖ with ‖x‖₀ ≤ `sparsity`, by a descent that ends at a local minimum.

    It has converged when the fit is exact, or when x is the least-squares solution on a support
    that the method no longer changes, both to `tolerance`·‖b‖. If `noise_norm` is given, an end
    with a larger residual is reported as stalled.
    """

    takes_x0 = True
    cg_iterations: ClassVar[int] = 100
    needs = ("sparsity",)

    sparsity: int | None = None
    noise_norm: float | None = None
    tolerance: float | None = None

    def __post_init__(self) -> None:
        if self.sparsity is None:
            raise InputError(f"{self.name} needs sparsity, the number of non-zero entries")

    @abstractmethod
    def propose(self, problem: Problem, state: SupportState, reach: float) -> Vector:
        """An x whose strongest entries are the next support; a smaller `reach` stays nearer."""

    def default_iterations(self, problem: Problem) -> int:
        return 200

    def start(self, problem: Problem) -> SupportState:
        fit, scales = first_fit(problem)
        if problem.x0 is not None:
            fit = fit_at(problem.operator, problem.data, fit.x * self._strongest(fit.x, scales))
        tolerance = tolerance_for(problem.data, self.tolerance)
        return SupportState(fit, scales, fit.x != 0, tolerance * vectors.norm(problem.data))

    def step(self, problem: Problem, state: SupportState) -> SupportState:
        start, support = state.fit.x, state.support
        searching = state.setbacks < len(_REACHES)
        if searching:
            trial = self.propose(problem, state, _REACHES[state.setbacks])
            support = self._strongest(trial, state.scales)
            # Entries that stay keep their values, so an unchanged support can only improve.
            start = start * support + trial * (support & ~state.support)
        fit = refit(
            problem.operator,
            problem.data,
            start,
            support,
            state.scales,
            iterations=self.cg_iterations if searching else _SOLVE_ITERATIONS,
            gain=state.negligible / 64,
            share=0.02 if searching else 0.0,
        )
        changes, gradient_norm = vectors.together(
            reductions.count(support & ~state.support),
            reductions.norm(fit.dual * state.scales * support),
        )
        if changes and fit.residual_norm >= state.fit.residual_norm:
            return replace(state, setbacks=state.setbacks + 1, changes=0)
        gained = changes or fit.residual_norm < 0.99 * state.fit.residual_norm
        setbacks = 0 if gained else state.setbacks + 1
        settled = setbacks >= len(_REACHES) and gradient_norm <= state.negligible
        state = replace(state, fit=fit, support=support, gradient_norm=gradient_norm)
        return replace(state, setbacks=setbacks, changes=changes, settled=settled)

    def finished(self, problem: Problem, state: SupportState) -> Status | None:
        residual_norm = state.fit.residual_norm
        if residual_norm <= state.negligible < math.inf:
            return Status.CONVERGED
        if not state.settled:
            return Status.STALLED if state.setbacks > len(_REACHES) + _SOLVE_ROUNDS else None
        too_large = self.noise_norm is not None and residual_norm > self.noise_norm
        return Status.STALLED if too_large else Status.CONVERGED

    def metrics(self, state: SupportState) -> dict[str, float]:
        return {"residual_norm": state.fit.residual_norm, "support_changes": state.changes}

    def solution(self, problem: Problem, state: SupportState) -> Vector:
        return state.fit.x

    def _strongest(self, x: Vector, scales: Vector) -> Vector:
        return vectors.largest(strengths(x, scales), self.sparsity or 0)
