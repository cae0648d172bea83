"""The method of alternating projections."""

from dataclasses import dataclass
from typing import ClassVar

from l0dist.solvers.method import Problem
from l0dist.solvers.methods.projections import Iterate, Projections, arrived, misfit


@dataclass(frozen=True, kw_only=True)
class AlternatingProjections(Projections):
    """An x with ‖x‖₀ ≤ `sparsity` and Ax = b, by x ← P_S P_B x (Hesse, Luke and Neumann, (1.4)).

    Near a solution it converges linearly. It can also come to rest at a sparse point that is only
    locally the nearest to {Ax = b}; that point is returned, as stalled.
    """

    name: ClassVar[str] = "alternating-projections"
    needs = ("sparsity", "noise_norm")

    def step(self, problem: Problem, state: Iterate) -> Iterate:
        sparse = self._sparse_point(state.shadow)
        residual, offset = misfit(problem, state, sparse)
        following = arrived(state, sparse - offset, offset, sparse, residual, offset)
        return self._polished(problem, state, following)
