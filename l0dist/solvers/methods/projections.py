"""Iterations between a sparse set and B = {Ax = b}: what Hesse, Luke and Neumann's methods share.

An iterate z is held as its shadow P_B z and its offset z − P_B z. A step then needs only the
correction A⁺(Aq − b) of the new sparse point q, which shrinks with the residual: so one A and one
A⁺ are enough, and A⁺ may be inexact without limiting the final accuracy.
"""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, TypeVar

import numpy as np

from l0dist.errors import InputError
from l0dist.operators.base import Vector
from l0dist.solvers import reductions, vectors
from l0dist.solvers.least_squares.conjugate_gradients import (
    distinct_scales,
    fit_at,
    refit,
    rounding,
)
from l0dist.solvers.least_squares.pseudo_inverse import damping_for, pseudo_inverse
from l0dist.solvers.least_squares.unit_columns import if_uneven, rescaled
from l0dist.solvers.method import Method, Problem
from l0dist.solvers.result import Status

_POLISH_EVERY = 20


@dataclass(frozen=True, kw_only=True)
class Iterate:
    shadow: Vector
    offset: Vector
    #: The latest point of the sparse set, and its residual.
    sparse: Vector
    residual_norm: float
    #: From the sparse point to B.
    gap: float
    #: From the previous iterate to this one.
    change: float
    offset_norm: float
    data_norm: float
    #: ‖b‖ / ‖A⁺b‖, which turns a distance into a residual.
    gain: float
    rounding: float
    #: If not None, all the above are for A·diag(scales), whose columns have unit norm.
    scales: Vector | None = None
    #: See `damping_for`.
    damping: float | None = None
    #: The residual when it last fell markedly, and the steps since.
    best_residual: float
    idle: int = 0


State = TypeVar("State", bound=Iterate)


