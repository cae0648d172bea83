"""min ‖Av − b‖ over the active columns, perhaps with v ≥ 0, in three ways.

Columns are turned to face their walls, so the normal cone of the dual box is v ≥ 0. Each way
improves the coefficients that it is given, and a column whose coefficient ends at zero leaves.
"""

import math
from dataclasses import replace
from typing import Literal

import numpy as np

from l0dist.solvers.least_squares import cholesky
from l0dist.solvers.least_squares.active_columns import ActiveOperator
from l0dist.solvers.least_squares.active_set import ActiveSet, Set, without_columns
from l0dist.solvers.least_squares.conjugate_gradients import Fit, refit
from l0dist.solvers.method import Problem

InnerSolver = Literal["direct", "cg", "raar"]

_MOST_RAAR_STEPS = 5000


def improved(
    problem: Problem, active: Set, solver: InnerSolver, in_cone: bool, just_grown: bool
) -> tuple[Set, np.ndarray]:
    """The columns that stay, and their coefficients."""
    if solver == "raar":
        goal = _raar(problem, active, in_cone)
        if in_cone and not goal.all():
            return without_columns(active, goal == 0), goal[goal > 0]
        return active, goal
    while True:
        if solver == "cg":
            goal = _conjugate_gradients(problem, active)
        else:
            # Only the new column has a defect, and only the factor's last row meets it.
            rows = (active.factor[-1][-1:],) if just_grown else active.factor
            goal = active.coefficients + cholesky.solve(rows, active.defect)
        if not in_cone or not (goal < 0).any():
            return active, goal
        active, just_grown = _at_the_boundary(active, goal), False


def defect_allowed(active: ActiveSet) -> float:
    """How nearly orthogonal to the active columns a residual has to be."""
    return math.sqrt(active.rounding) * active.residual_norm + 4 * active.resolution


def _at_the_boundary(active: Set, goal: np.ndarray) -> Set:
    """Lawson and Hanson's step: go towards the goal until a coefficient reaches zero."""
    start = active.coefficients
    shares = np.divide(start, start - goal, out=np.full(goal.size, np.inf), where=goal < 0)
    share = shares.min()
    coefficients = np.maximum(start + share * (goal - start), 0)
    moved = replace(active, coefficients=coefficients, defect=(1 - share) * active.defect)
    return without_columns(moved, shares == share)


def _conjugate_gradients(problem: Problem, active: ActiveSet) -> np.ndarray:
    return refit(
        ActiveOperator(problem.operator, active.columns, active.correlations),
        problem.data,
        Fit(active.coefficients, active.defect, active.residual_norm),
        iterations=4 * active.defect.size + 20,
        gain=active.resolution,
        share=math.sqrt(active.rounding) / 4,
    ).x


def _raar(problem: Problem, active: ActiveSet, in_cone: bool) -> np.ndarray:
    """RAAR between the cone and {Av = b}, written in the cone's point v and the offset from it.

    For AAᴴ = cI this is Luke's iteration exactly. For any other A it is RAAR after A is padded,
    with columns held at zero, until AAᴴ = cI: so it minimises ‖Av − b‖ and never inverts AAᴴ.
    """
    columns = ActiveOperator(problem.operator, active.columns, active.correlations)
    point, curvature = active.coefficients, active.curvature
    defect = earlier = active.defect
    offset = np.zeros_like(point)
    goal = max(math.sqrt(active.rounding) * np.abs(defect).max() / 4, active.resolution)
    flattest = 1 / curvature
    for _ in range(_MOST_RAAR_STEPS):
        # The relaxation that critically damps the flattest direction met so far.
        share = min(flattest, 0.5)
        beta = 1 / (1 + 2 * math.sqrt(share * (1 - share)))
        offset = beta * (offset + (2 * defect - earlier) / curvature)
        move = np.maximum(offset, -point) if in_cone else offset
        response = columns.normal(move)
        point, earlier, defect = point + move, defect, defect - response
        if length := np.vdot(move, move).real:
            bend = np.vdot(move, response).real / (length * curvature)
            flattest = min(flattest, max(bend, 1e-12))
        pull = np.where(point > 0, defect, np.maximum(defect, 0)) if in_cone else defect
        if not np.abs(pull).max() > goal:
            break
    return point
