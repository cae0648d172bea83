"""The vector-space interface: all that a method may do with a vector.

Besides the functions here, vectors support NumPy's elementwise operators and ufuncs (`x + t * p`,
`np.abs(x) > t`, `a & ~b`), `.conj()`, `.real`, `.imag`, `.shape`, `.size` and `.dtype`. They are
never changed in place, indexed, reshaped or converted to NumPy. Indices are flat, in C order, and
ties go to the lowest index, so that results do not depend on how a vector is split.

On a cluster, elementwise work and operators are deferred and fused, and each function that returns
numbers costs a round trip. `together` asks for several in one.
"""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np
from numpy.typing import DTypeLike

from l0dist.operators.base import Vector
from l0dist.solvers import reductions
from l0dist.solvers.numpy_space import NumpySpace
from l0dist.solvers.reductions import Reduction


class Space(Protocol):
    """Where vectors live. A vector that is not a NumPy array names its own in `.space`."""

    def apply(self, function: Callable[..., Any], *arguments: Any) -> Vector: ...

    def stencil(
        self, function: Callable[..., Any], halo: int, *vectors: Vector, axis: int = 0
    ) -> Vector: ...

    def put(self, like: Vector, indices: np.ndarray, values: np.ndarray) -> Vector: ...

    def reduce(self, requests: Sequence[Reduction]) -> list[Any]: ...

    def later(self, request: Callable[[], Reduction]) -> Callable[[], Any]: ...

    def kth_largest(self, vector: Vector, k: int) -> tuple[float, int]: ...

    def indexed(self, function: Callable[..., Any], *arguments: Any) -> Vector: ...


_NUMPY = NumpySpace()


def space_of(*arguments: Any) -> Space:
    return next((argument.space for argument in arguments if hasattr(argument, "space")), _NUMPY)


def apply(function: Callable[..., Any], *arguments: Any) -> Vector:
    """A fused elementwise update: `function` gets matching blocks of the vectors, and scalars."""
    return space_of(*arguments).apply(function, *arguments)


def indexed(function: Callable[..., Any], *arguments: Any) -> Vector:
    """Like `apply`, but `function` first gets the flat index of its block's first entry."""
    return space_of(*arguments).indexed(function, *arguments)


def stencil(function: Callable[..., Any], halo: int, *vectors: Vector, axis: int = 0) -> Vector:
    """An update that looks at most `halo` rows (along `axis`) to either side, without wrapping.

    `function(first_row, *blocks)` gets each block with the neighbouring rows that exist, and the
    row number at which they begin. It returns an array shaped like its first block.
    """
    return space_of(*vectors).stencil(function, halo, *vectors, axis=axis)


def add_scaled(a: Vector, factor: float, b: Vector) -> Vector:
    """a + factor · b for vectors of one type, with no temporary."""
    return apply(_add_scaled, a, factor, b)


def _add_scaled(a: np.ndarray, factor: float, b: np.ndarray) -> np.ndarray:
    result = b * factor
    result += a
    return result


def zeros_like(like: Vector, dtype: DTypeLike | None = None) -> Vector:
    return apply(np.zeros_like, like, dtype)


def put(like: Vector, indices: Any, values: Any) -> Vector:
    """A vector shaped and typed like `like` that is zero but for a few given entries."""
    where = np.asarray(indices, np.int64).reshape(-1)
    return space_of(like).put(like, where, np.broadcast_to(np.asarray(values), where.shape))


def together(*requests: Reduction) -> list[Any]:
    """The answers to several requests from `reductions`, for the price of one round trip."""
    arguments = [argument for request in requests for argument in request.arguments]
    return space_of(*arguments).reduce(requests)


def later(like: Vector, request: Callable[[], Reduction]) -> Callable[[], Any]:
    """A function that gives the answer to a request, for one that is needed later or perhaps never.

    On a cluster the request travels with the next round trip. In NumPy it is made, and its
    vectors computed, only if the answer is asked for.
    """
    return space_of(like).later(request)


def dot(a: Vector, b: Vector) -> float:
    """Re⟨a, b⟩, summed in double precision."""
    return together(reductions.dot(a, b))[0]


def norm(a: Vector) -> float:
    return together(reductions.norm(a))[0]


def count(a: Vector) -> int:
    """The number of entries that are not zero."""
    return together(reductions.count(a))[0]


def maximum(a: Vector) -> float:
    return together(reductions.maximum(a))[0]


def argmin(a: Vector) -> tuple[int, float]:
    """The index and value of the smallest entry."""
    return together(reductions.argmin(a))[0]


def take(a: Vector, indices: Any) -> np.ndarray:
    """A few entries, as a NumPy array."""
    return together(reductions.take(a, indices))[0]


def largest(magnitudes: Vector, k: int) -> Vector:
    """A boolean vector that marks exactly the k largest of some non-negative values."""
    if k <= 0 or k >= magnitudes.size:
        return apply(np.full_like, magnitudes, k > 0, bool)
    value, last_tie = space_of(magnitudes).kth_largest(magnitudes, k)
    return indexed(at_least, magnitudes, value, last_tie)


def at_least(first: int, block: np.ndarray, value: float, last_tie: int) -> np.ndarray:
    chosen = np.ascontiguousarray(block > value)
    ties = max(0, last_tie + 1 - first)
    chosen.reshape(-1)[:ties] |= block.reshape(-1)[:ties] == value
    return chosen
