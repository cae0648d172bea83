"""Primal-dual active sets with continuation."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from l0dist.errors import InputError
from l0dist.operators.base import Vector
from l0dist.solvers import reductions, vectors
from l0dist.solvers.least_squares.conjugate_gradients import (
    fit_at,
    least_squares,
    refit,
    tolerance_for,
)
from l0dist.solvers.method import ITERATION_LIMIT, Method, Problem, StoppingOption
from l0dist.solvers.methods.pdasc_path import Point, effort, has_knee
from l0dist.solvers.methods.pdasc_state import ActiveSet, PdascState, equations
from l0dist.solvers.priors.thresholding import first_fit, strengths
from l0dist.solvers.result import Status

# The chosen point's active set is revised at most this often, each time solved this closely.
_POLISH_STEPS = 8
_POLISH_SHARE = 5e-3
_POLISH_ITERATIONS = 200
# With so few rows the whole path is cheap, and says too little about the noise to be cut short.
_FEW_ROWS = 100


@dataclass(frozen=True, kw_only=True)
class Pdasc(Method[PdascState]):
    """min ½‖Ax − b‖² + λ‖x‖₀ down a path of λ (Jiao, Jin and Lu 2015, Algorithm 1).

    A step keeps the entries with |x + Aᴴ(b − Ax)| > √(2λ), for columns scaled to unit norm, and
    refits them by conjugate gradients. The path ends at ‖Ax − b‖ ≤ `noise_norm`, at λ = `weight`
    or at `sparsity` entries, whichever comes first. With none of these it ends at an exact fit,
    or else the point of least `pdasc_path.information` is chosen. That point is then polished.
    """

    name = "pdasc"
    caps = ("sparsity",)
    stopping_options = {
        "noise_norm": StoppingOption(
            -1,
            lambda norm, at: not at.state.ending and at.state.point.residual_norm > norm,
            lambda norm, state: replace(state, target=max(norm, state.exact)),
        ),
        "weight": StoppingOption(
            -1, lambda last, at: not at.state.ending and at.state.threshold**2 > 2.001 * last
        ),
        "sparsity": StoppingOption(
            1, lambda most, at: not at.state.ending and at.state.point.support_size < most
        ),
    } | ITERATION_LIMIT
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
        steps = (10 + 2 * (self.path_steps or effort(1).path_steps)) * self.inner_iterations
        return steps * (1 + self.restarts) + 2 * (_POLISH_STEPS + 2)

    def start(self, problem: Problem) -> PdascState:
        fit, scales = first_fit(problem)
        support = fit.x != 0
        top, size, data_norm = vectors.together(
            reductions.maximum(np.abs(fit.dual) * scales),
            reductions.count(support),
            reductions.norm(problem.data),
        )
        exact = data_norm * tolerance_for(problem.data, self.tolerance)
        target = max(self.noise_norm or 0.0, exact)
        point = Point(top, size, fit.residual_norm, 0.0)
        best = replace(point, x=fit.x)
        state = PdascState(fit, scales, support, data_norm, exact, target, point, best, top)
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
        active = state.next_active_set(problem, self.sparsity)
        level = max(state.effort_level, int(active.dropped > 2 + 0.02 * active.size))
        iterations = self.cg_iterations or effort(level).cg_iterations
        state = _solved(problem, state, active, iterations, effort(level).share)
        state = replace(state, effort_level=level, inner_steps=state.inner_steps + 1)
        repeat = active.is_changed and state.inner_steps < self.inner_iterations
        if repeat and not state.fits(state.point):
            return state
        point = replace(state.point, x=state.fit.x)
        best = point if self._is_best(problem, state) else state.best
        path = (*state.path, point if self.keep_path else state.point)
        return self._advance(problem, replace(state, path=path, best=best, inner_steps=0))

    def _is_best(self, problem: Problem, state: PdascState) -> bool:
        """The sparsest point that fits is best; failing that, the one of least criterion."""
        point, best = state.point, state.best
        if state.fits(best):
            return state.fits(point) and point.support_size < best.support_size
        if not state.fits(point):
            return point.criterion < best.criterion
        trivial = point.support_size >= equations(problem)
        return not (trivial and best.is_significant and self._chooses_by_criterion)

    def _advance(self, problem: Problem, state: PdascState) -> PdascState:
        """Lower λ, start again from a larger one, or leave the path."""
        rows, columns = problem.operator.measurement_count, problem.operator.shape[1]
        best, size, fits = state.best, state.point.support_size, state.fits(state.point)
        last = math.sqrt(2 * (self.weight or 0))
        crowded = self._is_free and size > rows * (0.5 if fits else 0.75) and 16 < rows < columns
        may_restart = crowded and state.restarts < self.restarts
        if self._chooses_by_criterion and best.is_significant and rows > _FEW_ROWS:
            passed = size > max(rows / 2, 1.3 * best.support_size)
            if (passed and has_knee(state.path, best, rows)) or (crowded and not may_restart):
                return _back_to_best(problem, state)
        if may_restart:
            return _restarted(state, kept=rows // 5)
        if fits:
            return _back_to_best(problem, state)
        if self.sparsity is not None and size >= self.sparsity:
            return replace(state, ending="sparsity", threshold=last)
        if self.weight is not None and state.threshold <= last:
            return replace(state, ending="weight", threshold=last)
        if size == columns or state.threshold <= state.exact / 4 / math.sqrt(columns):
            return replace(state, ending="end of path", threshold=last)
        ratio = 1e-15 ** (0.5 / (self.path_steps or effort(state.effort_level).path_steps))
        return replace(state, threshold=max(ratio * state.threshold, last))

    def _polish(self, problem: Problem, state: PdascState) -> PdascState:
        """Solve accurately on the chosen set, then revise it at fixed λ while that helps."""
        size = state.point.support_size
        active = ActiveSet(state.support, size, 0, 0, state.fit)
        if state.polish_steps or (self.sparsity is not None and size > self.sparsity):
            active = state.next_active_set(problem, self.sparsity)
        if state.polish_steps and (not active.is_changed or state.polish_steps > _POLISH_STEPS):
            return self._conclude(problem, state, settled=not active.is_changed)
        new = _solved(problem, state, active, _POLISH_ITERATIONS, _POLISH_SHARE)
        if state.polish_steps and not _improves(state, new):
            return self._conclude(problem, state, settled=False)
        threshold = state.threshold
        if size and state.ending in ("residual", "criterion") and self.weight is None:
            # The residual test can pass while an entry that stands clear of the noise is missing.
            rows, columns = problem.operator.measurement_count, problem.operator.shape[1]
            noise = max(new.fit.residual_norm, state.target)
            threshold = min(threshold, 1.2 * noise * math.sqrt(2 * math.log(columns + 1) / rows))
        return replace(new, threshold=threshold, polish_steps=state.polish_steps + 1)

    def _conclude(self, problem: Problem, state: PdascState, settled: bool) -> PdascState:
        if state.fits(state.point):
            return replace(state, status=Status.CONVERGED)
        free, best = self._is_free, state.best
        # No x fits, so the noise is stronger than was said, and the last point is mostly noise.
        if state.ending == "end of path" and free and (best.is_significant or state.fits(best)):
            return replace(_back_to_best(problem, state), polish_steps=0)
        reached = state.ending in ("criterion", "sparsity") or (settled and not free)
        if reached and self.noise_norm is None:
            return replace(state, status=Status.CONVERGED)
        # Only a least-squares solution on every column shows that no x could do better.
        if state.ending == "end of path":
            slope = vectors.norm(state.fit.dual * state.scales)
            hopeless = slope <= 1e-3 * state.fit.residual_norm
        else:
            hopeless = state.ending == "criterion"
        return replace(state, status=Status.INFEASIBLE if hopeless else Status.STALLED)

    @property
    def _is_free(self) -> bool:
        """Whether the residual alone decides where the path ends."""
        return self.weight is None and self.sparsity is None

    @property
    def _chooses_by_criterion(self) -> bool:
        return self._is_free and self.noise_norm is None


def _solved(
    problem: Problem, state: PdascState, active: ActiveSet, iterations: int, share: float
) -> PdascState:
    operator, data, support = problem.operator, problem.data, active.support
    if state.ending == "end of path":
        fit = least_squares(operator, data, support, state.fit.x, state.scales)
    else:
        limits = {"gain": state.exact / 64, "share": share}
        fit = refit(
            operator, data, active.start, support, state.scales, iterations=iterations, **limits
        )
        if state.ending:  # The verdict rests on a measured residual, not on CG's recurrence.
            fit = fit_at(operator, data, fit.x)
    return state.refitted(problem, fit, support, active.size)


def _restarted(state: PdascState, kept: int) -> PdascState:
    """Keep only the strongest entries: the others were fitting the errors of a few."""
    strength = strengths(state.fit.x, state.scales)
    threshold, _ = vectors.space_of(strength).kth_largest(strength, kept)
    restarts = state.restarts + 1
    return replace(state, threshold=threshold, restarts=restarts, effort_level=restarts + 1)


def _back_to_best(problem: Problem, state: PdascState) -> PdascState:
    fit, point = state.fit, replace(state.best, x=None)
    if point != state.point:
        fit = fit_at(problem.operator, problem.data, state.best.x)
    state = replace(state, fit=fit, support=fit.x != 0, point=point, best=point)
    ending = "residual" if state.fits(point) else "criterion"
    return replace(state, ending=ending, threshold=point.threshold)


def _improves(old: PdascState, new: PdascState) -> bool:
    if old.fits(old.point) and not new.fits(new.point):
        return False
    before, after = (
        each.point.residual_norm**2 + old.threshold**2 * each.point.support_size
        for each in (old, new)
    )
    return after < before
