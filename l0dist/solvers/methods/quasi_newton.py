"""L-BFGS directions from inner products that are all taken in one round trip.

The usual two loops take an inner product of long vectors at every turn. Here they run on a small
table of such products, and the direction is one weighted sum.
"""

from dataclasses import dataclass, field

import numpy as np

from l0dist.operators.base import Vector
from l0dist.solvers import reductions, vectors
from l0dist.solvers.reductions import Reduction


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

    def including(self, step: Vector, change: Vector, length: int) -> "Memory":
        """With one more pair, unless it shows no curvature, and at most `length` pairs."""
        old = slice(max(0, len(self.steps) + 1 - length), None)
        steps, changes = (*self.steps[old], step), (*self.changes[old], change)
        new_mixed, new_squares = np.reshape(
            vectors.together(*_products((*steps, *changes), change)), (2, -1)
        )
        if not (new_mixed[-1] > 0 and new_squares[-1] > 0):
            return self
        mixed, squares = np.zeros((2, len(steps), len(steps)))
        mixed[:-1, :-1], squares[:-1, :-1] = self.mixed[old, old], self.squares[old, old]
        mixed[:, -1] = new_mixed
        squares[:, -1] = squares[-1] = new_squares
        return Memory(steps, changes, mixed, squares)

    @property
    def step_length(self) -> float:
        """Barzilai and Borwein's short step s·y / y·y."""
        return float(self.mixed[-1, -1] / self.squares[-1, -1])

    def direction(self, gradient: Vector) -> Vector:
        """−Hg, for the inverse Hessian H that the pairs imply."""
        along_steps, along_changes = np.reshape(
            vectors.together(*_products((*self.steps, *self.changes), gradient)), (2, -1)
        )
        scale = self.step_length
        first = np.linalg.solve(self.mixed, along_steps)
        remainder = scale * (along_changes - self.squares @ first)
        second = np.linalg.solve(self.mixed.T, self.mixed.diagonal() * first - remainder)
        weights = (-scale, *(-second).tolist(), *(scale * first).tolist())
        return vectors.apply(_weighted_sum, weights, gradient, *self.steps, *self.changes)


def _products(many: tuple[Vector, ...], one: Vector) -> list[Reduction]:
    return [reductions.dot(each, one) for each in many]


def _weighted_sum(weights: tuple[float, ...], first: np.ndarray, *rest: np.ndarray) -> np.ndarray:
    result = first * weights[0]
    for weight, block in zip(weights[1:], rest, strict=True):
        result += block * weight
    return result
