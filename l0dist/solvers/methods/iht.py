"""Accelerated iterative hard thresholding."""

from dataclasses import dataclass

from l0dist.operators.base import Vector
from l0dist.solvers import reductions, vectors
from l0dist.solvers.method import Problem
from l0dist.solvers.methods.fixed_sparsity import FixedSparsity, SupportState
from l0dist.solvers.priors.thresholding import stepped

# The gradient left on a solved support is rounding error, whose curvature means nothing.
_LONGEST_STEP = 3.0


@dataclass(frozen=True, kw_only=True)
class IterativeHardThresholding(FixedSparsity):
    """min ‖Ax − b‖ with ‖x‖₀ ≤ `sparsity` (Blumensath 2012, the conjugate-gradient form).

    A gradient step, of the length that is best on the current support, is cut to its largest
    entries. Three conjugate-gradient steps on those entries are the acceleration.
    """

    name = "iht"
    cg_iterations = 3

    def default_iterations(self, problem: Problem) -> int:
        return 1000

    def propose(self, problem: Problem, state: SupportState, reach: float) -> Vector:
        descent = state.fit.dual * state.scales * state.scales * state.support
        image = problem.operator.forward(descent)
        slope, curvature = vectors.together(
            reductions.dot(descent, state.fit.dual), reductions.dot(image, image)
        )
        step = min(slope / curvature, _LONGEST_STEP) if curvature > 0 else 1.0
        return stepped(state.fit.x, state.fit.dual, state.scales, reach * step)
