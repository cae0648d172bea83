"""What the tasks of a coupled solve do on the workers."""

import itertools
import pickle
from collections.abc import Hashable, Iterable, Iterator
from typing import Any

import numpy as np

from l0dist.cluster.coupled.program import Slab, Window


class Blocks(dict[Hashable, Any]):
    """A task's result: slabs by (vector, slab), or pieces of windows by (window, slab, piece).

    It is not a plain dict, which Dask would take apart to send.
    """


def load(names: list[Hashable], *blocks: Any) -> Blocks:
    """The first blocks under these names. Any others are there only as dependencies."""
    return Blocks(zip(names, blocks, strict=False))


def _merged(inputs: Iterable[Blocks]) -> Blocks:
    return Blocks(item for blocks in inputs for item in blocks.items())


def pick(names: set[Hashable], *inputs: Blocks) -> Blocks:
    return Blocks(item for item in _merged(inputs).items() if item[0] in names)


def cut(number: int, window: Window, slabs: list[int], *inputs: Blocks) -> Blocks:
    """Copies of those pieces of some slabs' windows that lie in the inputs."""
    given = _merged(inputs)
    return Blocks(
        ((number, slab, index), given[window.vector, piece.slab][piece.region].copy())
        for slab in slabs
        for index, piece in enumerate(window.pieces(slab))
        if (window.vector, piece.slab) in given
    )


def run_steps(packed: Any, slabs: list[int], *inputs: Blocks) -> Blocks:
    """All the steps on one slab, and then on the next, so that a slab stays near the cache."""
    steps, wanted = pickle.loads(packed) if isinstance(packed, bytes) else packed
    last_reader = {vector: step for step in steps for vector in step.reads(Slab)}
    given, outputs = _merged(inputs), Blocks()

    def resolve(argument: Any, slab: int, windows: Iterator[int]) -> Any:
        if isinstance(argument, Slab):
            return given[argument.vector, slab]
        if not isinstance(argument, Window):
            return argument
        number = next(windows)
        pieces = [
            given[number, slab, index]
            if (number, slab, index) in given
            else given[argument.vector, piece.slab][piece.region]
            for index, piece in enumerate(argument.pieces(slab))
        ]
        return np.concatenate(pieces, argument.layout.axis)

    made = {step.vector for step in steps}
    # Overflow is reported by the driver, as a status.
    with np.errstate(all="ignore"):
        for slab in slabs:
            windows = itertools.count()
            for step in steps:
                arguments = (resolve(each, slab, windows) for each in step.arguments)
                given[step.vector, slab] = step.function(step.layout, slab, *arguments)
                if step.vector in wanted:
                    outputs[step.vector, slab] = given[step.vector, slab]
                for vector in made.intersection(step.reads(Slab)):
                    if last_reader[vector] is step:
                        del given[vector, slab]
    return outputs
