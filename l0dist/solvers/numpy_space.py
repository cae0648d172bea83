"""The vector-space interface for arrays that one process holds whole."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from l0dist.solvers.reductions import Reduction


class NumpySpace:
    """Every vector is its own single block."""

    def apply(self, function: Callable[..., Any], *arguments: Any) -> np.ndarray:
        return function(*arguments)

    def indexed(self, function: Callable[..., Any], *arguments: Any) -> np.ndarray:
        return function(0, *arguments)

    def stencil(
        self, function: Callable[..., Any], halo: int, *vectors: np.ndarray, axis: int = 0
    ) -> np.ndarray:
        return function(0, *vectors)

    def put(self, like: np.ndarray, indices: np.ndarray, values: np.ndarray) -> np.ndarray:
        result = np.zeros(like.shape, like.dtype)
        result.reshape(-1)[indices] = values
        return result

    def reduce(self, requests: Sequence[Reduction]) -> list[Any]:
        return [each.combine([each.partial(0, *each.arguments)]) for each in requests]

    def later(self, request: Callable[[], Reduction]) -> Callable[[], Any]:
        return lambda: self.reduce([request()])[0]

    def kth_largest(self, vector: np.ndarray, k: int) -> tuple[float, int]:
        """The k-th largest value, and the index of the last tie with it that is among the k."""
        flat = vector.reshape(-1)
        value = np.partition(flat, flat.size - k)[flat.size - k]
        ties = np.flatnonzero(flat == value)
        wanted = k - int(np.count_nonzero(flat > value))
        # NaN ties with nothing; the driver's non-finite check reports it.
        return float(value), int(ties[min(wanted, ties.size) - 1]) if ties.size else -1
