"""Where a worker keeps its slabs between tasks.

Slabs are not results of Dask tasks: the scheduler would remember the whole ancestry of each, move
them about, and spend a task on every piece of a transpose. Lost slabs come back from a checkpoint.
"""

import ctypes
import os
import shutil
import sys
import tempfile
import threading
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from l0dist.cluster.coupled.slabs import Region
from l0dist.errors import RunError

# mallopt's parameter numbers, each with the variable that sets it and its value during a solve.
_MALLOC_SETTINGS = {
    -1: ("MALLOC_TRIM_THRESHOLD_", 96 * 2**20),
    -3: ("MALLOC_MMAP_THRESHOLD_", 32 * 2**20),
}
_MALLOC_DEFAULT = 128 * 2**10


class SlabsLostError(RunError):
    """A worker has gone, and its slabs with it."""


class Shelf:
    """Slabs by vector and number: in memory up to `budget` bytes, and on local disk beyond."""

    def __init__(self, budget: float = float("inf"), directory: str | None = None) -> None:
        self.closed = False
        self._room, self._directory = budget, directory
        self._slabs: dict[int, dict[int, Any]] = {}
        self._spill_folder: Path | None = None
        self._lock = threading.Lock()

    def put(self, vector: int, slab: int, block: Any) -> None:
        with self._lock:
            fits = _bytes(block) <= max(0, self._room)
            self._room -= _bytes(block) if fits else 0
        kept = block if fits else self._spill(f"{vector}-{slab}.npy", block)
        self._slabs.setdefault(vector, {})[slab] = kept

    def get(self, vector: int, slab: int, region: Region | None = None) -> Any:
        try:
            block = self._slabs[vector][slab]
        except KeyError:
            raise SlabsLostError("a worker no longer holds its part of the problem") from None
        if isinstance(block, Path):
            return np.array(np.load(block, mmap_mode="r")[region or ...])
        return block if region is None else block[region]

    def discard(self, vector: int, slab: int | None = None) -> None:
        if slab is None:
            blocks = list(self._slabs.pop(vector, {}).values())
        else:
            blocks = [self._slabs.get(vector, {}).pop(slab, None)]
        for block in blocks:
            if isinstance(block, Path):
                block.unlink(missing_ok=True)
            with self._lock:
                self._room += _bytes(block)

    def close(self) -> None:
        self.closed = True
        self._slabs.clear()
        if self._spill_folder:
            shutil.rmtree(self._spill_folder, ignore_errors=True)

    def _spill(self, name: str, block: np.ndarray) -> Path:
        try:
            with self._lock:
                if not self._spill_folder:
                    self._spill_folder = Path(tempfile.mkdtemp("-slabs", dir=self._directory))
            np.save(self._spill_folder / name, block)
        except OSError as error:
            raise RunError(
                f"the vectors do not fit in a worker's memory, nor on its disk: {error}"
            ) from error
        return self._spill_folder / name


def _bytes(block: Any) -> int:
    # Sparse blocks of a matrix are neither counted nor spilled.
    return block.nbytes if isinstance(block, np.ndarray) else 0


def recycle_memory(wanted: bool) -> None:
    """Have glibc reuse slab-sized temporaries, or put it back as the worker was started.

    Under Dask's nanny every freed array goes back to the kernel, and is faulted in page by page.
    """
    if sys.platform != "linux":
        return
    with suppress(AttributeError, ValueError):  # Another C library.
        library = ctypes.CDLL(None)
        for parameter, (variable, value) in _MALLOC_SETTINGS.items():
            original = int(os.environ.get(variable, _MALLOC_DEFAULT))
            library.mallopt(parameter, max(value, original) if wanted else original)
        if not wanted:
            library.malloc_trim(0)
