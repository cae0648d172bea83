"""Reducing the samples of a large volume off the grid to weights, maps, a kernel and Aᴴb.

Each piece is a task that reads a run of shots at a time. All but Aᴴb, which the solver's
checkpoints hold, are kept in the work directory, so a later attempt finds them there.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from l0dist.cluster.tasks import Tasks
from l0dist.mri.coils.calibration import Calibration
from l0dist.mri.coils.centre import NoCalibrationError, calibration_region
from l0dist.mri.density import density_in_parts
from l0dist.mri.model import CoilModel, coil_model, unit_maps
from l0dist.mri.noncartesian import first_density
from l0dist.mri.normal_form import sampling_norm
from l0dist.mri.settings import Settings
from l0dist.mri.shots import PART_BYTES, Runs, run_length, slab_rows
from l0dist.operators.coils import Coils
from l0dist.operators.nufft import NonUniformFourier
from l0dist.operators.toeplitz import Convolution, doubled
from l0dist.solvers import vectors
from l0dist.solvers.methods.frame import Projection
from l0dist.store.layout import StoredArray, create_array
from l0dist.store.locations import join, read_json, write_json

_COILS_A_TASK = 2
#: Samples a voxel that are gridded at once. Each batch costs a transform of the whole grid.
BATCH_SHARE = 0.25


@dataclass(frozen=True)
class Gridded:
    """One block's pieces in the work directory. It pickles as a few locations."""

    runs: Runs
    folder: str
    calibration: Calibration
    #: (virtual coil, coil): takes raw samples to the whitened, compressed and scaled ones.
    mixing: np.ndarray
    #: Whether it has coil maps. Without them it can only be zero-filled.
    modelled: bool
    #: (run, sample, 4): three coordinates and the weight, which is 0 where nothing was measured.
    points: StoredArray
    #: (set, virtual coil, *grid), and as in `Model`.
    maps: StoredArray
    to_data_units: StoredArray
    spectrum: StoredArray
    #: Of one coil.
    samples: int = 0
    spikes: int = 0
    #: That of a weighted sample.
    noise: float = 0.0
    maps_norm: float = 0.0

    @classmethod
    def of(
        cls, runs: Runs, calibration: Calibration, settings: Settings, folder: str, tasks: Tasks
    ) -> "Gridded":
        """With its weights and maps made, or found."""
        partition, coils, modelled = runs.partition, None, settings.kind.needs_model
        if modelled and partition.coils > 1 and not runs.map_axes:
            fitting = _once(folder, "coils", _coils, runs, calibration, settings)
            [(_, stored)] = tasks.stage("calibrating", _call, [fitting])
            coils, modelled = CoilModel.from_json(stored) if stored else None, bool(stored)
        mixing = coils.mixing if coils else np.eye(partition.coils, dtype="c8") / calibration.scale
        sets = len(runs.given_maps(slice(0, 1))) if runs.map_axes else coils.sets if coils else 1
        grid, rows, (axis, length) = (
            partition.block_shape,
            slab_rows(partition),
            run_length(partition),
        )
        longest = math.prod((partition.sample_sizes | {axis: length}).values())
        slab, fine = (rows, *grid[1:]), doubled(grid)
        planes = max(1, PART_BYTES // (4 * math.prod(fine[1:])))
        points, maps, units, spectrum = (
            create_array(join(folder, name), shape, dtype, chunks)
            for name, dtype, shape, chunks in (
                ("points", np.float32, (len(runs), longest, 4), (1, longest, 4)),
                ("maps", np.complex64, (sets, len(mixing), *grid), (sets, 1, *slab)),
                ("units", np.float32, (sets, *grid), (sets, *slab)),
                ("spectrum", np.float32, fine, (planes, *fine[1:])),
            )
        )
        bare = cls(runs, folder, calibration, mixing, modelled, points, maps, units, spectrum)
        starts = range(0, grid[0], rows) if modelled else ()
        slabs = [
            _once(folder, f"maps-{at}", bare._map, coils, slice(at, at + rows)) for at in starts
        ]
        weighing = _once(folder, "points", bare._weigh)
        found = dict(tasks.stage("weighting", _call, [weighing, *slabs]))
        samples, spikes, power = found.pop(weighing)
        noise = calibration.noise / calibration.scale * math.sqrt(power / max(samples, 1))
        norm = max(found.values(), default=0.0)
        return replace(bare, samples=samples, spikes=spikes, noise=noise, maps_norm=norm)

    def projection(self, tasks: Tasks) -> Projection:
        """It also stores the kernel's spectrum."""
        kernel = _once(self.folder, "spectrum", self._convolve)
        jobs: list[Callable[[], Any]] = [
            kernel,
            *(partial(self._project, some) for some in self._coil_groups()),
        ]
        back, square = np.zeros(self.to_data_units.shape, np.complex64), 0.0
        for job, found in tasks.stage("gridding", _call, jobs):
            if job is kernel:
                size = found * self.maps_norm
            else:
                back += found[0]
                square += found[1]
        return Projection(back, math.sqrt(square), size)

    def zero_filled(self, tasks: Tasks) -> np.ndarray:
        power = np.zeros(self.runs.partition.block_shape, np.float32)
        for _, found in tasks.stage("gridding", self._power, self._coil_groups()):
            power += found
        return (np.sqrt(power) * np.float32(self.calibration.scale)).astype(np.complex64)

    def _coil_groups(self) -> list[slice]:
        return [slice(at, at + _COILS_A_TASK) for at in range(0, len(self.mixing), _COILS_A_TASK)]

    def _weigh(self) -> tuple[int, int, float]:
        """Store the points. Return the samples, the spikes, and the sum of squared weights."""
        starts, samples, spikes = [], 0, 0
        for number, run in enumerate(self.runs.cleaned()):
            points = np.zeros(self.points.shape[1:], np.float32)
            points[: len(run.mask), :3] = run.trajectory
            self.points[number] = points
            starts.append(np.pad(first_density(run), (0, len(points) - len(run.mask))))
            spikes += run.spikes
        grid = self.runs.partition.block_shape
        densities = density_in_parts(lambda number: self.points[number][:, :3], grid, starts)
        for number, density in enumerate(densities):
            self.points[number] = np.column_stack([self.points[number][:, :3], np.sqrt(density)])
            samples += int(np.count_nonzero(density))
        return samples, spikes, math.fsum(each.sum(dtype=float) for each in densities)

    def _map(self, coils: CoilModel | None, rows: slice) -> float:
        """Store a slab of the maps, and return its norm."""
        grid = self.runs.partition.block_shape
        if coils:
            maps = coils.maps(grid, rows)
        elif self.runs.map_axes:
            maps = unit_maps(self.runs.given_maps(rows))
        else:
            maps = np.ones((1, 1, len(range(grid[0])[rows]), *grid[1:]), np.complex64)
        scale = np.full(maps[:, 0].shape, self.calibration.scale, np.float32)
        self.maps[:, :, rows] = maps
        self.to_data_units[:, rows] = coils.to_data_units(maps) if coils else scale
        return Coils(maps).norm_bound()

    def _convolve(self) -> float:
        """Store the kernel's spectrum, and return ‖F‖."""
        grid = self.runs.partition.block_shape
        batches = self._batches((self.points[number],) for number in range(len(self.runs)))
        convolution = Convolution.of(((each[:, :3], each[:, 3]) for (each,) in batches), grid)
        for start in range(0, len(convolution.spectrum), step := self.spectrum.chunks[0]):
            self.spectrum[start : start + step] = convolution.spectrum[start : start + step]
        return sampling_norm(convolution, grid)

    def _project(self, coils: slice) -> tuple[np.ndarray, float]:
        """These coils' parts of Aᴴb and of ‖b‖²."""
        images, square = self._images(coils)
        return Coils(self.maps[:, coils]).adjoint(images), square

    def _power(self, coils: slice) -> np.ndarray:
        return np.square(np.abs(self._images(coils)[0])).sum(axis=0)

    def _images(self, coils: slice) -> tuple[np.ndarray, float]:
        mixing, grid = self.mixing[coils], self.runs.partition.block_shape
        images, square = np.zeros((len(mixing), *grid), np.complex64), 0.0
        parts = (
            (self.points[number][: len(run.mask)], (mixing @ run.kspace).T)
            for number, run in enumerate(self.runs)
        )
        for points, values in self._batches(parts):
            fourier = NonUniformFourier(points[:, :3], grid, 1, points[:, 3])
            for image, samples in zip(images, values.T, strict=True):
                data = (samples * points[:, 3]).astype(np.complex64, copy=False)
                image += fourier.adjoint(data[None])[0]
                square += vectors.norm(data) ** 2
        return images, square

    def _batches(self, parts: Iterable[tuple[np.ndarray, ...]]) -> Iterator[list[np.ndarray]]:
        """Consecutive runs' arrays, joined along their first axis, which counts samples."""
        voxels, waiting = math.prod(self.runs.partition.block_shape), iter(parts)
        count = max(1, int(BATCH_SHARE * voxels / self.points.shape[1]))
        while joined := [
            np.concatenate(each) for each in zip(*islice(waiting, count), strict=True)
        ]:
            yield joined


def _coils(runs: Runs, calibration: Calibration, settings: Settings) -> dict[str, Any]:
    """The coil model as JSON; empty if the scan has no calibration region."""
    try:
        return coil_model(calibration_region(runs.excerpt()), calibration, settings).to_json()
    except NoCalibrationError:
        return {}


def _call(job: Callable[[], Any]) -> Any:
    return job()


def _once(folder: str, name: str, function: Callable[..., Any], *given: Any) -> Callable[[], Any]:
    """A job that calls a function, which returns JSON, unless an earlier attempt finished it."""
    return partial(_recalled, join(folder, "finished", name), partial(function, *given))


def _recalled(marker: str, function: Callable[[], Any]) -> Any:
    if (found := read_json(marker)) is None:
        write_json(marker, found := function())
    return found
