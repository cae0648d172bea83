"""Sweeps over one scan, whose calibration and coil maps are shared by all points that can."""

import math
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from l0dist.cluster.tasks import Tasks
from l0dist.errors import InputError
from l0dist.formats.contents import check_memory
from l0dist.mri import metrics
from l0dist.mri.block import Block, BlockImage
from l0dist.mri.coils.calibration import Calibration, has_fixed_scale
from l0dist.mri.coils.centre import NoCalibrationError
from l0dist.mri.delays import with_delays_corrected
from l0dist.mri.diagnosis import diagnose
from l0dist.mri.holdout import HoldOut, hold_out
from l0dist.mri.imaging import choices_of, solve_model, to_image
from l0dist.mri.model import Model, prepare
from l0dist.mri.partition import Partition
from l0dist.mri.regrid import on_fast_grid
from l0dist.mri.scan import Scan
from l0dist.mri.settings import Settings
from l0dist.mri.simulation import is_fully_sampled, root_sum_of_squares, undersample
from l0dist.mri.sources import InMemory
from l0dist.mri.survey import survey
from l0dist.reconstruction.pipeline import calibrate_scan, reconstruct
from l0dist.reconstruction.planner import coarsest_partition
from l0dist.reconstruction.record import revision_of
from l0dist.reconstruction.work import WorkersCannotSeeError
from l0dist.solvers.driver import NO_HOOKS, Hooks
from l0dist.solvers.result import overall_status
from l0dist.store.identity import identity_of
from l0dist.store.sweeps import Record
from l0dist.sweeps.grid import SCAN_AXES, key_of
from l0dist.sweeps.study import HELD_OUT, Solved, Study, choose_score

_SCORES = ("psnr", "ssim", "relative_error")
#: Of a larger scan, points reconstruct only a few blocks; the winner then gets all of them.
_WHOLE_BYTES = 2**27
_SAMPLED_BLOCKS = 8


@dataclass(frozen=True)
class _Part:
    """A block that is ready to solve. One that needs no solver has its image instead."""

    finished: BlockImage | None = None
    model: Model | None = None
    spikes: int = 0
    held: HoldOut | None = None
    #: The held samples' weighted energy, and how much of it coil compression dropped.
    energy: float = 0.0
    dropped: float = 0.0


