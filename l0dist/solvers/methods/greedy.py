"""What OMP and dual descent have in common: options, stopping, and taking in a column."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from l0dist.errors import InputError
from l0dist.operators.base import Vector
from l0dist.solvers import reductions, vectors
from l0dist.solvers.least_squares.active_columns import no_columns
from l0dist.solvers.least_squares.active_set import ActiveSet, Set, measured, with_column
from l0dist.solvers.least_squares.cone import InnerSolver, defect_allowed, improved
from l0dist.solvers.least_squares.conjugate_gradients import (
    column_scales,
    rounding,
    spectral_norm,
    tolerance_for,
)
from l0dist.solvers.method import Method, Problem
from l0dist.solvers.methods import line_search
from l0dist.solvers.result import Status

_LARGEST_FACTOR_BYTES = 4e9


@dataclass(frozen=True, kw_only=True)
class Greedy(Method[Set]):
    """Stops when ‖Ax − b‖ ≤ `noise_norm` or `tolerance`·‖b‖, or x has `sparsity` entries."""

    sparsity: int | None = None
    noise_norm: float | None = None
    tolerance: float | None = None
    least_squares: InnerSolver = "direct"

    def splits(self) -> bool:
        """Whether the real and imaginary parts of an entry are separate columns."""
        return False

    def check(self, problem: Problem) -> None:
        if self.least_squares != "direct" or self.sparsity is None:
            return
        size = min(self.sparsity, self._most_columns(problem), self.iteration_limit(problem))
        if 4 * size**2 > _LARGEST_FACTOR_BYTES:
            raise InputError(
                f"a Cholesky factor for {size} columns takes {4e-9 * size**2:.0f} GB or more: "
                "choose least_squares='cg', or a method such as pdasc"
            )

    def default_iterations(self, problem: Problem) -> int:
        return 2 * self._most_columns(problem)

    def finished(self, problem: Problem, state: Set) -> Status | None:
        tolerance = max(tolerance_for(problem.data, self.tolerance), 8 * state.rounding)
        if state.residual_norm <= max(self.noise_norm or 0, tolerance * state.data_norm):
            return Status.CONVERGED
        floor = state.floor
        exhausted = abs(state.best_correlation) <= floor
        if state.entries >= self._most_entries(problem) and (exhausted or not state.columns.split):
            return Status.STALLED if self.noise_norm is not None else Status.CONVERGED
        if exhausted and floor <= state.rounding ** (1 / 3) * state.residual_norm:
            return Status.INFEASIBLE
        return Status.STALLED if exhausted or state.stuck else None

    def metrics(self, state: Set) -> dict[str, float]:
        return {"residual_norm": state.residual_norm, "active": state.coefficients.size}

    def solution(self, problem: Problem, state: Set) -> Vector:
        # A column that later ones made needless is left with a rounding error for a coefficient.
        needed = np.abs(state.coefficients) > 4 * state.resolution
        return state.columns.spread(state.coefficients * needed, state.correlations)

    def residual_norm(self, state: Set) -> float | None:
        unchanged = (np.abs(state.coefficients) > 4 * state.resolution).all()
        return state.residual_norm if unchanged else None

    def details(self, problem: Problem, state: Set) -> dict[str, Any]:
        return {"columns": state.columns.indices.tolist()}

    def _empty_set(self, problem: Problem) -> ActiveSet:
        operator, data = problem.operator, problem.data
        scales, dual = column_scales(operator, data), operator.adjoint(data)
        columns = no_columns(operator, dual, self.splits(), self.least_squares == "direct")
        curvature = 0.0
        if self.least_squares == "raar" and isinstance(scales, float):
            curvature = (scales * spectral_norm(operator, dual)) ** 2
        elif self.least_squares == "raar":
            curvature = spectral_norm(operator, dual, scales) ** 2
        correlations = dual * scales
        data_norm, best = vectors.together(
            reductions.norm(data), line_search.steepest(correlations, columns.split)
        )
        nothing = np.zeros(0, float if columns.real_coefficients else complex)
        return ActiveSet(
            columns=columns,
            coefficients=nothing,
            defect=nothing,
            scales=scales,
            correlations=correlations,
            best_index=best.column,
            best_correlation=0.0 if self.sparsity == 0 else best.slope,
            residual_norm=data_norm,
            data_norm=data_norm,
            rounding=rounding(data),
            curvature=curvature,
        )

    def _take_in(
        self,
        problem: Problem,
        state: Set,
        index: int,
        correlation: complex,
        *,
        scale: float | None = None,
        in_cone: bool = False,
        screen: bool = False,
    ) -> Set:
        """Add a column and fit again, refining for as long as that is needed and helps."""
        active = with_column(
            problem, state, index, correlation, scale, self.least_squares == "direct"
        )
        if active is None:
            return replace(state, stuck=True)
        if self.least_squares == "raar":
            columns = active.columns.with_gram(problem.operator, active.correlations)
            active = replace(active, columns=columns)
        before = math.inf
        for attempt in range(4):
            active, fit = improved(problem, active, self.least_squares, in_cone, attempt == 0)
            active = measured(problem, active, fit, self._most_entries(problem), screen)
            defect = active.worst_defect
            if not defect_allowed(active) < defect < before / 2:
                break
            before = defect
        # Every step lowers the residual; one that raises it has met the limit of the precision.
        if active.residual_norm > state.residual_norm + 16 * state.resolution:
            return replace(state, stuck=True)
        return active

    def _most_entries(self, problem: Problem) -> float:
        return math.inf if self.sparsity is None else min(self.sparsity, problem.operator.shape[1])

    def _most_columns(self, problem: Problem) -> int:
        operator = problem.operator
        return min(operator.shape[1], operator.measurement_count * (1 + operator.real_input))
