"""Primal-dual active sets with continuation."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from l0dist.errors import InputError
from l0dist.operators.base import Vector
from l0dist.solvers import reductions, vectors
from l0dist.solvers.least_squares import Fit, default_tolerance, fit_at, refit
from l0dist.solvers.method import Method, Problem
from l0dist.solvers.pdasc_path import Point, effort, has_knee, information
from l0dist.solvers.result import Status
from l0dist.solvers.thresholding import first_fit, stepped, strengths

# The chosen point's active set is revised at most this often, each time solved this closely.
_POLISH_STEPS = 8
_POLISH_SHARE = 5e-3
_POLISH_ITERATIONS = 200


@dataclass(frozen=True)
class PdascState:
    fit: Fit
    scales: Vector
    support: Vector
    data_norm: float
    #: Describes `fit`.
    point: Point
    #: The point to fall back on, with its x.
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


@dataclass(frozen=True, kw_only=True)
class Pdasc(Method[PdascState]):
    """min ½‖Ax − b‖² + λ‖x‖₀ down a path of λ (Jiao, Jin and Lu 2015, Algorithm 1).

    A step keeps the entries with |x + Aᴴ(b − Ax)| > √(2λ), for columns scaled to unit norm, and
    refits them by conjugate gradients. The path ends at ‖Ax − b‖ ≤ `noise_norm`, at λ = `weight`
    or at `sparsity` entries, whichever comes first. With none of these it ends at an exact fit,
    or else the point of least `pdasc_path.information` is chosen. That point is then polished.
    """

    name = "pdasc"
    takes_x0 = True

    noise_norm: float | None = None
    weight: float | None = None
    sparsity: int | None = None
    #: A residual below this share of ‖b‖ is an exact fit.
    tolerance: float | None = None
    #: The paper's N and J_max, and a cap on CG. What is left out adapts to the problem.
    path_steps: int | None = None
    inner_iterations: int = 1
    cg_iterations: int | None = None
    #: How often a path that has used up half the rows goes back to a larger λ.
    restarts: int = 3
    #: Whether each row of details["path"] has its x.
    keep_path: bool = False

    def __post_init__(self) -> None:
        for name in ("path_steps", "inner_iterations", "cg_iterations"):
            if getattr(self, name) == 0:
                raise InputError(f"{name} must be at least 1")

    def default_iterations(self, problem: Problem) -> int:
        # Double precision has room for twice the paper's range of λ.
        steps = 2 * (self.path_steps or effort(1).path_steps) * self.inner_iterations
        return steps * (1 + self.restarts) + _POLISH_STEPS + 2

    def start(self, problem: Problem) -> PdascState:
        fit, scales = first_fit(problem)
        support = fit.x != 0
        top, size, data_norm = vectors.together(
            reductions.maximum(np.abs(fit.dual) * scales),
            reductions.count(support),
            reductions.norm(problem.data),
        )
        point = Point(top, size, fit.residual_norm, 0.0)
        state = PdascState(fit, scales, support, data_norm, point, replace(point, x=fit.x), top)
        if not math.isfinite(top + data_norm):
            return replace(state, status=Status.NON_FINITE)
        return self._advance(problem, state)

    def step(self, problem: Problem, state: PdascState) -> PdascState:
        return self._polish(problem, state) if state.ending else self._descend(problem, state)

    def finished(self, problem: Problem, state: PdascState) -> Status | None:
        return Status(state.status) if state.status else None

    def metrics(self, state: PdascState) -> dict[str, float]:
        return state.point.row()

    def solution(self, problem: Problem, state: PdascState) -> Vector:
        return state.fit.x

    def residual_norm(self, state: PdascState) -> float | None:
        return state.fit.residual_norm if state.polish_steps else None

    def details(self, problem: Problem, state: PdascState) -> dict[str, Any]:
        path = [each.row() | ({"x": each.x} if self.keep_path else {}) for each in state.path]
        chosen = {"stopped_by": state.ending, "restarts": state.restarts, "path": path}
        return state.point.row() | chosen

    def _descend(self, problem: Problem, state: PdascState) -> PdascState:
        """One active set on the path."""
        trial, support, size, added, dropped = self._active_set(state)
        level = max(state.effort_level, int(dropped > 2 + 0.02 * size))
        plan = effort(level)
        # New entries start from their own best values, unless columns have proved to interfere.
        start = (state.fit.x if level else trial) * support
        del trial
        iterations = self.cg_iterations or plan.cg_iterations
        state = self._refitted(problem, state, start, support, size, iterations, plan.share)
        state = replace(state, effort_level=level, inner_steps=state.inner_steps + 1)
        fits = self._fits(problem, state.point, state)
        if (added or dropped) and state.inner_steps < self.inner_iterations and not fits:
            return state
        point = replace(state.point, x=state.fit.x)
        if self._fits(problem, state.best, state):
            better = fits and size < state.best.support_size
        else:
            better = fits or point.criterion < state.best.criterion
        path = (*state.path, point if self.keep_path else state.point)
        state = replace(state, path=path, best=point if better else state.best, inner_steps=0)
        return self._advance(problem, state)

    def _advance(self, problem: Problem, state: PdascState) -> PdascState:
        """Lower λ, start again from a larger one, or leave the path."""
        point, best = state.point, state.best
        rows, columns = problem.operator.measurement_count, problem.operator.shape[1]
        size, fits = point.support_size, self._fits(problem, point, state)
        last = math.sqrt(2 * (self.weight or 0))
        bounded = self.weight is not None or self.sparsity is not None
        crowded = size > rows * (0.5 if fits else 0.75) and 16 < rows < columns and not bounded
        may_restart = crowded and state.restarts < self.restarts
        if self.noise_norm is None and not bounded and best.is_significant and not fits:
            passed = size > max(rows / 2, 1.3 * best.support_size)
            if (passed and has_knee(state.path, best, rows)) or (crowded and not may_restart):
                return self._leave(problem, state, "criterion", best)
        if may_restart:
            return self._restart(state, rows // 5)
        if fits:
            return self._leave(problem, state, "residual", best)
        if self.sparsity is not None and size >= self.sparsity:
            return replace(state, ending="sparsity", threshold=last)
        if self.weight is not None and state.threshold <= last:
            return replace(state, ending="weight", threshold=last)
        if size == columns or state.threshold <= self._exact(problem, state) / 4 / columns**0.5:
            if self._fits(problem, best, state):
                return self._leave(problem, state, "residual", best)
            if best.is_significant and not bounded:
                return self._leave(problem, state, "criterion", best)
            return replace(state, ending="end of path", threshold=0.0)
        ratio = 1e-15 ** (0.5 / (self.path_steps or effort(state.effort_level).path_steps))
        return replace(state, threshold=max(ratio * state.threshold, last))

    def _restart(self, state: PdascState, kept: int) -> PdascState:
        """Keep only the strongest entries: the others were fitting the errors of a few."""
        strength = strengths(state.fit.x, state.scales)
        threshold, _ = vectors.space_of(strength).kth_largest(strength, kept)
        restarts = state.restarts + 1
        return replace(state, threshold=threshold, restarts=restarts, effort_level=restarts + 1)

    def _leave(self, problem: Problem, state: PdascState, ending: str, best: Point) -> PdascState:
        fit = state.fit
        if best.residual_norm != fit.residual_norm:
            fit = fit_at(problem.operator, problem.data, best.x)
        point = replace(best, x=None)
        state = replace(state, fit=fit, support=fit.x != 0, point=point, best=point)
        return replace(state, ending=ending, threshold=best.threshold)

    def _polish(self, problem: Problem, state: PdascState) -> PdascState:
        """Solve accurately on the chosen set, then revise it at fixed λ while that helps."""
        start: Fit | Vector = state.fit
        support, size = state.support, state.point.support_size
        if state.polish_steps:
            _, support, size, added, dropped = self._active_set(state)
            if not (added or dropped) or state.polish_steps > _POLISH_STEPS:
                return self._conclude(problem, state, settled=not (added or dropped))
            start = state.fit.x * support
        elif self.sparsity is not None and size > self.sparsity:  # Only x0 can be so full.
            _, support, size, _, _ = self._active_set(state)
            start = state.fit.x * support
        new = self._refitted(
            problem, state, start, support, size, _POLISH_ITERATIONS, _POLISH_SHARE
        )
        if state.polish_steps and not self._improves(problem, state, new):
            return self._conclude(problem, state, settled=False)
        threshold = state.threshold
        if state.ending in ("residual", "criterion") and self.weight is None:
            # The residual test can pass while an entry that stands clear of the noise is missing.
            noise = max(new.fit.residual_norm, self._target(problem, state))
            rows, columns = problem.operator.measurement_count, problem.operator.shape[1]
            threshold = min(threshold, 1.2 * noise * math.sqrt(2 * math.log(columns + 1) / rows))
        return replace(new, threshold=threshold, polish_steps=state.polish_steps + 1)

    def _improves(self, problem: Problem, old: PdascState, new: PdascState) -> bool:
        target = self._target(problem, old)
        if old.fit.residual_norm <= target < new.fit.residual_norm:
            return False
        before, after = (
            each.fit.residual_norm**2 + old.threshold**2 * each.point.support_size
            for each in (old, new)
        )
        return not after >= before  # NaN goes on to the driver, which reports it.

    def _conclude(self, problem: Problem, state: PdascState, settled: bool) -> PdascState:
        residual = state.fit.residual_norm
        asked = {"criterion": True, "sparsity": True, "weight": settled}.get(str(state.ending))
        if self.weight == 0 or self.sparsity is not None:
            asked = asked or settled
        if residual <= self._target(problem, state) or (asked and self.noise_norm is None):
            return replace(state, status=Status.CONVERGED)
        # Only a least-squares solution on every column shows that no x could do better.
        stationary = vectors.norm(state.fit.dual * state.scales) <= 0.01 * residual
        exhausted = state.ending == "criterion" or (state.ending == "end of path" and stationary)
        return replace(state, status=Status.INFEASIBLE if exhausted else Status.STALLED)

    def _active_set(self, state: PdascState) -> tuple[Vector, Vector, int, int, int]:
        """x + d, the entries where it is large, and how many there are, enter and leave."""
        reach = 1.0 if state.ending else effort(state.effort_level).reach
        trial = stepped(state.fit.x, state.fit.dual, state.scales, reach)
        support = np.abs(trial) > state.scales * state.threshold
        size, kept = vectors.together(*map(reductions.count, (support, support & state.support)))
        if self.sparsity is not None and size > self.sparsity:
            support = vectors.largest(strengths(trial, state.scales), self.sparsity)
            size, kept = self.sparsity, vectors.count(support & state.support)
        return trial, support, size, size - kept, state.point.support_size - kept

    def _refitted(
        self,
        problem: Problem,
        state: PdascState,
        start: Fit | Vector,
        support: Vector,
        size: int,
        iterations: int,
        share: float,
    ) -> PdascState:
        operator, data, scales = problem.operator, problem.data, state.scales
        gain = self._exact(problem, state) / 64
        fit = refit(
            operator, data, start, support, scales, iterations=iterations, gain=gain, share=share
        )
        if state.ending:  # The verdict rests on a measured residual, not on CG's recurrence.
            fit = fit_at(operator, data, fit.x)
        criterion = information(problem, size, fit.residual_norm / (state.data_norm or 1))
        point = Point(state.threshold, size, fit.residual_norm, criterion)
        return replace(state, fit=fit, support=support, point=point)

    def _fits(self, problem: Problem, point: Point, state: PdascState) -> bool:
        return point.residual_norm <= self._target(problem, state)

    def _target(self, problem: Problem, state: PdascState) -> float:
        return max(self.noise_norm or 0.0, self._exact(problem, state))

    def _exact(self, problem: Problem, state: PdascState) -> float:
        tolerance = default_tolerance(problem.data) if self.tolerance is None else self.tolerance
        return tolerance * state.data_norm
