"""L-BFGS directions from inner products that are all taken in one round trip.

The usual two loops take an inner product of long vectors at every turn. Here they run on a small
table of such products, and the direction is one weighted sum.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from l0dist.operators.base import Vector
from l0dist.solvers import reductions, vectors


def _table() -> np.ndarray:
    return np.zeros((0, 0))


@dataclass(frozen=True)
class Memory:
    """The last few steps s, and the changes y that they made to the gradient g; oldest first."""

    steps: tuple[Vector, ...] = ()
    changes: tuple[Vector, ...] = ()
    #: sᵢ·yⱼ for i ≤ j.
    mixed: np.ndarray = field(default_factory=_table)
    #: yᵢ·yⱼ.
    squares: np.ndarray = field(default_factory=_table)
    #: s·g and y·g for the gradient that came with the last pair, until that gradient changes.
    along: np.ndarray | None = None

    def including(
        self, step: Vector, change: Vector, gradient: Vector, length: int
    ) -> Callable[[], "Memory"]:
        """What gives the memory with one more pair, and at most `length` pairs.

        A pair that shows no curvature is left out. The products share the next round trip.
        """
        old = slice(max(0, len(self.steps) + 1 - length), None)
        steps, changes = (*self.steps[old], step), (*self.changes[old], change)
        with_change = _products((*steps, *changes), change)
        with_gradient = _products((*steps, *changes), gradient)

        def grown() -> Memory:
            new_mixed, new_squares = with_change()
            if not (new_mixed[-1] > 0 and new_squares[-1] > 0):
                return replace(self, along=None)
            mixed, squares = np.zeros((2, len(steps), len(steps)))
            mixed[:-1, :-1], squares[:-1, :-1] = self.mixed[old, old], self.squares[old, old]
            mixed[:, -1] = new_mixed
            squares[:, -1] = squares[-1] = new_squares
            return Memory(steps, changes, mixed, squares, with_gradient())

        return grown

    def facing(self, gradient: Vector) -> Callable[[], "Memory"]:
        """What gives the same pairs for another gradient."""
        along = _products((*self.steps, *self.changes), gradient)
        return lambda: replace(self, along=along())

    @property
    def step_length(self) -> float:
        """Barzilai and Borwein's short step s·y / y·y."""
        return float(self.mixed[-1, -1] / self.squares[-1, -1])

    def direction(self, gradient: Vector) -> Vector:
        """−Hg, for the inverse Hessian H that the pairs imply."""
        along = self.along
        if along is None:
            along = _products((*self.steps, *self.changes), gradient)()
        along_steps, along_changes = along
        scale = self.step_length
        first = np.linalg.solve(self.mixed, along_steps)
        remainder = scale * (along_changes - self.squares @ first)
        second = np.linalg.solve(self.mixed.T, self.mixed.diagonal() * first - remainder)
        weights = (-scale, *(-second).tolist(), *(scale * first).tolist())
        return vectors.apply(_weighted_sum, weights, gradient, *self.steps, *self.changes)


def _products(many: tuple[Vector, ...], one: Vector) -> Callable[[], np.ndarray]:
    """What gives the inner products with steps in one row, and with changes in another."""
    answers = [vectors.later(one, partial(reductions.dot, each, one)) for each in many]
    return lambda: np.reshape([answer() for answer in answers], (2, -1))


def _weighted_sum(weights: tuple[float, ...], first: np.ndarray, *rest: np.ndarray) -> np.ndarray:
    result = first * weights[0]
    for weight, block in zip(weights[1:], rest, strict=True):
        result += block * weight
    return result
