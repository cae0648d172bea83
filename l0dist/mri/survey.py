"""One pass over a scan before any long work: is it usable, how was it sampled, which one is it?"""

import hashlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from l0dist.errors import InputError
from l0dist.mri.pieces import Region, piece_shape, read_complex, regions, storage_order
from l0dist.mri.sampling import Sampling
from l0dist.mri.scan import SMALL_ARRAYS, Scan

_NAMES = {"kspace": "k-space", "maps": "the coil maps", "reference": "the calibration data"}
_PIECES_EACH = 32


@dataclass(frozen=True)
class Survey:
    #: SHA-256 of all in the scan that bears on its image, in the order in which it is stored.
    fingerprint: str
    #: Only for a scan with three encoded axes.
    sampling: Sampling | None


@dataclass(frozen=True)
class Findings:
    digest: bytes
    empty: bool
    sampling: Sampling | None


@dataclass(frozen=True)
class Portion:
    """Some pieces of one of a scan's large arrays. Portions can be examined anywhere."""

    name: str
    number: int
    array: Any
    pieces: Sequence[Region]
    #: The scan's axes, if the sampling is to be found from these values.
    axes: tuple[str, ...] | None

    def examine(self) -> Findings:
        order = storage_order(self.array)
        sampling = Sampling.empty(self.axes, self.array.shape) if self.axes else None
        digest, empty = hashlib.sha256(repr((tuple(self.array.shape), order)).encode()), True
        for region in self.pieces:
            values = np.ascontiguousarray(read_complex(self.array, region).transpose(order))
            # Several times as fast as comparing complex numbers with zero.
            measured = (values.view(np.float32) != 0).view(np.uint16) != 0
            kept = values[measured]
            if not np.isfinite(kept.view(np.float32)).all():
                raise self._not_finite(region)
            digest.update(np.packbits(measured).data)
            digest.update(kept.data)
            empty = empty and not kept.size
            if sampling:
                sampling.add(region, measured.transpose(np.argsort(order)))
        return Findings(digest.digest(), empty, sampling)

    def _not_finite(self, region: Region) -> InputError:
        local = tuple(np.argwhere(~np.isfinite(read_complex(self.array, region)))[0])
        index = tuple(int(part.start + n) for part, n in zip(region, local, strict=True))
        if np.isfinite(np.asarray(self.array[region])[local]):
            return InputError(f"a value at {index} in {_NAMES[self.name]} exceeds single precision")
        return InputError(f"there is NaN or Inf in {_NAMES[self.name]}, at index {index}")


def portions(scan: Scan) -> list[Portion]:
    found = []
    for name in _NAMES:
        if (array := getattr(scan, name)) is None:
            continue
        coil = [scan.axes.index("coil")] if name == "kspace" and "coil" in scan.axes else []
        pieces = list(regions(array.shape, piece_shape(array, whole=coil)))
        from_data = name == "kspace" and scan.mask is None and is_volume(scan)
        for start in range(0, len(pieces), _PIECES_EACH):
            some = pieces[start : start + _PIECES_EACH]
            found.append(Portion(name, start, array, some, scan.axes if from_data else None))
    return found


def conclude(scan: Scan, examined: Iterable[tuple[Portion, Findings]]) -> Survey:
    """Put together the findings of all a scan's portions, in whatever order they come."""
    sampling = None
    if scan.mask is not None and is_volume(scan):
        sampling = Sampling.of_mask(scan.axes, scan.mask)
    empty: dict[str, bool] = {}
    digests = {}
    for portion, findings in examined:
        empty[portion.name] = empty.get(portion.name, True) and findings.empty
        digests[portion.name, portion.number] = findings.digest
        if findings.sampling:
            sampling = findings.sampling.merged(sampling) if sampling else findings.sampling
    if empty["kspace"]:
        raise InputError("the sampling mask is empty: every sample of k-space is zero")
    if empty.get("maps"):
        raise InputError("the coil maps are all zero")
    described = scan.sizes, sorted(scan.matrix.items()), sorted(digests.items())
    digest = hashlib.sha256(repr(described).encode())
    for name in SMALL_ARRAYS:
        if (array := getattr(scan, name)) is not None:
            digest.update(repr((name, array.shape)).encode())
            digest.update(np.ascontiguousarray(array).data)
    return Survey(digest.hexdigest(), sampling)


def survey(scan: Scan) -> Survey:
    return conclude(scan, ((portion, portion.examine()) for portion in portions(scan)))


def is_volume(scan: Scan) -> bool:
    """Whether it has three encoded axes, along one of which it may split into planes."""
    if scan.trajectory is not None and "z" in scan.axes:
        partitions = np.moveaxis(scan.trajectory, scan.axes.index("z"), 0)
        if not (partitions == partitions[0]).all():
            return False
    return sum(scan.sizes[axis] > 1 for axis in scan.encoded_axes) == 3
