"""Relaxed averaged alternating reflections."""

from dataclasses import dataclass
from typing import ClassVar

from l0dist.errors import InputError
from l0dist.solvers.method import Problem
from l0dist.solvers.methods.projections import Iterate, Projections, reflected


@dataclass(frozen=True, kw_only=True)
class Raar(Projections):
    """An x with ‖x‖₀ ≤ `sparsity` and Ax = b (Hesse, Luke and Neumann, (1.8)).

    z ← (β/2)(R_S R_B z + z) + (1 − β)P_B z. β = 1 is Douglas–Rachford; below 1, z stays bounded
    even if the sets do not meet. The answer is the point in the sparse set.
    """

    name: ClassVar[str] = "raar"
    needs = ("sparsity", "noise_norm")

    beta: float = 0.8

    def __post_init__(self) -> None:
        if not 0 < self.beta <= 1:
            raise InputError(f"beta must be above 0 and at most 1, not {self.beta}")

    def step(self, problem: Problem, state: Iterate) -> Iterate:
        sparse = self._sparse_point(state.shadow - state.offset)
        return self._polished(problem, state, reflected(problem, state, sparse, self.beta))
