"""What a method is: frozen settings, an explicit state, and start / step / finished."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, TypeVar

from l0dist.operators.base import Operator, Vector
from l0dist.solvers.result import Status

State = TypeVar("State")


@dataclass(frozen=True)
class Problem:
    """Ax ≈ b. The data are finite, shaped like A's output, and complex if A is."""

    operator: Operator
    data: Vector
    x0: Vector | None = None


@dataclass(frozen=True, kw_only=True)
class Method(ABC, Generic[State]):
    """A method's fields are its options; `options.build` checks them against their annotations.

    Its state is a frozen dataclass of vectors, small NumPy arrays, numbers, strings, None, and
    tuples or frozen dataclasses of those. It holds all that `step` needs and is never changed in
    place, so a run resumes exactly from any state.
    """

    name: ClassVar[str]
    #: Raised when its state or its steps change, so that older unfinished work is not continued.
    revision: ClassVar[int] = 1
    #: Whether `Problem.x0` is honoured; giving one to any other method is an error.
    takes_x0: ClassVar[bool] = False

    max_iterations: int | None = None

    def check(self, problem: Problem) -> None:
        """Raise InputError, before any long work, if these settings do not suit the problem."""

    @abstractmethod
    def default_iterations(self, problem: Problem) -> int:
        """The limit when `max_iterations` is not given."""

    @abstractmethod
    def start(self, problem: Problem) -> State: ...

    @abstractmethod
    def step(self, problem: Problem, state: State) -> State: ...

    @abstractmethod
    def finished(self, problem: Problem, state: State) -> Status | None:
        """Why to stop, or None to go on. It reads the state's scalars and computes nothing."""

    @abstractmethod
    def metrics(self, state: State) -> dict[str, float]:
        """A row of the history, from the state's scalars. NaN or Inf in it stops the run."""

    @abstractmethod
    def solution(self, problem: Problem, state: State) -> Vector:
        """The x that this state stands for."""

    def residual_norm(self, state: State) -> float | None:
        """‖Ax − b‖ for `solution`, if the state knows it; otherwise the driver computes it."""
        return None

    def details(self, problem: Problem, state: State) -> dict[str, Any]:
        return {}

    def iteration_limit(self, problem: Problem) -> int:
        if self.max_iterations is None:
            return self.default_iterations(problem)
        return self.max_iterations
