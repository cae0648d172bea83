"""The coil maps of a reconstruction, in the scan's own coils and grid.

A run keeps none, since they are as large as its k-space. They are made again when asked for, block
by block, from the same samples and calibration.
"""

import math
import tempfile
import weakref
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from l0dist.cluster.tasks import Tasks
from l0dist.errors import InputError
from l0dist.formats import cfl
from l0dist.formats.lazy import EAGER_BYTES, rearranged
from l0dist.formats.writing import output_format, write_image
from l0dist.mri.block import Block
from l0dist.mri.coils.calibration import Calibration
from l0dist.mri.coils.centre import NoCalibrationError, calibration_region
from l0dist.mri.coils.espirit import coil_norm
from l0dist.mri.delays import with_delays_corrected
from l0dist.mri.imaging import solve_model
from l0dist.mri.model import CoilModel, coil_model, is_quick, prepare
from l0dist.mri.partition import Partition
from l0dist.mri.sampling import Sampling
from l0dist.mri.scan import SPATIAL_AXES, Scan
from l0dist.mri.settings import Settings
from l0dist.mri.shots import Runs
from l0dist.mri.sources import InMemory, Source
from l0dist.mri.survey import survey
from l0dist.reconstruction.ingest import Staged
from l0dist.reconstruction.planner import Plan
from l0dist.solvers.driver import NO_HOOKS
from l0dist.store.layout import create_array
from l0dist.store.locations import join, remove

#: BART's name for the axis that counts sets of maps.
_SETS = "map"


def check_has_maps(settings: Settings) -> None:
    if not settings.kind.needs_model:
        raise InputError(f"{settings.method} uses no coil maps")


