"""Checkpoints whose vectors the workers write and read, one zarr chunk for each slab."""

import logging
import uuid
from typing import Any

import numpy as np

from l0dist.cluster.coupled.executors import SlabsLostError
from l0dist.cluster.coupled.slabs import Layout
from l0dist.cluster.coupled.space import SlabSpace
from l0dist.cluster.coupled.vector import SlabVector
from l0dist.errors import InputError, RunError
from l0dist.solvers.driver import Snapshot
from l0dist.store.checkpoints import ZarrCheckpoints
from l0dist.store.layout import StoredArray, create_array, open_array
from l0dist.store.locations import Location, join, read_json, remove, write_json

_log = logging.getLogger(__name__)


class SlabCheckpoints(ZarrCheckpoints):
    """They can be resumed by any number of workers, since slabs are read by their rows."""

    def __init__(
        self,
        space: SlabSpace,
        location: Location,
        identity: str,
        interval_seconds: float | None = None,
        revision: int = 1,
    ) -> None:
        super().__init__(location, identity, interval_seconds, revision)
        self._space = space

    def write_arrays(self, places: list[str], arrays: list[Any]) -> list[Any]:
        self._space.flush()  # So that a failure to write spoils no vector.
        for place, array in zip(places, arrays, strict=True):
            if isinstance(array, SlabVector):
                stored = create_array(place, array.shape, array.dtype, array.layout.slab_shape(0))
                self._space.visit(array.layout, _write, stored, array)
            else:
                super().write_arrays([place], [array])
        return [each.layout.axis if isinstance(each, SlabVector) else None for each in arrays]

    def read_arrays(self, places: list[str], forms: list[Any]) -> list[Any]:
        self._space.flush()
        arrays: list[Any] = []
        for stored, axis in zip(map(open_array, places), forms, strict=True):
            if axis is None:
                arrays.append(stored[...])
            else:
                arrays.append(self._space.load(stored, axis))
        self._space.flush()  # Damage must show now, while an earlier checkpoint can be tried.
        return arrays


class OptionalCheckpoints(SlabCheckpoints):
    """Those that the user did not ask for, and whose failure must therefore not end the run."""

    def save(self, snapshot: Snapshot) -> Snapshot:
        try:
            return super().save(snapshot)
        except SlabsLostError:
            raise
        except RunError as error:
            _log.warning("Going on without a checkpoint: %s", error)
            return snapshot


def check_shared(space: SlabSpace, location: Location) -> None:
    """Raise InputError unless this process can write at the location, and every worker sees it."""
    probe = join(location, f"probe-{uuid.uuid4().hex}.json")
    try:
        write_json(probe, True)
    except OSError as error:
        raise InputError(f"cannot write in {location}: {error.strerror or error}") from error
    try:
        seen = space.visit(Layout((space.executor.threads,), 0, 1), _sees, probe)
    finally:
        remove(probe)
    if not all(seen):
        raise InputError(f"not every worker can see {location}: use a shared folder or s3://")


def _sees(_: Layout, __: int, probe: str) -> bool:
    return bool(read_json(probe))


def _write(layout: Layout, slab: int, stored: StoredArray, block: np.ndarray) -> None:
    stored[layout.region(slab)] = block