class ScanStudy(Study):
    default_method = "frame"
    data_axes = SCAN_AXES

    def __init__(
        self,
        scan: Scan,
        reference: Any,
        score: str | None,
        names: Collection[str],
        first: Mapping[str, Any],
    ) -> None:
        """`names` are those of all options, and `first` is the first point."""
        size = 8 * math.prod(scan.shape)
        check_memory("a sweep of this scan", 3 * size)
        found = survey(scan)
        scan = with_delays_corrected(scan)
        self._scan, self._fingerprint = scan, found.fingerprint
        self._partition, self.notes = Partition.of(scan, found.sampling), scan.notes
        with suppress(InputError):  # A bad point fails alone, when it is run.
            self._partition = coarsest_partition(scan, self._settings(first), found)
        self.axes = self._partition.image_axes
        self._numbers = list(range(self._partition.count))
        self.partial = size > _WHOLE_BYTES and self._partition.count > _SAMPLED_BLOCKS
        if self.partial:
            spread = np.linspace(0.15, 0.85, _SAMPLED_BLOCKS) * self._partition.count
            self._numbers = np.unique(spread.astype(int)).tolist()
        if reference is None and {"rate", "noise"} & set(names) and is_fully_sampled(scan):
            reference = root_sum_of_squares(scan)
        self.reference = None if reference is None else self._fitted(reference)
        self.score = choose_score(score, _SCORES, reference is not None)

    def _fitted(self, reference: Any) -> np.ndarray:
        values, shape = metrics.checked_reference(reference), self._partition.image_shape
        if values.squeeze().shape != tuple(size for size in shape if size > 1):
            raise InputError(f"the reference has shape {values.shape}, but the image {shape}")
        whole = np.abs(values.reshape(shape).astype(np.complex64))
        if self.partial:
            return self._stacked([whole[self._partition.image_region(n)] for n in self._numbers])
        return whole

    def identity(self) -> str:
        return identity_of(self._fingerprint, self.reference)

    def revision(self, options: Mapping[str, Any]) -> int:
        return revision_of(self._settings(options))

    def still_holds(self, options: Mapping[str, Any], record: Record) -> bool:
        # Nothing tells whether a user's prior still does the same.
        return options.get("prior") is None and super().still_holds(options, record)

    def sharing(self, options: Mapping[str, Any]) -> Any:
        try:
            settings = self._settings(options)
        except InputError as error:
            return str(error)
        shared: list[Any] = [
            key_of(self.split(options)[0]),
            settings.kind.needs_model,
            settings.coil,
        ]
        if self._scan.batch_axes:  # What decides how its images are joined, and their scales.
            shared += [settings.kind.takes_prior, settings.joint, has_fixed_scale(settings)]
        return shared

    def prepare(self, options: Mapping[str, Any]) -> tuple[Partition, list[_Part]]:
        settings, scan = self._settings(options), self._degraded(options)
        found = survey(scan)
        partition = coarsest_partition(scan, settings, found)
        if self.partial and partition != self._partition:
            raise InputError("this point changes how the scan splits, so points cannot compare")
        source = InMemory(scan, partition, found.sampling)
        source.despiked = settings.drops_spikes
        calibration = calibrate_scan(source, settings, scan.noise_covariance, Tasks(None, NO_HOOKS))
        numbers = self._numbers if self.partial else range(partition.count)
        parts = []
        for number, block in zip(numbers, source.blocks(numbers), strict=True):
            own = calibration.of_image(number // partition.blocks_per_image)
            part = None
            with suppress(NoCalibrationError):
                if settings.kind.needs_model and block.kspace.any():
                    part = self._modelled(block, own, settings)
            parts.append(part or _Part(source.solve(block, own, settings, NO_HOOKS)))
        return partition, parts

    def _modelled(self, block: Block, calibration: Calibration, settings: Settings) -> _Part:
        model = prepare(block, calibration, settings)
        if self.score != HELD_OUT:
            return _Part(None, model, block.spikes)
        held = hold_out(model.mask, on_grid=block.trajectory is None, series=model.series)
        kept = total = held.energy(model.data)
        # Otherwise fewer virtual coils would win, merely by having less to predict.
        if len(model.data) < block.coils and block.trajectory is None:
            raw = block.kspace.swapaxes(0, 1) if block.joint else on_fast_grid(block).kspace
            total = held.energy(np.tensordot(calibration.whitening / model.scale, raw, 1))
        return _Part(None, model, block.spikes, held, total, max(total - kept, 0))

    def solve(
        self,
        shared: tuple[Partition, list[_Part]],
        options: Mapping[str, Any],
        hold_out: bool,
        hooks: Callable[[int], Hooks],
    ) -> Solved:
        settings, (partition, parts) = self._settings(options), shared
        solved, missed = [], 0.0
        for number, part in enumerate(parts):
            if part.finished:
                solved.append(part.finished)
                continue
            assert part.model
            held = part.held if hold_out else None
            model = part.model.restricted(~held.held) if held else part.model
            result = solve_model(model, settings, hooks(number))
            fitted, choices = part.model.refitted(result), choices_of(model, result)
            ending = result.status, result.iterations, result.history
            choices["spikes"] = part.spikes
            solved.append(BlockImage(to_image(fitted, result.x), *ending, choices))
            if held:
                predicted = fitted.operator.forward(result.x)
                missed += held.energy(predicted - fitted.data) + part.dropped
        image = self._assembled(partition, [block.image for block in solved])
        scores = self._scores(image)
        if hold_out:
            # Zero-filling predicts zero for every sample that it was not given.
            total = sum(part.energy for part in parts)
            scores[HELD_OUT] = math.sqrt(missed / total) if total else 1.0
        history = max((block.history for block in solved), key=len)
        status = overall_status([block.status for block in solved])
        notes = diagnose([block.choices for block in solved])
        return Solved(image, status, len(history), history, scores, notes=notes)

    def solve_whole(
        self, options: Mapping[str, Any], client: Any, folder: str, hooks: Hooks
    ) -> Solved:
        _, method, settings = self.split(options)
        scan = replace(self._degraded(options), notes=())  # The sweep has these already.
        run = partial(reconstruct, scan, method, work_directory=folder, hooks=hooks, **settings)
        try:
            whole = run(client=client)
        except WorkersCannotSeeError:  # A sweep promises to need no shared folder.
            whole = run(workers=0)
        return Solved(
            whole.array,
            whole.status,
            whole.record["iterations"],
            whole.history,
            {},
            notes=whole.notes,
        )

    def _settings(self, options: Mapping[str, Any]) -> Settings:
        settings = Settings.parse(*self.split(options)[1:])
        settings.check_size(self._partition.block_shape, self._partition.coils)
        return settings

    def _degraded(self, options: Mapping[str, Any]) -> Scan:
        changes = self.split(options)[0]
        if not changes:
            return self._scan
        return undersample(self._scan, changes.pop("rate", 1), **changes)[0]

    def _assembled(self, partition: Partition, images: list[Any]) -> np.ndarray:
        if self.partial:
            return self._stacked(list(map(partition.cropped, images, self._numbers)))
        return partition.assemble(images)

    def _stacked(self, parts: list[np.ndarray]) -> np.ndarray:
        """The sampled blocks' images along a first axis; those of a series, frame by frame."""
        axes, joint = self._partition.image_axes, self._partition.joint
        if joint:
            parts = [frame for part in parts for frame in np.moveaxis(part, axes.index(joint), 0)]
        return np.stack([part.squeeze() for part in parts])

    def _scores(self, image: np.ndarray) -> dict[str, float]:
        if self.reference is None:
            return {}
        magnitude = np.abs(image)
        return {name: getattr(metrics, name)(magnitude, self.reference) for name in _SCORES}