@dataclass(frozen=True, eq=False)
class MapEstimator:
    """All that decided a run's maps."""

    scan: Scan
    fingerprint: str
    plan: Plan
    calibration: Calibration
    settings: Settings

    def estimate(self, scratch: str | None = None) -> Any:
        """Maps as `Scan` takes them. Large ones are on disk, under `scratch` if that is given."""
        check_has_maps(self.settings)
        scan, found = self.scan, survey(self.scan)
        if found.fingerprint != self.fingerprint:
            raise InputError(
                "the scan has changed since it was reconstructed, so its maps are lost"
            )
        if scan.maps is not None:
            return scan.maps
        # Maps must cover what a crop removes from the image, since k-space still holds it.
        uncropped = {axis: scan.sizes.get(axis, n) for axis, n in scan.image_sizes.items()}
        partition = replace(self.plan.partition, image_sizes=uncropped)
        sizes = self._sizes(partition)
        shape, steps = tuple(sizes.values()), self._steps(partition, sizes)
        with ExitStack() as stack:
            folder = tempfile.mkdtemp(prefix="l0dist-maps-", dir=scratch)
            stack.callback(remove, folder)
            maps: Any
            if 8 * math.prod(shape) <= EAGER_BYTES:
                maps = np.zeros(shape, np.complex64)
            else:
                chunks = [steps.get(axis, size) for axis, size in sizes.items()]
                maps = create_array(join(folder, "maps"), shape, np.complex64, chunks)
            first = next(iter(partition.grid))
            step = steps.get(first, partition.grid[first])
            for number, rows, part in self._parts(partition, found.sampling, folder, step):
                _put(maps, sizes, partition, number, rows, part)
            remove(join(folder, "scan"))
            if not isinstance(maps, np.ndarray):
                weakref.finalize(maps, stack.pop_all().close)
        return maps

    def _sizes(self, partition: Partition) -> dict[str | None, int]:
        """The maps' axes, where None counts sets."""
        scan, sets = self.scan, min(self.calibration.map_sets, self.scan.coils)
        sizes: dict[Any, int] = scan.sizes
        if scan.trajectory is not None:
            grid = {axis: n for axis in SPATIAL_AXES if (n := partition.image_sizes.get(axis))}
            sizes = {axis: sizes[axis] for axis in scan.batch_axes} | {"coil": scan.coils} | grid
        if partition.joint and partition.block_counts[partition.joint] == 1:
            sizes[partition.joint] = 1
        has_sets = sets > 1 or (scan.trajectory is not None and scan.batch_axes)
        return sizes | ({None: sets} if has_sets else {})

    def _steps(self, partition: Partition, sizes: dict[str | None, int]) -> dict[str | None, int]:
        """The sizes of a chunk, which never spans two blocks, where it is not the whole axis."""
        steps: dict[Any, int] = dict.fromkeys([*partition.block_counts, "coil", None], 1)
        if self.plan.split == "coupled" and partition.widening == 1:
            first, *others = partition.grid
            row = 8 * partition.coils * math.prod(sizes[axis] for axis in others)
            steps[first] = max(1, EAGER_BYTES // (4 * row))
        return steps

    def _parts(
        self, partition: Partition, sampling: Sampling | None, folder: str, step: int
    ) -> Iterator[tuple[int, slice, np.ndarray]]:
        """Each block's maps, (set, coil, *grid), for some rows of its grid at a time."""
        shape = partition.block_shape
        spans = [slice(at, min(at + step, shape[0])) for at in range(0, shape[0], step)]
        for number, block in enumerate(self._blocks(partition, sampling, folder)):
            calibration = self.calibration.of_image(number // partition.blocks_per_image)
            coils, refitted = self._coil_model(block, calibration)
            for rows in spans:
                if coils is None:  # One coil sees all alike. A block with no model has no maps.
                    size = (1, partition.coils, rows.stop - rows.start, *shape[1:])
                    yield number, rows, np.full(size, partition.coils == 1, np.complex64)
                else:
                    maps = coils.maps(shape, rows) if refitted is None else refitted
                    yield number, rows, _in_own_coils(coils, maps)

    def _blocks(
        self, partition: Partition, sampling: Sampling | None, folder: str
    ) -> Iterator[Block]:
        scan, numbers = with_delays_corrected(self.scan), range(partition.count)
        despiked = self.settings.drops_spikes
        if self.plan.split == "coupled" and scan.trajectory is not None:
            return (Runs(partition, scan.arrays, None, n, despiked).excerpt() for n in numbers)
        if self.plan.split == "coupled":
            from l0dist.cluster.coupled.volume import Volume

            return (Volume(scan, partition, number, despiked).centre() for number in numbers)
        source: Source
        if self.plan.small:
            source = InMemory(scan, partition, sampling)
        else:
            source = Staged.declare(scan, partition, sampling, join(folder, "scan"))
        source.despiked = despiked
        source.load(scan, Tasks(None, NO_HOOKS), NO_HOOKS)
        return (block for batch in source.batches(numbers, 1) for block in source.blocks(batch))

    def _coil_model(
        self, block: Block, calibration: Calibration
    ) -> tuple[CoilModel | None, np.ndarray | None]:
        """Also the maps that solving leads to, for a series that refits them."""
        if block.coils == 1 or not block.kspace.any():
            return None, None
        try:
            if not block.joint:
                region = calibration_region(block)
                return coil_model(region, calibration, self.settings, is_quick(block)), None
            model = prepare(block, calibration, self.settings)
        except NoCalibrationError:
            return None, None
        if not model.refits:
            return model.coils, None
        solved = solve_model(model, self.settings, NO_HOOKS, self.plan.threads)
        return model.coils, model.refitted(solved).maps


def _in_own_coils(coils: CoilModel, maps: np.ndarray) -> np.ndarray:
    """Each set keeps its norm, so that the maps times the image are the coils' own images."""
    unmixing = (coils.unmixing / np.abs(coils.unmixing).max()).astype(np.complex64)
    own = np.stack([np.tensordot(unmixing, one, 1) for one in maps])
    for raw, virtual in zip(own, maps, strict=True):
        raw *= coil_norm(virtual) / np.maximum(coil_norm(raw), 1e-20)
    return own


def _put(
    maps: Any,
    sizes: dict[str | None, int],
    partition: Partition,
    number: int,
    rows: slice,
    part: np.ndarray,
) -> None:
    spans: dict[Any, slice] = dict(
        zip(partition.image_axes, partition.image_region(number), strict=True)
    )
    if partition.widening == 1:  # Wider maps come whole, and are cropped.
        spans[next(iter(partition.grid))] = rows
    region = tuple(slice(*spans.get(a, slice(None)).indices(n)[:2]) for a, n in sizes.items())
    part = part[(slice(None), slice(None), *map(partition.crop, partition.grid))]
    if len(part) < sizes.get(None, 1):
        part = np.concatenate([part, np.zeros_like(part)])
    names = [None, "coil", *partition.grid]
    part = rearranged(part, [names.index(axis) if axis in names else None for axis in sizes])
    maps[region] = np.broadcast_to(part, [span.stop - span.start for span in region])


def check_maps_name(path: str) -> None:
    if output_format(path) not in (".cfl", ".npy"):
        raise InputError(f"--save-maps takes a .cfl or .npy file, not {path}")


def write_maps(path: str, maps: Any, scan: Scan, overwrite: bool) -> None:
    """A .npy has the axes that `Scan` takes, and a .cfl has BART's."""
    names = list(replace(scan, maps=maps).axes_of("maps"))
    if len(names) > len(scan.axes) if scan.trajectory is None else names[-1] == "set":
        names = [f"{_SETS}s" if name == _SETS else name for name in names[:-1]] + [_SETS]
    if output_format(path) == ".npy":
        write_image(path, maps, names, overwrite=overwrite)
        return
    long = [name for name, size in zip(names, maps.shape, strict=True) if size > 1]
    # As `--maps` reads them: by name where the scan says which axis is x, and otherwise in order.
    in_order = [axis for axis in cfl.AXES if axis in scan.axes] == list(scan.axes)
    by_name = (in_order or scan.voxel_size or scan.matrix) and set(long) <= set(cfl.AXES)
    spatial = [name for name in (SPATIAL_AXES if by_name else names) if name in SPATIAL_AXES]
    spatial = [name for name in spatial if name in long]
    others = [name for name in long if name not in spatial]
    arranged = rearranged(maps, [names.index(name) for name in spatial + others])
    axes = [*(spatial if by_name else SPATIAL_AXES[: len(spatial)]), *others]
    places = [axes.index(axis) if axis in axes else None for axis in SPATIAL_AXES]
    arranged = rearranged(arranged, [*places, *range(len(spatial), len(axes))])
    cfl.write_cfl(Path(path), arranged, [*SPATIAL_AXES, *others], cfl.AXES, overwrite)
