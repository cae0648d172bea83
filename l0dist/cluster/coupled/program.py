"""Deferred work on vectors, and its division into stages.

A stage is all that can be done slab by slab, with no waiting for another slab. A new one begins
only where a step looks through a `Window` at something that has still to be computed.
"""

import itertools
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from l0dist.cluster.coupled.slabs import Layout, Piece

_numbers = itertools.count()


class Slab(NamedTuple):
    """An argument that stands for the same-numbered slab of a vector."""

    vector: int


class Window(NamedTuple):
    """An argument that stands for rows `spans[slab]` of a vector, wherever they are kept."""

    vector: int
    layout: Layout
    axis: int
    spans: list[tuple[int, int]]
    period: int

    def pieces(self, slab: int) -> list[Piece]:
        return self.layout.pieces(self.axis, *self.spans[slab], self.period)

    def share(self) -> float:
        """The size of all the slabs' views together, as a multiple of the vector's."""
        return sum(stop - start for start, stop in self.spans) / self.layout.shape[self.axis]

    def sources(self, slabs: list[int]) -> dict[int, float]:
        """The share of the whole vector that these slabs' views take from each of its slabs."""
        layout = self.layout
        if self.axis != layout.axis:
            share = self._replace(spans=[self.spans[slab] for slab in slabs]).share()
            return {n: share * (b - a) / layout.length for n, (a, b) in enumerate(layout.spans)}
        shares: dict[int, float] = defaultdict(float)
        for source, region in itertools.chain(*map(self.pieces, slabs)):
            shares[source] += (region[-1].stop - region[-1].start) / layout.length
        return shares


class Step(NamedTuple):
    """Each slab of `vector` is `function(layout, slab, *arguments)`."""

    vector: int
    layout: Layout
    function: Callable[..., Any]
    arguments: tuple[Any, ...]

    def reads(self, kind: type | tuple[type, ...] = (Slab, Window)) -> list[int]:
        return [each.vector for each in self.arguments if isinstance(each, kind)]  # type: ignore


@dataclass(eq=False)
class Node:
    """A vector's recipe: a step, an array to be loaded, or neither once the workers hold it."""

    layout: Layout
    step: Step | None = None
    inputs: tuple["Node", ...] = ()
    source: Any = None
    nbytes: int = 0
    number: int = field(default_factory=_numbers.__next__)

    def source_slabs(self) -> list[Any]:
        return [self.source[self.layout.region(slab)] for slab in range(self.layout.count)]

    def forget_recipe(self) -> None:
        self.step, self.inputs, self.source = None, (), None


@dataclass
class Stage:
    steps: list[Step] = field(default_factory=list)
    #: Vectors from before this stage that it, or anything after it, needs.
    inputs: set[int] = field(default_factory=set)
    #: Vectors whose slabs outlive this stage.
    keep: set[int] = field(default_factory=set)
    #: Steps whose small results go back to the driver.
    report: set[int] = field(default_factory=set)


def ancestry(roots: Iterable[Node]) -> list[Node]:
    """These nodes and all that they are computed from, inputs first."""
    found: dict[int, Node] = {}
    waiting = list(roots)
    while waiting:
        node = waiting.pop()
        if node.number not in found:
            found[node.number] = node
            waiting.extend(node.inputs)
    return [found[number] for number in sorted(found)]


def schedule(steps: list[Step], wanted: Collection[int], report: set[int]) -> list[Stage]:
    """Stages that run the steps and leave on the workers only the `wanted` vectors."""
    depth: dict[int, int] = {}
    for step in steps:
        after = [depth.get(vector, 0) for vector in step.reads(Slab)]
        after += [depth.get(vector, -1) + 1 for vector in step.reads(Window)]
        depth[step.vector] = max(after, default=0)
    stages = [Stage() for _ in range(1 + max(depth.values(), default=0))]
    for step in steps:
        stages[depth[step.vector]].steps.append(step)

    needed_later = set(wanted)
    for stage in reversed(stages):
        made = {step.vector for step in stage.steps}
        stage.keep, stage.report = made & needed_later, made & report
        needed_later.update(vector for step in stage.steps for vector in step.reads())
        needed_later -= made
        stage.inputs = set(needed_later)
    return stages


def by_slab_count(steps: list[Step]) -> Iterator[tuple[int, list[Step]]]:
    """Steps on vectors with different numbers of slabs never feed each other within a stage."""
    for count in dict.fromkeys(step.layout.count for step in steps):
        yield count, [step for step in steps if step.layout.count == count]
