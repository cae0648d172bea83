"""What a method is: frozen settings, an explicit state, and start / step / finished."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

from l0dist.operators.base import Operator, Vector
from l0dist.solvers.result import Status

State = TypeVar("State")


@dataclass(frozen=True)
class Problem:
    """Ax ≈ b. The data are finite, shaped like A's output, and complex if A is."""

    operator: Operator
    data: Vector
    x0: Vector | None = None


class StoppingOption(NamedTuple):
    """An option that only decides where a run leaves its path, so that runs can share the start."""

    #: 1 if a larger value goes further, −1 if a smaller one does.
    sign: int
    #: Whether, for this value, a snapshot lies before any effect of the option.
    precedes: Callable[[Any, Any], bool] = lambda value, snapshot: True
    #: That snapshot's state as a run with another value would have it.
    adopt: Callable[[Any, Any], Any] = lambda value, state: state
    #: Leaving the path costs more than walking it, so its points are worth spreading over workers.
    divisible: bool = False


ITERATION_LIMIT = {"max_iterations": StoppingOption(1, lambda limit, at: at.iteration < limit)}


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
    #: Raised when only its answers improve. Stored ones are then redone, but a checkpoint goes on.
    refinement: ClassVar[int] = 0
    #: Whether `Problem.x0` is honoured; giving one to any other method is an error.
    takes_x0: ClassVar[bool] = False
    #: It seeks a sparse x, so an image must be expressed in a basis for it.
    needs_basis: ClassVar[bool] = True
    #: It shrinks with a prior, which may be the user's or span a series.
    takes_prior: ClassVar[bool] = False
    #: It fits a model of the measurements; if not, a scan needs no coil maps for it.
    needs_model: ClassVar[bool] = True
    #: The options that are taken from a scan when the user does not give them.
    needs: ClassVar[tuple[str, ...]] = ("noise_norm",)
    #: Options that are only caps, so the true value is no help to it.
    caps: ClassVar[tuple[str, ...]] = ()
    #: It admits one column an iteration, each at the cost of a least-squares solve.
    one_atom_a_step: ClassVar[bool] = False
    stopping_options: ClassVar[Mapping[str, StoppingOption]] = ITERATION_LIMIT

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
