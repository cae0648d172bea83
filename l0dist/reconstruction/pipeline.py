"""From a scan's file to its image: the one way through, which every caller takes.

    read -> check -> plan -> calibrate -> for each block: model, solve -> assemble

The plan decides only where things are. Blocks come from a `Source`, which is the scan in memory,
its copy in the work directory, or slabs on the workers. They go to an `Output`, which remembers
those that are finished. `Tasks` runs each step in this process or on a cluster.
"""

import itertools
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from importlib import import_module
from typing import TYPE_CHECKING, Any

import numpy as np

from l0dist.cluster.start import LARGE_SCAN_BYTES, cancel_launch, embedded_cluster, launching_ahead
from l0dist.cluster.tasks import Tasks
from l0dist.errors import InputError
from l0dist.formats.contents import Contents, is_numeric
from l0dist.formats.infer.assembly import assemble
from l0dist.formats.infer.conventions import centred
from l0dist.formats.options import ReadOptions
from l0dist.mri.coils.calibration import Calibration, calibrate, choose_blocks, measure_level
from l0dist.mri.delays import with_delays_corrected
from l0dist.mri.scan import Scan
from l0dist.mri.settings import Settings
from l0dist.mri.sources import InMemory, Source
from l0dist.mri.survey import Findings, Portion, Survey, conclude, portions
from l0dist.reconstruction import planner
from l0dist.reconstruction.ingest import Staged, is_on_disk
from l0dist.reconstruction.like import DEFAULT_METHOD, Like, settings_like
from l0dist.reconstruction.maps import MapEstimator
from l0dist.reconstruction.notebook import shown_in_notebook
from l0dist.reconstruction.output import Ending, Output, open_output
from l0dist.reconstruction.planner import Plan
from l0dist.reconstruction.record import Stopwatch, make_record, warn_of
from l0dist.reconstruction.result import Reconstruction
from l0dist.reconstruction.work import WorkDirectory
from l0dist.solvers.driver import NO_HOOKS, Hooks, Progress
from l0dist.store.locations import Location
from l0dist.store.reading import read

if TYPE_CHECKING:
    from distributed import Client


