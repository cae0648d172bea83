"""The baseline that every other method should beat."""

from dataclasses import dataclass
from typing import ClassVar

from l0dist.operators.base import Vector
from l0dist.solvers.method import Method, Problem
from l0dist.solvers.result import Status


@dataclass(frozen=True)
class ZeroFilledState:
    x: Vector


@dataclass(frozen=True, kw_only=True)
class ZeroFilled(Method[ZeroFilledState]):
    """x = Aᴴb, which for a Fourier mask takes every missing sample to be zero.

    It minimises nothing and has nothing to iterate, so it always counts as converged.
    """

    name: ClassVar[str] = "zero-filled"
    needs_basis = needs_model = False
    stopping_options: ClassVar = {}

    def default_iterations(self, problem: Problem) -> int:
        return 0

    def start(self, problem: Problem) -> ZeroFilledState:
        return ZeroFilledState(problem.operator.adjoint(problem.data))

    def step(self, problem: Problem, state: ZeroFilledState) -> ZeroFilledState:
        return state

    def finished(self, problem: Problem, state: ZeroFilledState) -> Status:
        return Status.CONVERGED

    def metrics(self, state: ZeroFilledState) -> dict[str, float]:
        return {}

    def solution(self, problem: Problem, state: ZeroFilledState) -> Vector:
        return state.x
