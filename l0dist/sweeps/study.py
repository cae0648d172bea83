"""What a sweep needs of its subject, be it a scan, a problem or a generator of problems."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from l0dist.errors import InputError, unknown_name
from l0dist.solvers.driver import Hooks
from l0dist.solvers.registry import method_class
from l0dist.solvers.result import Status
from l0dist.store.sweeps import Record

#: Ends the key of a winner's rerun on all the data.
RERUN = "-rerun"
HELD_OUT = "held_out"
HIGHER_IS_BETTER = {
    HELD_OUT: False,
    "relative_error": False,
    "psnr": True,
    "ssim": True,
    "support_recovery": True,
}


@dataclass(frozen=True)
class Solved:
    image: Any
    status: Status
    iterations: int
    history: list[dict[str, float]]
    #: By the names of `HIGHER_IS_BETTER`.
    metrics: dict[str, float]
    #: For a generated problem, the numbers by which it is known.
    problem: list[float] | None = None
    notes: Sequence[str] = ()


class Study(ABC):
    """Sent to the workers once. `options` are a point's: its method's, and its `data_axes`."""

    default_method: str
    #: The options that change the data and not the method.
    data_axes: tuple[str, ...]
    score: str
    #: The names of the image's axes, for a scan.
    axes: tuple[str, ...] | None = None
    #: What points' images are compared with, if it is the same for all.
    reference: Any = None
    #: Points solve only a part of the data.
    partial: bool = False
    #: What the user should know of the subject. Doubts begin with "warning: ".
    notes: tuple[str, ...] = ()

    @abstractmethod
    def identity(self) -> str | None:
        """Equal only for the same data and reference; None if each point has its own data."""

    def revision(self, options: Mapping[str, Any]) -> int:
        """Of the algorithm that solves this point."""
        kind = method_class(options["method"])
        return kind.revision + kind.refinement

    def still_holds(self, options: Mapping[str, Any], record: Record) -> bool:
        """Whether a stored row is what this point would give today."""
        return record["revision"] == self.revision(options)

    def sharing(self, options: Mapping[str, Any]) -> Any:
        """Equal for points that can use one result of `prepare`."""
        return None

    def prepare(self, options: Mapping[str, Any]) -> Any:
        """Costly work that is done once, and sent to each worker that needs it."""
        return None

    @abstractmethod
    def solve(
        self,
        shared: Any,
        options: Mapping[str, Any],
        hold_out: bool,
        hooks: Callable[[int], Hooks],
    ) -> Solved:
        """Solve and score one point. `hooks` gives those of each block, by its number."""

    def solve_whole(
        self, options: Mapping[str, Any], client: Any, folder: str, hooks: Hooks
    ) -> Solved:
        """For a `partial` study, the solution from all the data, with `folder` to work in."""
        raise NotImplementedError

    def split(self, options: Mapping[str, Any]) -> tuple[dict[str, Any], str, dict[str, Any]]:
        """The data's options, the method, and the method's options."""
        rest = dict(options)
        data = {name: rest.pop(name) for name in self.data_axes if name in rest}
        return data, rest.pop("method"), rest


def choose_score(asked: str | None, with_reference: tuple[str, ...], has_reference: bool) -> str:
    """`with_reference` lists the scores that a reference allows, the default first."""
    if asked is None:
        return with_reference[0] if has_reference else HELD_OUT
    if asked not in (HELD_OUT, *with_reference):
        raise unknown_name("score", asked, (HELD_OUT, *with_reference))
    if asked != HELD_OUT and not has_reference:
        raise InputError(f"the score {asked} needs a reference")
    return asked
