"""A name for a problem and its settings, so that a checkpoint is never resumed for another."""

import hashlib
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from l0dist.formats.lazy import slabs
from l0dist.operators.base import Operator
from l0dist.operators.compiled import kernel
from l0dist.operators.matrix import Foreign
from l0dist.solvers import vectors
from l0dist.solvers.reductions import Reduction

#: Stored digests begin with this, as the first release's did. It must not follow the version.
SALT = "0.1.0"
_MASK_ENTRIES = 2**24


def identity_of(*parts: Any) -> str:
    """A digest of operators, vectors and options by their content, however they are split."""
    digest = hashlib.sha256(SALT.encode())
    for word in _describe(parts):
        digest.update(f"{word}\n".encode())
    return digest.hexdigest()


def _describe(value: Any) -> Iterator[Any]:
    if isinstance(value, Foreign):  # Its insides are unknown, so it is known by what it does.
        probe = np.random.default_rng(0).standard_normal(value.input_shape)
        yield from _describe(value.forward(probe))
    elif (mask := getattr(value, "lazy_mask", None)) is not None:  # It may never be loaded whole.
        yield value.real_input, mask.shape
        for box in slabs(mask.shape, _MASK_ENTRIES):
            yield from _describe(np.asarray(mask[box], bool))
    elif isinstance(value, Operator):
        yield type(value).__name__
        yield from _describe(
            {
                name: each
                for name, each in vars(value).items()
                if not isinstance(getattr(type(value), name, None), cached_property)
            }
        )
    elif hasattr(value, "tocsr"):
        rows = value.tocsr()
        yield from _describe((rows.shape, rows.indptr, rows.indices, rows.data))
    elif isinstance(value, np.ndarray) or hasattr(value, "space"):
        (checksum,) = vectors.together(Reduction(_checksum, sum, (value,), uses_indices=True))
        yield value.shape, value.dtype.str, checksum % 2**64
    elif isinstance(value, Mapping):
        yield from _describe(sorted(value.items()))
    elif isinstance(value, tuple | list):
        yield len(value)
        for each in value:
            yield from _describe(each)
    else:
        yield repr(value)


def _checksum(first: int, block: np.ndarray) -> int:
    word = np.dtype(f"u{min(block.itemsize, 8)}")
    words = np.ascontiguousarray(block).reshape(-1).view(word)
    return int(_sum_of_hashes(words, first * (block.itemsize // word.itemsize)))


@kernel
def _sum_of_hashes(words: np.ndarray, first: int) -> np.uint64:
    """Each word is mixed with its position, so that sums over any parts add up to the same."""
    total = np.uint64(0)
    for index in range(words.size):
        total += _mix(np.uint64(words[index]) ^ _mix(np.uint64(first + index + 1)))
    return total


@kernel
def _mix(value: np.uint64) -> np.uint64:
    # The finaliser of SplitMix64.
    value = (value ^ (value >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    value = (value ^ (value >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return value ^ (value >> np.uint64(31))
