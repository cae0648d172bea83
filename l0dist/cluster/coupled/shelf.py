"""Where a worker keeps its slabs between tasks.

Slabs are not results of Dask tasks: the scheduler would remember the whole ancestry of each, move
them about, and spend a task on every piece of a transpose. Lost slabs come back from a checkpoint.
"""

import shutil
import tempfile
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from l0dist.cluster.coupled.allocator import return_free_memory
from l0dist.cluster.coupled.slabs import Region
from l0dist.errors import RunError

# Shares of the memory limit. Dask pauses a worker at 0.8, and it would then never free its slabs.
_FULL = 0.6
_OVERFULL = 0.7


class SlabsLostError(RunError):
    """A worker has gone, and its slabs with it."""


class Shelf:
    """Slabs by vector and number: in memory while there is room, and otherwise on local disk."""

    def __init__(
        self, share_used: Callable[[], float] = lambda: 0.0, directory: str | None = None
    ) -> None:
        """`share_used` tells how much of its memory limit the whole process takes now."""
        self.closed = False
        self._share_used, self._directory = share_used, directory
        # What discarded slabs have freed. The process may not shrink, but can use it again.
        self._freed = 0
        self._slabs: dict[int, dict[int, Any]] = {}
        self._spill_folder: Path | None = None
        self._lock = threading.RLock()

    def put(self, vector: int, slab: int, block: Any) -> None:
        with self._lock:
            fits = _bytes(block) <= self._freed or self._share_used() < _FULL
            if fits:
                self._freed = max(0, self._freed - _bytes(block))
        kept = block if fits else self._spill(vector, slab, block)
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
        with self._lock:
            if slab is None:
                blocks = list(self._slabs.pop(vector, {}).values())
            else:
                blocks = [self._slabs.get(vector, {}).pop(slab, None)]
            self._freed += sum(map(_bytes, blocks))
        for block in blocks:
            if isinstance(block, Path):
                block.unlink(missing_ok=True)

    def relieve(self) -> None:
        """Move slabs to disk if the process has grown around them."""
        if self._share_used() < _OVERFULL:
            return
        return_free_memory()
        with self._lock:
            self._freed = 0
            for vector, slabs in list(self._slabs.items()):
                for slab in list(slabs):
                    if self._share_used() < _FULL:
                        return
                    if _bytes(slabs[slab]):
                        slabs[slab] = self._spill(vector, slab, slabs[slab])
                        return_free_memory()

    def close(self) -> None:
        self.closed = True
        self._slabs.clear()
        if self._spill_folder:
            shutil.rmtree(self._spill_folder, ignore_errors=True)

    def _spill(self, vector: int, slab: int, block: np.ndarray) -> Path:
        name = f"{vector}-{slab}.npy"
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