def reconstruct(
    scan: Scan | Location | np.ndarray,
    method: str = DEFAULT_METHOD,
    *,
    like: Like | None = None,
    client: "Client | None" = None,
    workers: int | None = None,
    memory_limit: str | int | None = None,
    split: str = "auto",
    work_directory: Location | None = None,
    hooks: Hooks = NO_HOOKS,
    on_plan: Callable[[Plan], None] | None = None,
    prior: Callable[[np.ndarray, float], np.ndarray] | None = None,
    **options: object,
) -> Reconstruction:
    """Reconstruct the image of an MRI scan, in this process or on a Dask cluster.

    Each doubt about the image is raised as a `ResultWarning`, and kept in the result's `notes`.

    Args:
        scan: A Scan, a file that `read` takes, or an array of k-space, whose axes are inferred.
        method: "frame" (the default), "zero-filled", or another that `l0dist methods` lists.
        like: An earlier result, its record, or a file that holds either. Its method and options
            apply wherever none is given here.
        client: A Dask client, on whose workers the work then runs.
        workers: How many worker processes to start; 0 keeps the work in this process. By default
            a small scan starts none, and a large one starts one for each core.
        memory_limit: For each worker, in bytes or as text such as "4GB". By default they share
            the machine's memory.
        split: "blocks" solves slices, planes and frames separately. "coupled" spreads each whole
            volume over the workers. "auto" couples only what does not fit one worker.
        work_directory: A folder or s3:// location for unfinished work, which the workers can
            reach and the caller removes. The same call with the same one resumes; any other call
            starts afresh there. By default a temporary folder.
        hooks: Callbacks that follow or cancel the run.
        on_plan: Called with the plan before the long work begins.
        prior: A denoiser, `prior(image, threshold) -> image`, in place of the method's shrinkage.
        **options: The method's own, which `l0dist methods NAME` lists. For "frame", a higher
            `weight` (a share of the image's peak, 0.003 to 0.1) is smoother. `joint` names the
            axis to solve as one series, or is "none"; by default it is a time or echo axis along
            which the sampling differs.

    Example:
        >>> from l0dist.mri.simulation import simulate
        >>> scan, truth = simulate((32, 32), coils=2, rate=2)
        >>> result = l0dist.reconstruct(scan, weight=0.01)
        >>> result.image.shape, result.converged
        ((32, 32), True)
    """
    clock = Stopwatch()
    scan = given = _scan_of(scan)
    settings = Settings.parse(*settings_like(like, method, options | {"prior": prior}))
    resources = planner.Resources.of(client, workers, memory_limit, split, hooks)
    with ExitStack() as stack:
        hooks = stack.enter_context(shown_in_notebook(hooks))
        if client is None and workers != 0 and 8 * np.prod(scan.shape) > LARGE_SCAN_BYTES:
            stack.enter_context(launching_ahead())

        survey = check(scan, client, hooks)
        scan = with_delays_corrected(scan)
        plan = planner.choose(scan, settings, resources, survey)
        clock.lap("check")
        if on_plan:
            on_plan(plan)

        work = stack.enter_context(
            WorkDirectory.of_scan(work_directory, plan, survey, settings, hooks)
        )
        if client is None and plan.workers:
            import_module("l0dist.store.strict")  # Now, while the workers are importing too.
            client = stack.enter_context(embedded_cluster(plan.workers, int(plan.memory_limit)))
        else:
            cancel_launch()
        clock.lap("start")

        tasks = Tasks(client, hooks)
        source = _source(scan, survey, plan, work, tasks)
        source.despiked, source.threads = settings.drops_spikes, plan.threads
        output = open_output(plan, work.folder)
        calibration, endings, resumed = work.attempt(
            lambda: _solve_scan(scan, source, output, settings, work, tasks)
        )
        image = work.detached(output.image, keep=resources.own_cluster)
        clock.lap("solve")

    record = make_record(scan, survey, settings, plan, calibration, endings, work.notes)
    record |= {"resumed_blocks": resumed, "seconds": clock.seconds()}
    warn_of(record["notes"])
    statuses = [ending.status for ending in endings]
    history = endings[0].history if len(endings) == 1 else []
    axes = plan.partition.image_axes
    maps = MapEstimator(given, survey.fingerprint, plan, calibration, settings)
    return Reconstruction(
        image, axes, statuses, history, record, plan, scan.axes, scan.voxel_size, maps
    )


def _scan_of(given: Any) -> Scan:
    if isinstance(given, Scan):
        return given
    if isinstance(given, str | os.PathLike):
        return read(given)
    dtype = getattr(given, "dtype", None)
    if not (hasattr(given, "shape") and isinstance(dtype, np.dtype) and is_numeric(dtype)):
        raise InputError(
            "reconstruct takes a Scan, a file's path or a NumPy array of numbers, "
            f"not {type(given).__name__}"
        )
    try:
        scan, peaks = assemble(Contents("NumPy", {"": given}), ReadOptions())
        return centred(scan, peaks, None) if peaks else scan
    except InputError as error:
        raise InputError(
            f"{error}; in Python, name an array's axes with l0dist.Scan(kspace, axes='coil,y,x')"
        ) from error


def check(scan: Scan, client: Any, hooks: Hooks) -> Survey:
    """Read every sample once: on the workers, if they can open the scan themselves."""

    def examined() -> Iterator[tuple[Portion, Findings]]:
        for _, group in itertools.groupby(portions(scan), lambda portion: portion.name):
            parts = list(group)
            tasks = Tasks(client if client and is_on_disk(parts[0].array) else None, hooks)
            yield from tasks.stage("checking", Portion.examine, parts)

    return conclude(scan, examined())


def _source(scan: Scan, survey: Survey, plan: Plan, work: WorkDirectory, tasks: Tasks) -> Source:
    if plan.in_memory:
        return InMemory(scan, plan.partition, survey.sampling)
    assert work.folder
    if plan.split == "coupled" and scan.trajectory is not None:
        from l0dist.reconstruction.spread import Spread

        return Spread.declare_for(scan, plan.partition, work.folder, tasks.client)
    if plan.split == "coupled":
        from l0dist.reconstruction.coupled import Coupled

        return Coupled.declare(scan, plan.partition, work.folder, tasks.client)
    return Staged.declare(scan, plan.partition, survey.sampling, work.folder)


