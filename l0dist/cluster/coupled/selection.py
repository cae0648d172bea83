"""The exact k-th largest entry of a vector in slabs, without moving k values.

Entries are ordered by falling value, then rising index. Each round, every slab sends a few evenly
spaced entries from within a bracket, with their ranks; these narrow the bracket about twentyfold,
until it holds so few that all are sent.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from l0dist.operators.base import Vector
from l0dist.solvers import vectors
from l0dist.solvers.reductions import Reduction

_SAMPLES = 64
Entry = tuple[float, int]


class _Sample(NamedTuple):
    #: Entries that come before the bracket.
    ahead: int
    values: np.ndarray
    indices: np.ndarray
    #: How many entries each one stands for: itself, and those since the one before.
    weights: np.ndarray


def kth_largest(vector: Vector, k: int) -> Entry:
    """The value and index of the k-th entry in that order. NaN counts as infinite."""
    after: Entry = (np.inf, -1)
    last: Entry = (-np.inf, vector.size)
    most = k
    while True:
        request = Reduction(partial(_sample, after, last, most), list, (vector,), uses_indices=True)
        (samples,) = vectors.together(request)
        wanted = k - sum(sample.ahead for sample in samples)
        values, indices, weights = (np.concatenate([s[n] for s in samples]) for n in (1, 2, 3))
        order = np.lexsort((indices, -values))
        entries = [(float(values[each]), int(indices[each])) for each in order]
        # An entry's rank within the bracket is at least `rank`, and at most `slack` more.
        rank = np.cumsum(weights[order])
        slack = sum(int(sample.weights.max(initial=1)) - 1 for sample in samples)
        last = entries[np.searchsorted(rank, wanted)]
        if not slack:
            return last
        passed = int(np.searchsorted(rank + slack, wanted))
        most = wanted
        if passed:
            after, most = entries[passed - 1], wanted - int(rank[passed - 1])


def _sample(after: Entry, last: Entry, most: int, first: int, block: np.ndarray) -> _Sample:
    flat = block.reshape(-1)
    if flat.dtype.kind != "f" or np.isnan(flat.max()):
        flat = np.where(np.isnan(flat), np.inf, flat)
    ahead = vectors.at_least(first, flat, *after)
    inside = vectors.at_least(first, flat, *last) & ~ahead
    if np.count_nonzero(inside) > most:
        values = flat[inside]
        values.partition(values.size - most)
        cut = values[values.size - most]
        ties = np.flatnonzero(inside & (flat == cut))
        inside &= flat > cut
        inside[ties[: most - np.count_nonzero(inside)]] = True
    indices = np.flatnonzero(inside)
    indices = indices[np.argsort(-flat[indices], kind="stable")]
    count = min(_SAMPLES, indices.size)
    ranks = np.arange(1, count + 1) * indices.size // max(1, count)
    chosen = indices[ranks - 1]
    weights = np.diff(ranks, prepend=0)
    return _Sample(int(np.count_nonzero(ahead)), flat[chosen], first + chosen, weights)
