"""The images that a job holds, read one slice at a time."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np
from pydantic import BaseModel, Field

from l0dist.errors import InputError
from l0dist.formats.lazy import long_axes
from l0dist.formats.preview import shown_planes
from l0dist.mri.axes import series_axis
from l0dist.service.refusals import ConflictError, TooLargeError
from l0dist.store.layout import StoredArray
from l0dist.store.results import open_result
from l0dist.store.sweeps import SweepStore

#: What one request may hold in memory: a slice of 4096 × 4096.
MAX_SLICE_VALUES = 2**24
RESULT = "result"

Part = Literal["magnitude", "phase", "real"]


class ImageLayout(BaseModel):
    axes: list[str]
    shape: list[int]
    voxel_size: dict[str, float] = Field(description="Millimetres, along the axes that have them.")
    planes: list[list[str]] = Field(description="The axes worth showing as rows and columns.")
    series: str | None = Field(description="The axis along which the images make a series.")


@dataclass(frozen=True)
class StoredImage:
    array: StoredArray
    axes: tuple[str, ...]
    #: Its index in `array`, which a sweep's points share.
    index: tuple[int, ...] = ()

    @property
    def sizes(self) -> dict[str, int]:
        return dict(zip(self.axes, self.array.shape[len(self.index) :], strict=True))

    def layout(self, voxel_size: Mapping[str, float | None]) -> ImageLayout:
        shape = list(self.sizes.values())
        planes = [[self.axes[n] for n in plane] for plane in shown_planes(shape, self.axes)]
        planes.sort(key=lambda plane: "z" in plane)
        return ImageLayout(
            axes=list(self.axes),
            shape=shape,
            voxel_size={axis: mm for axis, mm in voxel_size.items() if mm and axis in self.axes},
            planes=[plane or [self.axes[-1]] for plane in planes],
            series=series_axis({a: n for a, n in self.sizes.items() if a not in planes[0]}),
        )

    def read_slice(self, at: Sequence[int | None], part: Part) -> np.ndarray:
        """The values at an index on each axis, or along the whole of those that have None."""
        sizes = self.sizes
        if len(at) != len(sizes) or at.count(None) not in (1, 2):
            raise InputError(f"at must index {','.join(sizes)}, with a colon for one or two axes")
        for (axis, size), index in zip(sizes.items(), at, strict=True):
            if index is not None and not 0 <= index < size:
                raise InputError(f"{axis} runs from 0 to {size - 1}, not to {index}")
        count = math.prod(n for n, index in zip(sizes.values(), at, strict=True) if index is None)
        if count > MAX_SLICE_VALUES:
            raise TooLargeError(
                f"the slice has {count:,} values, and the viewer shows at most "
                f"{MAX_SLICE_VALUES:,}: download the result instead"
            )
        values = self.array[(*self.index, *(slice(None) if n is None else n for n in at))]
        take: Any = {"magnitude": np.abs, "phase": np.angle, "real": np.real}[part]
        return np.ascontiguousarray(take(values), "<f4")


def result_image(location: Path) -> StoredImage:
    stored = open_result(location)
    return StoredImage(stored.image, stored.axes)


def sweep_image(store: SweepStore, name: str) -> StoredImage:
    """The image of the point with this key or, for `RESULT`, of the winner on all the data."""
    winner = (store.best_keys() or {}).get("rerun")
    key = winner if name == RESULT else name
    found = {
        record["key"]: store.locate_image(record)
        for record in store.records()
        if record["key"] in (key, winner) and record["image"]
    }
    if key not in found:
        raise ConflictError(f"the sweep has no image {name[:80]!r}")
    array, index = found[key]
    shape = array.shape[1:]
    # A large scan's points are a stack of a few of its blocks, which its axes do not describe.
    whole = shape == found[winner][0].shape[1:] if winner in found else len(long_axes(shape)) < 3
    named = store.axes if whole and store.axes and len(store.axes) == len(shape) else None
    return StoredImage(array, named or tuple(f"axis{n}" for n in range(len(shape))), (index,))
