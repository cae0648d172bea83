"""Orthogonal matching pursuit."""

from dataclasses import dataclass
from typing import ClassVar

from l0dist.solvers.least_squares.active_set import ActiveSet
from l0dist.solvers.method import ITERATION_LIMIT, Problem, StoppingOption
from l0dist.solvers.methods.greedy import Greedy


@dataclass(frozen=True, kw_only=True)
class OrthogonalMatchingPursuit(Greedy[ActiveSet]):
    """A sparse x with Ax = b, greedily (Borwein and Luke 2011, Algorithm 1.4.8).

    Each step adds the column with the largest |aⱼᴴ(b − Ax)| / ‖aⱼ‖, and then minimises ‖Ax − b‖
    over the columns chosen so far.
    """

    name: ClassVar[str] = "omp"
    one_atom_a_step = True
    stopping_options = {
        "sparsity": StoppingOption(1, lambda most, at: at.state.entries < most),
        "noise_norm": StoppingOption(-1),
        "tolerance": StoppingOption(-1),
    } | ITERATION_LIMIT

    def start(self, problem: Problem) -> ActiveSet:
        return self._empty_set(problem)

    def step(self, problem: Problem, state: ActiveSet) -> ActiveSet:
        return self._take_in(problem, state, state.best_index, state.best_correlation, screen=True)
