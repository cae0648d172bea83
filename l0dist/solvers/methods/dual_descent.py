"""Borwein and Luke's dynamically rescaled descent with exact line search."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, Literal

import numpy as np

from l0dist.operators.base import Vector
from l0dist.solvers import vectors
from l0dist.solvers.least_squares.active_set import ActiveSet
from l0dist.solvers.method import Problem
from l0dist.solvers.methods import line_search
from l0dist.solvers.methods.greedy import Greedy


@dataclass(frozen=True, kw_only=True)
class Descent(ActiveSet):
    """The active columns are those whose walls y touches, and the residual is the direction."""

    #: Aᴴy over the column norms. y itself is never needed.
    position: Vector
    #: Lⱼ / ‖aⱼ‖ for the active columns; for all others it is 1.
    weights: np.ndarray
    #: Re⟨b, y⟩.
    dual_value: float = 0.0
    step_length: float = 0.0
    rescaling: float = 1.0


@dataclass(frozen=True, kw_only=True)
class DualDescent(Greedy[Descent]):
    """The sparsest x with Ax = b (Borwein and Luke 2011, Algorithm 1.3.4).

    It maximises ⟨b, y⟩ over the box |aⱼᵀy| ≤ Lⱼ, the dual of min Σ Lⱼ|xⱼ| with Ax = b, from y = 0
    and Lⱼ = ‖aⱼ‖. x is the best fit to b in the box's normal cone at y, and y moves along b − Ax
    to the next wall. Before each move, y and the active Lⱼ are multiplied by a γ that depends on
    `rescaling`:

    - greedy: γ = 0, which is orthogonal matching pursuit.
    - dynamic: γ = 0 if an active entry has changed its sign; else γ = 1, or less if that is needed
      to meet the same wall as from the origin.
    - recourse: γ = 1, and a column leaves rather than change its sign. This ends at the minimum
      of Σ ‖aⱼ‖·|xⱼ|.

    Signs need real numbers, so the last two treat real and imaginary parts as separate columns.
    """

    name: ClassVar[str] = "dual-descent"
    one_atom_a_step = True

    rescaling: Literal["greedy", "dynamic", "recourse"] = "dynamic"

    def splits(self) -> bool:
        return self.rescaling != "greedy"

    def default_iterations(self, problem: Problem) -> int:
        return super().default_iterations(problem) * (10 if self.rescaling == "recourse" else 1)

    def start(self, problem: Problem) -> Descent:
        empty = self._empty_set(problem)
        origin = vectors.zeros_like(empty.correlations)
        return Descent(**vars(empty), position=origin, weights=np.zeros(0))

    def step(self, problem: Problem, state: Descent) -> Descent:
        # With all entries chosen, only their missing parts remain, and nothing may leave.
        committed = self.rescaling == "greedy" or state.entries >= self._most_entries(problem)
        in_cone = self.rescaling == "recourse" and not committed
        wall = line_search.Wall(
            1 / abs(state.best_correlation), state.best_index, state.best_correlation
        )
        rescaled = None
        if in_cone:
            wall = _first_wall(state, state.floor)
        elif not committed and (state.coefficients[state.weights > 0] > 0).all():
            # Only the steepest walls compete, since γ will be chosen to keep the others back.
            wall = _first_wall(state, math.nextafter(abs(wall.slope), 0))
            rescaled = _dynamic_rescaling(state, wall)
        fitted = self._take_in(
            problem, state, wall.column, wall.slope, scale=wall.scale, in_cone=in_cone
        )
        if fitted.stuck or _same_columns(fitted, state):
            return replace(state, stuck=True)
        gamma, step = rescaled() if rescaled else (float(in_cone), wall.step)
        position = state.position
        if not committed:
            position = vectors.apply(_moved, position, gamma, state.correlations, step)
        size = fitted.coefficients.size
        return replace(
            fitted,
            position=position,
            weights=np.ones(size) if in_cone else np.append(gamma * state.weights, 1.0),
            # The residual is orthogonal to Ax, so ⟨b, b − Ax⟩ is its squared norm.
            dual_value=gamma * state.dual_value + step * state.residual_norm**2,
            step_length=step,
            rescaling=gamma,
        )

    def metrics(self, state: Descent) -> dict[str, float]:
        return super().metrics(state) | {"step": state.step_length, "gamma": state.rescaling}

    def details(self, problem: Problem, state: Descent) -> dict[str, Any]:
        weights = state.weights / np.abs(state.columns.factors)
        return super().details(problem, state) | {
            "weights": weights.tolist(),
            "dual_value": state.dual_value,
        }


def _first_wall(state: Descent, floor: float) -> line_search.Wall:
    search = line_search.first_wall(state.correlations, state.position, state.scales, floor)
    return vectors.together(search)[0]


def _dynamic_rescaling(
    state: Descent, steepest: line_search.Wall
) -> Callable[[], tuple[float, float]]:
    """What gives a γ that keeps the line search on the steepest wall, and the step to that wall.

    The fit depends on neither, so the search for γ shares a round trip with it.
    """
    top = abs(steepest.slope)
    lead = 1 - steepest.step * top
    search = partial(
        line_search.rescaling_limit, state.correlations, state.position, top, lead, state.floor
    )
    found = vectors.later(state.position, search)

    def rescaled() -> tuple[float, float]:
        limit = found()
        gamma = 1.0 if limit > 1.001 else limit / 2  # At the limit itself two walls would tie.
        return gamma, (1 - gamma * lead) / top

    return rescaled


def _moved(position: np.ndarray, gamma: float, slopes: np.ndarray, step: float) -> np.ndarray:
    moved = slopes * step
    moved += position if gamma == 1 else gamma * position
    return moved


def _same_columns(after: ActiveSet, before: ActiveSet) -> bool:
    """The new column left again at once, so the next step would repeat this one."""
    return np.array_equal(after.columns.indices, before.columns.indices) and np.array_equal(
        after.columns.factors, before.columns.factors
    )
