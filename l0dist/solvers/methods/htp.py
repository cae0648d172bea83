"""Hard thresholding pursuit."""

from dataclasses import dataclass

from l0dist.operators.base import Vector
from l0dist.solvers.method import Problem
from l0dist.solvers.methods.fixed_sparsity import FixedSparsity, SupportState
from l0dist.solvers.priors.thresholding import stepped


@dataclass(frozen=True, kw_only=True)
class HardThresholdingPursuit(FixedSparsity):
    """min ‖Ax − b‖ with ‖x‖₀ ≤ `sparsity` (Foucart 2011).

    The support is the largest entries after a unit gradient step, and x is the least-squares fit
    on it. A support that does not lower the residual is refused, and other steps are tried.
    """

    name = "htp"

    def propose(self, problem: Problem, state: SupportState, reach: float) -> Vector:
        return stepped(state.fit.x, state.fit.dual, state.scales, reach)
