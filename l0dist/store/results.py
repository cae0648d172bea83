"""The result store: a zarr group with the image, and the record of how it was made."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from l0dist.store.layout import StoredArray, commit, open_array, read_marker
from l0dist.store.locations import Location, join
from l0dist.store.publishing import copy_array, published

VERSION = 1


@dataclass(frozen=True)
class StoredResult:
    image: StoredArray
    axes: tuple[str, ...]
    record: dict[str, Any]


def write_result(
    location: Location,
    image: Any,
    axes: Sequence[str],
    record: Mapping[str, Any],
    overwrite: bool = False,
) -> None:
    """Store an image of any size; `record` is JSON."""
    with published(location, overwrite) as place:
        copy_array(join(place, "image"), image, axes)
        commit(place, "result", VERSION, {"axes": list(axes), "record": dict(record)})


def open_result(location: Location) -> StoredResult:
    marker = read_marker(location, "result", VERSION)
    image = open_array(join(location, "image"))
    return StoredResult(image, tuple(marker["axes"]), marker["record"])


def solution_axes(rank: int) -> tuple[str, ...]:
    """Names for the axes of a problem's solution, which has none of its own."""
    return (*(f"axis{n}" for n in range(rank - 3)), "z", "y", "x")[-rank:]