@dataclass(frozen=True, kw_only=True)
class Projections(Method[Iterate]):
    """Converged means that the sparse point fits b to `noise_norm`, or to `tolerance`·‖b‖."""

    takes_x0: ClassVar[bool] = True

    sparsity: int | None = None
    noise_norm: float | None = None
    tolerance: float | None = None

    def check(self, problem: Problem) -> None:
        if self.sparsity is None:
            raise InputError(f"{self.name} needs sparsity: the most non-zeros that x may have")

    def default_iterations(self, problem: Problem) -> int:
        return 5000

    def start(self, problem: Problem) -> Iterate:
        operator, data, x0, scales = problem.operator, problem.data, problem.x0, None
        # Sparsity is blind to the columns' norms, but a projection favours the long columns.
        if self.sparsity is not None and not operator.orthonormal_rows:
            scales = if_uneven(distinct_scales(operator, data))
            operator = rescaled(operator, scales)
        if x0 is not None and scales is not None:
            x0 = x0 / (scales + (scales == 0))
        damping = damping_for(operator, data)
        least_norm = pseudo_inverse(operator, data, damping)
        data_norm, size = vectors.together(reductions.norm(data), reductions.norm(least_norm))
        zero = vectors.zeros_like(least_norm)
        # Without x0, z starts at its own shadow A⁺b. So it does if b = 0, whose answer is 0.
        shadow, offset = least_norm, zero
        if x0 is not None and data_norm:
            offset = pseudo_inverse(operator, operator.forward(x0) - data, damping)
            shadow = x0 - offset
        return Iterate(
            shadow=shadow,
            offset=offset,
            sparse=zero,
            residual_norm=data_norm,
            gap=size,
            change=size,
            offset_norm=0.0,
            data_norm=data_norm,
            gain=data_norm / size if size else 1.0,
            rounding=rounding(data),
            scales=scales,
            damping=damping,
            best_residual=data_norm,
        )

    def finished(self, problem: Problem, state: Iterate) -> Status | None:
        if self._is_solved(state):
            return Status.CONVERGED
        # At rest beside a residual that is still there, or at rest to rounding error.
        rest = state.rounding**0.5 * state.residual_norm + state.rounding * state.data_norm
        if self.sparsity != 0 and state.change * state.gain > rest:
            # Reflections can wander for ever. On a small problem that is a cheap search.
            patience = max(100, 10**6 // problem.operator.shape[1])
            limited = self.max_iterations is not None or self.sparsity is None
            return None if limited or state.idle < patience else Status.STALLED
        apart = state.gap * state.gain > 0.01 * state.residual_norm
        return Status.STALLED if apart else Status.INFEASIBLE

    def metrics(self, state: Iterate) -> dict[str, float]:
        return {"residual_norm": state.residual_norm, "gap": state.gap, "change": state.change}

    def solution(self, problem: Problem, state: Iterate) -> Vector:
        x = state.sparse if self._returns_sparse(state) else state.shadow
        return x if state.scales is None else x * state.scales

    def residual_norm(self, state: Iterate) -> float | None:
        return state.residual_norm if self._returns_sparse(state) else None

    def details(self, problem: Problem, state: Iterate) -> dict[str, Any]:
        return {"gap": state.gap, "iterate_gap": state.offset_norm}

    def _returns_sparse(self, state: Iterate) -> bool:
        """Whether the answer is the sparse point, or else the shadow."""
        return True

    def _is_solved(self, state: Iterate) -> bool:
        allowed = max(self.noise_norm or 0, self._tolerance(state) * state.data_norm)
        return state.residual_norm <= allowed

    def _tolerance(self, state: Iterate) -> float:
        default = 1e-10 if state.rounding < 1e-10 else 1e-5
        return max(default if self.tolerance is None else self.tolerance, 8 * state.rounding)

    def _sparse_point(self, x: Vector) -> Vector:
        """The nearest point with `sparsity` non-zeros; ties go to the lowest index."""
        return x * vectors.largest(np.abs(x), self.sparsity or 0)

    def _polished(self, problem: Problem, before: Iterate, after: Iterate) -> Iterate:
        """When progress stops, see if the best fit on the shadow's largest entries is a solution.

        The iteration can circle one for ever: with noise the sets do not meet, and without it the
        offset of a reflection can outweigh the smallest entries of x.
        """
        noise = self.noise_norm or 0
        near = max(noise, 0.99 * before.residual_norm) < after.residual_norm < 2 * noise
        if not near and after.idle % _POLISH_EVERY != _POLISH_EVERY - 1:
            return after
        operator, data = rescaled(problem.operator, after.scales), problem.data
        support = vectors.largest(np.abs(after.shadow), self.sparsity or 0)
        fit = fit_at(operator, data, after.shadow * support)
        for _ in range(3):
            earlier = fit.residual_norm
            x = refit(operator, data, fit, support, iterations=8 if near else 50, share=0.01).x
            fit = fit_at(operator, data, x)
            if self._is_solved(trial := replace(after, sparse=x, residual_norm=fit.residual_norm)):
                return trial
            if fit.residual_norm > earlier / 100:
                break
        return after


def reflected(problem: Problem, state: State, sparse: Vector, beta: float) -> State:
    """z ← β(z + q − P_B z) + (1 − β)P_B z, for the sparse point q of z's reflection in B."""
    residual, correction = misfit(problem, state, sparse)
    shadow, offset = sparse - correction, state.offset + correction
    if beta != 1:
        shadow, offset = beta * shadow + (1 - beta) * state.shadow, beta * offset
    return arrived(state, shadow, offset, sparse, residual, correction)


def misfit(problem: Problem, state: Iterate, x: Vector) -> tuple[Vector, Vector]:
    """Ax − b and x − P_B x."""
    operator = rescaled(problem.operator, state.scales)
    residual = operator.forward(x) - problem.data
    return residual, pseudo_inverse(operator, residual, state.damping)


def arrived(
    state: State, shadow: Vector, offset: Vector, sparse: Vector, residual: Vector, gap: Vector
) -> State:
    """The next state, measured in one round trip."""
    change = (shadow - state.shadow) + (offset - state.offset)
    norms = vectors.together(*map(reductions.norm, (residual, gap, change, offset)))
    measured = dict(zip(("residual_norm", "gap", "change", "offset_norm"), norms, strict=True))
    if norms[0] < 0.99 * state.best_residual:
        measured |= {"best_residual": norms[0], "idle": 0}
    else:
        measured["idle"] = state.idle + 1
    return replace(state, shadow=shadow, offset=offset, sparse=sparse, **measured)
