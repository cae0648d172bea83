"""Compressive sampling matching pursuit."""

import math
from dataclasses import dataclass

import numpy as np

from l0dist.operators.base import Vector
from l0dist.solvers import vectors
from l0dist.solvers.least_squares.conjugate_gradients import refit
from l0dist.solvers.method import Problem
from l0dist.solvers.methods.fixed_sparsity import FixedSparsity, SupportState


@dataclass(frozen=True, kw_only=True)
class CoSaMP(FixedSparsity):
    """min ‖Ax − b‖ with ‖x‖₀ ≤ `sparsity` (Needell and Tropp 2009).

    The 2·`sparsity` columns that best match the residual join the support, and the least-squares
    fit on them all is cut to its largest entries. Unlike the paper's, this one refits after the
    cut, and takes fewer candidates where the rows could not determine so many or after a failure.
    """

    name = "cosamp"

    def propose(self, problem: Problem, state: SupportState, reach: float) -> Vector:
        sparsity = self.sparsity or 0
        room = (problem.operator.measurement_count - sparsity) // 2
        # More candidates could not be fitted, so every other reach means fewer.
        wanted = math.ceil(min(2 * sparsity, max(room, 1)) * min(reach, reach**-3))
        if state.gradient_norm == math.inf:  # The first support has to be filled.
            wanted = max(wanted, sparsity)
        candidates = vectors.largest(np.abs(state.fit.dual) * state.scales, wanted)
        return refit(
            problem.operator,
            problem.data,
            state.fit,
            candidates | state.support,
            state.scales,
            iterations=self.cg_iterations,
            gain=state.negligible / 64,
            share=0.1,
        ).x
