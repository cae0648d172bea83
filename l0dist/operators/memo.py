"""Keeping what follows from a trajectory, for the next block that has the same one."""

import hashlib
import threading
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar

import numpy as np

Value = TypeVar("Value")

#: The most that a process keeps.
KEPT_BYTES = 96 << 20
_kept: dict[bytes, Any] = {}
_lock = threading.Lock()


def remembered(function: Callable[..., Value]) -> Callable[..., Value]:
    """Cache by the content of the positional arguments; keywords must not change the result.

    A result has `nbytes`, and is shared between threads, so nothing may change it.
    """

    @wraps(function, updated=())
    def recalling(*arguments: Any, **keywords: Any) -> Value:
        digest = hashlib.sha256(function.__name__.encode())
        for values in map(np.ascontiguousarray, arguments):
            digest.update(repr((values.shape, values.dtype)).encode())
            digest.update(values.data)
        value: Any = _kept.get(key := digest.digest())
        if value is None:
            _keep(key, value := function(*arguments, **keywords))
        return value

    return recalling


def _keep(key: bytes, value: Any) -> None:
    if value.nbytes <= KEPT_BYTES:
        with _lock:
            _kept[key] = value
            while sum(each.nbytes for each in _kept.values()) > KEPT_BYTES:
                del _kept[next(iter(_kept))]
