"""Sharing a list of independent pieces of work between threads."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TypeVar

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")


def in_threads(
    function: Callable[[Item], Outcome], items: Iterable[Item], threads: int
) -> list[Outcome]:
    """`function` of each item, in order. It must not call `in_threads` itself."""
    return list((_pool(threads).map if threads > 1 else map)(function, items))


def meanwhile(function: Callable[[], Outcome], threads: int) -> Callable[[], Outcome]:
    """Start `function` on one of the threads, if there are several; return what waits for it."""
    return _pool(threads).submit(function).result if threads > 1 else function


@cache
def _pool(threads: int) -> ThreadPoolExecutor:
    # Kept, since each thread owns its Fourier plans.
    return ThreadPoolExecutor(threads, "l0dist-block")


os.register_at_fork(after_in_child=_pool.cache_clear)
