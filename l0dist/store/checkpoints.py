"""A solver's state in zarr: arrays first, then a marker that holds the rest as JSON. No pickles."""

import dataclasses
import hashlib
import logging
import os
import time
import uuid
import warnings
from enum import Enum
from typing import Any

import numpy as np

from l0dist.errors import ResultWarning, RunError
from l0dist.solvers.driver import Snapshot
from l0dist.solvers.state_tags import tag_of, tagged_class
from l0dist.store import layout
from l0dist.store.locations import DamagedStoreError, Location, children, join, remove

KIND, VERSION = "checkpoint", 2
# By default, checkpoints are at least this far apart, and take at most this share of the time.
_LEAST_SECONDS = 2.0
_TIME_SHARE = 1 / 30
_LARGEST_INLINE_BYTES = 256
_CHUNK_BYTES = 32 * 2**20
_log = logging.getLogger(__name__)


class ZarrCheckpoints:
    """The checkpoints of one run, which `identity` must tell from any other data or settings.

    Each run has a folder of its own under `location`, and touches nothing outside it. A
    checkpoint from another `revision` of the method is not continued.
    """

    def __init__(
        self,
        location: Location,
        identity: str,
        interval_seconds: float | None = None,
        revision: int = 1,
    ) -> None:
        digest = hashlib.sha256(identity.encode()).hexdigest()
        self.folder = join(location, f"checkpoints-{digest[:16]}")
        self._digest, self._interval = digest, interval_seconds
        self._revision = revision
        self._last, self._cost = time.monotonic(), 0.0
        #: The iteration of the checkpoint that `latest` gave.
        self.resumed_from = 0

    def latest(self) -> Snapshot | None:
        for name in reversed(children(self.folder)):
            place = join(self.folder, name)
            try:
                if layout.committed_kind(place) is None:
                    continue
                marker = layout.read_marker(place, KIND, VERSION)
                if marker["identity"] != self._digest:
                    continue
                if marker.get("revision", 1) == self._revision:
                    snapshot = self._read(place, marker)
                    self.resumed_from = snapshot.iteration
                    return snapshot
                message = f"{place} is from another revision of the method, so it starts afresh"
                warnings.warn(message, ResultWarning, stacklevel=2)
                remove(place)
            except (DamagedStoreError, KeyError, TypeError) as error:
                _log.warning("Not resuming from the damaged checkpoint %s: %s", place, error)
                remove(place)
        return None

    def due(self) -> bool:
        usual = max(_LEAST_SECONDS, self._cost / _TIME_SHARE)
        return time.monotonic() - self._last >= (
            usual if self._interval is None else self._interval
        )

    def save(self, snapshot: Snapshot) -> Snapshot:
        began, number = time.monotonic(), f"{snapshot.iteration:010d}"
        place = join(self.folder, f"{number}-{uuid.uuid4().hex[:8]}")
        arrays: list[Any] = []
        content = {"identity": self._digest, "revision": self._revision}
        content["snapshot"] = _encode(snapshot, arrays)
        try:
            forms = self.write_arrays([join(place, n) for n in range(len(arrays))], arrays)
            layout.commit(place, KIND, VERSION, content | {"arrays": forms})
        except OSError as error:
            remove(place)
            # An errno that was set by hand does not survive the journey from a worker.
            code = error.errno or getattr(error.__cause__, "errno", None)
            cause = os.strerror(code) if code else error
            raise RunError(f"cannot write a checkpoint in {self.folder}: {cause}") from error
        finally:
            self._last = time.monotonic()
            self._cost = self._last - began
        # Only earlier ones, so that an attempt that has fallen behind cannot undo a later one.
        for name in children(self.folder):
            if name < number:
                remove(join(self.folder, name))
        return snapshot

    def clear(self) -> None:
        """Remove this run's checkpoints, once its result is safe."""
        remove(self.folder)

    def write_arrays(self, places: list[str], arrays: list[Any]) -> list[Any]:
        """Store each array, and return for each any JSON that `read_arrays` will need."""
        for place, array in zip(places, arrays, strict=True):
            rows = max(1, len(array) * _CHUNK_BYTES // array.nbytes)
            chunks = (rows, *array.shape[1:])
            layout.create_array(place, array.shape, array.dtype, chunks)[...] = array
        return [None] * len(arrays)

    def read_arrays(self, places: list[str], forms: list[Any]) -> list[Any]:
        return [layout.open_array(place)[...] for place in places]

    def _read(self, place: str, marker: dict[str, Any]) -> Snapshot:
        forms = marker["arrays"]
        arrays = self.read_arrays([join(place, n) for n in range(len(forms))], forms)
        return _decode(marker["snapshot"], arrays)


def _encode(value: Any, arrays: list[Any]) -> Any:
    """JSON for a value, in which large arrays are numbers in the list `arrays`."""
    if isinstance(value, np.ndarray | np.generic) and value.nbytes <= _LARGEST_INLINE_BYTES:
        shape = list(value.shape) if isinstance(value, np.ndarray) else None
        return ["bytes", value.dtype.str, shape, value.tobytes().hex()]
    if hasattr(value, "dtype"):
        if not any(each is value for each in arrays):
            arrays.append(value)
        return ["array", next(n for n, each in enumerate(arrays) if each is value)]
    kind = type(value)
    if isinstance(value, Enum):
        return ["record", tag_of(kind), {"value": value.value}]
    if dataclasses.is_dataclass(kind) or hasattr(kind, "_fields"):
        names = getattr(kind, "_fields", None) or [each.name for each in dataclasses.fields(kind)]
        fields = {name: _encode(getattr(value, name), arrays) for name in names}
        return ["record", tag_of(kind), fields]
    if isinstance(value, tuple | list):
        return [kind.__name__, *(_encode(each, arrays) for each in value)]
    if isinstance(value, dict):
        return {name: _encode(each, arrays) for name, each in value.items()}
    return ["complex", value.real, value.imag] if isinstance(value, complex) else value


def _decode(value: Any, arrays: list[Any]) -> Any:
    match value:
        case ["bytes", dtype, shape, text]:
            flat = np.frombuffer(bytearray.fromhex(text), dtype)
            return flat[0] if shape is None else flat.reshape(shape)
        case ["array", number]:
            return arrays[number]
        case ["record", tag, fields]:
            return tagged_class(tag)(**_decode(fields, arrays))
        case ["object", str(module), name, fields]:  # As version 1 spelt a tag.
            tag = f"{module.removeprefix('l0dist.solvers.')}.{name}"
            return _decode(["record", tag, fields], arrays)
        case ["tuple" | "list" as kind, *items]:
            decoded = [_decode(each, arrays) for each in items]
            return tuple(decoded) if kind == "tuple" else decoded
        case ["complex", real, imaginary]:
            return complex(real, imaginary)
        case dict():
            return {name: _decode(each, arrays) for name, each in value.items()}
    return value
