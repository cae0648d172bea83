"""A Cartesian scan, each of whose volumes is solved as one problem across the workers."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from l0dist.cluster.coupled.checkpoints import SlabCheckpoints, check_shared
from l0dist.cluster.coupled.imaging import reconstruct_volume
from l0dist.cluster.coupled.memory import volume_cutting
from l0dist.cluster.coupled.recovery import until_done
from l0dist.cluster.coupled.slabs import SLAB_BYTES, Cutting, Layout
from l0dist.cluster.coupled.space import Rows, SlabSpace
from l0dist.cluster.coupled.team import Team
from l0dist.cluster.coupled.volume import Volume
from l0dist.errors import InputError
from l0dist.mri.coils.calibration import Calibration, calibrate, choose_blocks
from l0dist.mri.partition import Partition, energy
from l0dist.mri.scan import Scan
from l0dist.mri.settings import Settings
from l0dist.solvers.driver import NO_HOOKS, Hooks, Progress
from l0dist.solvers.result import Status
from l0dist.store.layout import StoredArray, commit, committed_kind, create_array, read_marker
from l0dist.store.locations import Location, join

_VERSION = 1


@dataclass(frozen=True)
class CoupledImage:
    #: In the work directory, with the scan's `image_sizes`.
    image: StoredArray
    #: One of each for every volume.
    statuses: list[Status]
    iterations: list[int]
    #: That of the last volume.
    history: list[dict[str, float]]
    calibration: Calibration


def reconstruct_coupled(
    scan: Scan,
    settings: Settings,
    *,
    client: Any,
    work_directory: Location,
    hooks: Hooks = NO_HOOKS,
) -> CoupledImage:
    """Resume or start a reconstruction, on the client's workers or, with None, in this process.

    The scan's samples must be finite and, with a client, in files that the workers can read.
    The work directory must belong to this scan and these settings alone.
    """
    geometry = Partition.of(scan)
    if len(geometry.grid) < 2:
        raise InputError("a coupled reconstruction needs two or three spatial axes")
    run = _Run(scan, geometry, settings, join(work_directory, "coupled"))
    return until_done(client, hooks, run.attempt)


@dataclass
class _Run:
    scan: Scan
    geometry: Partition
    settings: Settings
    folder: str
    #: Kept from the first attempt, so that sums are rounded alike after a recovery.
    cutting: Cutting | None = None

    def attempt(self, team: Team, hooks: Hooks) -> CoupledImage:
        geometry = self.geometry
        self.cutting = self.cutting or volume_cutting(
            geometry.block_shape, geometry.coils, self.settings, team.lanes
        )
        space = SlabSpace(team, self.cutting)
        check_shared(space, self.folder)
        volumes = [Volume(self.scan, geometry, number) for number in range(geometry.count)]
        calibration, image = self._calibration(space, volumes), self._declare_image()
        endings = []
        for volume in volumes:
            place = join(self.folder, "volumes", volume.number)
            if committed_kind(place) is None:
                self._solve(space, volume, calibration, image, place, hooks)
            endings.append(read_marker(place, "coupled volume", _VERSION))
            if len(volumes) > 1:
                hooks.report(Progress("blocks", len(endings), len(volumes), {}))
        statuses = [Status(ending["status"]) for ending in endings]
        iterations = [len(ending["history"]) for ending in endings]
        return CoupledImage(image, statuses, iterations, endings[-1]["history"], calibration)

    def _calibration(self, space: SlabSpace, volumes: list[Volume]) -> Calibration:
        place = join(self.folder, "calibration")
        if committed_kind(place) is None:
            chosen = choose_blocks([energy(volume.centre().kspace) for volume in volumes])
            centres = [volumes[number].centre() for number in chosen]
            found = space.call(calibrate, centres, self.settings, self.scan.noise_covariance)
            commit(place, "coupled calibration", _VERSION, {"calibration": found.to_json()})
        marker = read_marker(place, "coupled calibration", _VERSION)
        return Calibration.from_json(marker["calibration"])

    def _declare_image(self) -> StoredArray:
        """Its chunks depend on the scan alone, so any workers can add to it."""
        geometry = self.geometry
        first, *others = geometry.grid
        chunks = {axis: geometry.image_sizes[axis] for axis in others}
        chunks[first] = max(1, SLAB_BYTES // (8 * math.prod(chunks.values())))
        return create_array(
            join(self.folder, "image"),
            geometry.image_shape,
            np.complex64,
            [chunks.get(axis, 1) for axis in geometry.image_axes],
            axes=geometry.image_axes,
        )

    def _solve(
        self,
        space: SlabSpace,
        volume: Volume,
        calibration: Calibration,
        image: StoredArray,
        place: str,
        hooks: Hooks,
    ) -> None:
        hooks.raise_if_cancelled()
        store = SlabCheckpoints(space, place, "")
        hooks = replace(hooks, checkpoints=store)
        solved = reconstruct_volume(space, volume, calibration, self.settings, hooks)

        first = next(iter(self.geometry.grid))
        axis, offset = self.geometry.image_axes.index(first), self.geometry.crop(first).start
        chunks = Layout(image.shape, axis, image.chunks[axis])
        rows = Rows(solved.image, 0, [(a + offset, b + offset) for a, b in chunks.spans])
        space.visit(chunks, _write, rows, image, self.geometry, volume.number)
        commit(
            place, "coupled volume", _VERSION, {"status": solved.status, "history": solved.history}
        )
        store.clear()


def _write(
    chunks: Layout,
    slab: int,
    rows: np.ndarray,
    image: StoredArray,
    geometry: Partition,
    number: int,
) -> None:
    _, *others = geometry.grid
    cropped = rows[(slice(None), *map(geometry.crop, others))]
    region = list(geometry.image_region(number))
    region[chunks.axis] = slice(*chunks.span(slab))
    absent = [n for n, axis in enumerate(geometry.image_axes) if axis not in geometry.grid]
    image[tuple(region)] = np.expand_dims(cropped, absent)