def _solve_scan(
    scan: Scan,
    source: Source,
    output: Output,
    settings: Settings,
    work: WorkDirectory,
    tasks: Tasks,
) -> tuple[Calibration, list[Ending], int]:
    """Carry on from whatever the work directory holds. Also say how many blocks that was."""
    calibration = work.calibration()
    if calibration is None:
        energies = source.load(scan, tasks, work.task_hooks(tasks.client))
        with work.discarded_if_refused():
            calibration = calibrate_scan(source, settings, scan.noise_covariance, tasks, energies)
        work.keep(calibration)

    count = source.partition.count
    endings: dict[int, Ending] = {}
    for _, found in tasks.each("checking", output.finished, tasks.in_batches(output.marked())):
        endings |= found
    resumed = len(endings)

    if source.spans_cluster:  # Each block then uses every worker, and is driven from here.
        tasks = Tasks(None, tasks.hooks)
    solver = _BlockSolver(source, output, calibration, settings, work.task_hooks(tasks.client))
    batches = source.batches([n for n in range(count) if n not in endings], tasks.threads)
    tasks.hooks.report(Progress("blocks", resumed, count, {}))
    for _, found in tasks.each("blocks", solver.solve, batches, work.relay_progress):
        endings |= found
        tasks.hooks.report(Progress("blocks", len(endings), count, {}))
    return calibration, [endings[number] for number in range(count)], resumed


def calibrate_scan(
    source: Source,
    settings: Settings,
    noise_covariance: np.ndarray | None,
    tasks: Tasks,
    energies: np.ndarray | None = None,
) -> Calibration:
    """Settle what all blocks share from a few strong ones, and then each image's own level."""
    count, each = source.partition.count, source.partition.blocks_per_image
    if energies is None:
        energies = np.ones(count)
        batches = tasks.in_batches(range(count)) if count > 1 else []
        for numbers, found in tasks.each("measuring", source.energies, batches):
            energies[numbers] = found
    shared = partial(_calibrate_from, source, settings, noise_covariance)
    [(_, calibration)] = tasks.stage("calibrating", shared, [choose_blocks(energies)])
    if count == each or not settings.kind.needs_model:
        return calibration
    chosen = [
        [first + n for n in choose_blocks(energies[first : first + each])]
        for first in range(0, count, each)
    ]
    levels: dict[int, tuple[float, float]] = {}
    measuring = partial(_levels_of, source, calibration)
    for images, own in tasks.each("measuring", measuring, tasks.in_batches(chosen)):
        levels |= {numbers[0] // each: level for numbers, level in zip(images, own, strict=True)}
    return calibration.with_levels(levels, settings)


def _calibrate_from(
    source: Source, settings: Settings, covariance: np.ndarray | None, numbers: Sequence[int]
) -> Calibration:
    return calibrate(source.excerpts(numbers), settings, covariance)


def _levels_of(
    source: Source, calibration: Calibration, images: Sequence[Sequence[int]]
) -> list[tuple[float, float]]:
    return [measure_level(source.excerpts(numbers), calibration.whitening) for numbers in images]


@dataclass(frozen=True)
class _BlockSolver:
    """What a task needs, besides the numbers of its blocks."""

    source: Source
    output: Output
    calibration: Calibration
    settings: Settings
    hooks: Hooks

    def solve(self, numbers: Sequence[int]) -> dict[int, Ending]:
        partition = self.source.partition
        endings = self.output.finished(numbers)  # By a worker that has since died.
        remaining = [number for number in numbers if number not in endings]
        for number, block in zip(remaining, self.source.blocks(remaining), strict=True):
            self.hooks.raise_if_cancelled()
            # Only a lone or coupled block reports its iterations.
            followed = partition.count == 1 or self.source.spans_cluster
            hooks = self.hooks if followed else Hooks(cancelled=self.hooks.cancelled)
            hooks = replace(hooks, checkpoints=self.output.checkpoints(number))
            calibration = self.calibration.of_image(number // partition.blocks_per_image)
            solved = self.source.solve(block, calibration, self.settings, hooks)
            endings[number] = self.output.put(number, solved)
        return endings
