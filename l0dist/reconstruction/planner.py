"""Choosing how to run a reconstruction: the coarsest split that fits memory, and where."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

from l0dist.cluster.machine import (
    IDLE_BYTES,
    default_workers,
    format_memory,
    machine_memory,
    parse_memory,
)
from l0dist.cluster.watch import Watch
from l0dist.errors import InputError, unknown_name
from l0dist.mri.field_of_view import widening
from l0dist.mri.imaging import block_memory
from l0dist.mri.joining import joint_axis
from l0dist.mri.off_grid_memory import driver_memory, off_grid_memory, share_memory
from l0dist.mri.partition import Partition
from l0dist.mri.sampling import Sampling
from l0dist.mri.scan import Scan
from l0dist.mri.settings import Settings
from l0dist.mri.survey import Survey, is_volume, survey
from l0dist.reconstruction.planes import packed_shapes, portion_bytes
from l0dist.solvers.driver import NO_HOOKS, Hooks

SPLITS = ("auto", "blocks", "coupled")
#: Work that takes about as long as starting a cluster would save; see `_effort`.
SMALL_EFFORT = 2**24
_SMALL_BYTES = 128 << 20
# A series up to this long is solved whole. A longer one, or one that does not fit, takes the first
# of these windows that fits: the frames that it keeps, and its halo at either side.
_LONGEST_WHOLE = 96
_WINDOWS = (64, 8), (40, 8), (24, 6), (12, 4), (6, 3)
_STORED_PARTITION = ("sizes", "image_sizes", "readout", "joint", "window", "halo", "widening")
_STORED_PLAN = (
    *("split", "small", "workers", "worker_bytes", "memory_limit", "disk_bytes"),
    *("checkpointed", "reason", "chunks"),
)


@dataclass(frozen=True)
class Resources:
    """What the user asked for, or what their cluster has."""

    #: Worker processes; 0 for this process alone, and None for the planner's choice.
    workers: int | None
    memory_limit: int | None
    split: str
    #: Tasks that share one worker's memory.
    threads: int = 1
    own_cluster: bool = False

    @classmethod
    def of(
        cls,
        client: Any,
        workers: int | None,
        memory_limit: str | int | None,
        split: str,
        hooks: Hooks = NO_HOOKS,
    ) -> "Resources":
        if split not in SPLITS:
            raise unknown_name("split", split, SPLITS)
        if workers is not None and not (isinstance(workers, Integral) and workers >= 0):
            raise InputError(f"workers must be a whole number, 0 or more, not {workers!r}")
        limit = parse_memory(memory_limit)
        if client is None:
            return cls(workers and int(workers), limit, split)
        if not hasattr(client, "nthreads"):
            raise InputError(f"client must be a distributed.Client, not {type(client).__name__}")
        Watch(client, hooks).wait_for_workers()  # Their memory decides the plan.
        found = client.sync(client.scheduler.identity)["workers"].values()
        limits = filter(None, [limit, *(worker["memory_limit"] for worker in found)])
        threads = max((worker["nthreads"] for worker in found), default=1)
        return cls(max(1, len(found)), min(limits, default=None), split, threads, own_cluster=True)

    @property
    def idle_bytes(self) -> int:
        # Others' workers share no pages with a launcher, and a nanny ends them short of the limit.
        return IDLE_BYTES + (60_000_000 if self.own_cluster else 0)

    def limit_for(self, workers: int) -> float:
        if self.own_cluster:
            return self.memory_limit or math.inf
        return self.memory_limit or machine_memory() // max(1, workers)


@dataclass(frozen=True)
class Plan:
    """How a reconstruction is split and where it runs: `result.plan`, and what `--dry-run` prints.

    Attributes:
        split: "blocks" or "coupled".
        workers: The number of worker processes; 0 for this process.
        worker_bytes: The least memory limit under which a worker can do its part.
        disk_bytes: About how much the work directory will hold.
        reason: Why it was split in this way.

    Example:
        >>> from l0dist.mri.simulation import simulate
        >>> l0dist.reconstruct(simulate((32, 32), coils=2, rate=2)[0]).plan.brief()
        '1 block of 32 × 32 with 2 coils, in process'
    """

    #: "blocks" or "coupled".
    split: str
    partition: Partition
    #: Quick enough, and small enough, to be done in memory in one process.
    small: bool
    #: Worker processes; 0 for this process.
    workers: int
    #: The least memory limit under which a worker can do its part.
    worker_bytes: int
    memory_limit: float
    #: About how much the work directory will hold.
    disk_bytes: int
    #: Whether one block takes long enough to be worth checkpoints.
    checkpointed: bool
    reason: str
    #: Of the array (volume, plane, coil, line) from which planes are read.
    chunks: tuple[int, ...] | None = None
    notes: tuple[str, ...] = ()
    #: Over which a block in this process may share its work.
    threads: int = 1

    @property
    def geometry(self) -> Partition:
        """Another name for `partition`.

        :meta private:
        """
        return self.partition

    @property
    def in_memory(self) -> bool:
        """Whether the run needs no work on disk.

        :meta private:
        """
        return self.split == "blocks" and self.small and not self.workers

    def brief(self) -> str:
        """The plan in one line."""
        partition = self.partition
        kind = "plane" if partition.readout else "block"
        kind = "coupled problem" if self.split == "coupled" else kind
        shape = " × ".join(map(str, partition.block_shape))
        where = f"on {_counted(self.workers, 'worker')}" if self.workers else "in process"
        coils = _counted(partition.coils, "coil")
        series = f" ({partition.frames} along {partition.joint}, joined)" if partition.joint else ""
        return f"{_counted(partition.count, kind)} of {shape}{series} with {coils}, {where}"

    def explain(self) -> str:
        """The plan, its reason, and the memory and disk that it needs, in a few lines."""
        limit = format_memory(self.memory_limit) if self.memory_limit < math.inf else "none"
        lines = [
            f"plan: {self.brief()}",
            f"split: {self.split}, because {self.reason}",
            f"joint: {self._joint()}",
            f"memory: {format_memory(self.worker_bytes)} a process (limit: {limit})",
        ]
        if self.in_memory:
            return "\n".join([*lines, "disk: none; the scan is small, so no cluster is started"])
        lines.append(f"disk: about {format_memory(self.disk_bytes)} in the work directory")
        if self.chunks:
            _, planes, _, run = self.chunks
            lines.append(f"chunks: {_counted(planes, 'plane')} × {run} measured lines, all coils")
        return "\n".join(lines)

    def _joint(self) -> str:
        partition = self.partition
        if not partition.halo:
            return partition.joint or "none"
        return (
            f"{partition.joint}, in windows of {partition.window} with a halo of {partition.halo}"
        )

    def to_json(self) -> dict[str, Any]:
        """The plan as in `record["plan"]`."""
        partition = self.partition
        names = ("split", "reason", "workers", "worker_bytes", "disk_bytes")
        blocks = {"blocks": partition.count, "block_shape": list(partition.block_shape)}
        axes = {name: getattr(partition, name) for name in ("readout", "joint", "window", "halo")}
        return {name: getattr(self, name) for name in names} | blocks | axes


def stored_plan(planned: Plan) -> dict[str, Any]:
    """All of a plan, as a job's result keeps it. These names are a stored format."""
    partition = {name: getattr(planned.partition, name) for name in _STORED_PARTITION}
    return {name: getattr(planned, name) for name in _STORED_PLAN} | {"geometry": partition}


def restored_plan(stored: dict[str, Any]) -> Plan:
    """The inverse of `stored_plan`. What an earlier release did not store takes its default."""
    kept = stored["geometry"]
    partition = Partition(**{name: kept[name] for name in _STORED_PARTITION if name in kept})
    fields = {name: stored[name] for name in _STORED_PLAN}
    fields["chunks"] = stored["chunks"] and tuple(stored["chunks"])
    return Plan(partition=partition, **fields)


def plan(
    scan: Scan,
    settings: Settings,
    *,
    client: Any = None,
    workers: int | None = None,
    memory_limit: str | int | None = None,
    split: str = "auto",
    examine: bool = True,
) -> Plan:
    """How `reconstruct` would run, or an InputError with the memory that it would need.

    Without `examine` no sample is read: a volume that has no mask is taken to split into planes,
    and a series to be joined.
    """
    resources = Resources.of(client, workers, memory_limit, split)
    return choose(scan, settings, resources, survey(scan) if examine else None)


def choose(scan: Scan, settings: Settings, resources: Resources, found: Survey | None) -> Plan:
    """The first of the ways to run that fits in memory."""
    tried = []
    for choice in _ways(scan, settings, resources, found):
        if _fits(choice):
            settings.check_size(choice.partition.block_shape, scan.coils)
            return choice
        tried.append(choice)
    least = min(tried, key=lambda choice: choice.worker_bytes)
    raise InputError(
        f"{least.brief()}, needs {format_memory(least.worker_bytes)} of memory for each worker, "
        f"but the limit is {format_memory(least.memory_limit)} (see --memory-limit)"
    )


def coarsest_partition(scan: Scan, settings: Settings, found: Survey) -> Partition:
    """The scan's blocks, where memory is no object."""
    return next(_ways(scan, settings, Resources(0, None, "blocks"), found)).partition


def _ways(
    scan: Scan, settings: Settings, resources: Resources, found: Survey | None
) -> Iterator[Plan]:
    """From the coarsest split to the finest."""
    sampling = found.sampling if found else None
    partition = Partition.of(scan, sampling)
    if not found and is_volume(scan):
        sampling = None if scan.mask is None else Sampling.of_mask(scan.axes, scan.mask)
        usual = "x" if scan.trajectory is None else "z"
        partition = replace(partition, readout=sampling.readout() if sampling else usual)
    if found and settings.kind.needs_model:
        partition = replace(partition, widening=widening(scan))
    settings, joint = _at_most(scan, settings), joint_axis(scan, settings, read=bool(found))
    if resources.split == "coupled":
        if joint and settings.joint:
            raise InputError("a series that is solved as one cannot be coupled: leave out --split")
        coupled = _coupled(scan, settings, resources, partition, None)
        yield _apart(coupled, joint, "the split is coupled")
        return
    if joint:
        for window, halo in ((_LONGEST_WHOLE, 0), *_WINDOWS):
            if (scan.sizes[joint] > window + 2 * halo) == bool(halo):
                series = partition.joined(joint, window, halo)
                yield _blocks(scan, settings, resources, series, sampling)
        if settings.joint:
            return
    why = "a few of them together do not fit in a worker's memory"
    blocks = _blocks(scan, settings, resources, partition, sampling)
    if _is_quicker_spread(scan, settings, resources, blocks):
        spread = _coupled(scan, settings, resources, partition, None)
        yield replace(spread, reason="one volume would leave all workers but one idle")
    yield _apart(blocks, joint, why)
    if resources.split == "auto" and _can_couple(scan, settings):
        yield _apart(_coupled(scan, settings, resources, partition, blocks), joint, why)


def _at_most(scan: Scan, settings: Settings) -> Settings:
    """The settings with as many sets of maps as the scan has, or as calibration may yet choose."""
    sets = settings.coil.map_sets or min(2, scan.coils)
    if scan.maps is not None:
        sets = min(2, scan.maps.shape[-1]) if "set" in scan.axes_of("maps") else 1
    return replace(settings, coil=replace(settings.coil, map_sets=sets))


def _apart(planned: Plan, joint: str | None, why: str) -> Plan:
    note = f"warning: the images along {joint} were solved one by one, since {why}"
    return replace(planned, notes=(note,)) if joint else planned


def _fits(choice: Plan) -> bool:
    return choice.worker_bytes <= choice.memory_limit


def _can_couple(scan: Scan, settings: Settings) -> bool:
    dimensions, kind = len(Partition.of(scan).grid), settings.kind
    if scan.trajectory is None:
        return dimensions > 1
    return dimensions == 3 and (kind.takes_prior or not kind.needs_model)


def _is_quicker_spread(scan: Scan, settings: Settings, resources: Resources, blocks: Plan) -> bool:
    """For a lone volume off the grid. Without a cluster, threads of this process do the same."""
    lone = blocks.partition.count == 1 and not blocks.small and resources.split == "auto"
    shared = resources.own_cluster and min(resources.workers or 0, scan.coils) > 1
    return lone and shared and scan.trajectory is not None and _can_couple(scan, settings)


def _blocks(
    scan: Scan,
    settings: Settings,
    resources: Resources,
    partition: Partition,
    sampling: Sampling | None,
) -> Plan:
    stored = {name: 8 * math.prod(array.shape) for name, array in scan.arrays.items()}
    solving = block_memory(partition.block_shape, scan.coils, settings, partition.frames)
    if scan.trajectory is not None:
        solving = off_grid_memory(partition, settings)
    effort = _effort(scan, partition, settings)
    in_memory = IDLE_BYTES + solving + (4 if partition.readout else 2) * sum(stored.values())
    small = (
        partition.count * effort <= SMALL_EFFORT
        and sum(stored.values()) <= _SMALL_BYTES
        and in_memory <= resources.limit_for(1)
    )
    chunks, held = None, 0
    if partition.readout:
        shape, chunks = packed_shapes(partition, sampling)
        stored["kspace"], held = 8 * math.prod(shape), 8 * math.prod(chunks[:3]) * shape[3]
    moving = max(min(size, portion_bytes(size)) for size in stored.values())
    needed = resources.idle_bytes + resources.threads * max(solving + held, 4 * moving)

    workers = resources.workers
    if workers is None:
        room = machine_memory() // (resources.memory_limit or needed)
        workers = 0 if small else max(1, min(default_workers(), room))
    if not resources.own_cluster:
        workers = min(workers, partition.count) if partition.count > 1 else 0
    # A lone block has to itself the cores of its worker, or those that were not made workers.
    threads = resources.threads if partition.count == 1 else 1
    if not workers and resources.workers != 0:
        threads = resources.workers or default_workers()
    return Plan(
        "blocks",
        partition,
        small,
        workers,
        in_memory if small and not workers else needed,
        resources.limit_for(workers),
        sum(stored.values()) + 8 * math.prod(partition.image_shape),
        effort > SMALL_EFFORT // 2,
        _why_blocks(partition),
        chunks,
        threads=threads,
    )


def _coupled(
    scan: Scan, settings: Settings, resources: Resources, partition: Partition, blocks: Plan | None
) -> Plan:
    from l0dist.cluster.coupled.memory import coupled_memory

    if not _can_couple(scan, settings):
        raise InputError(
            "only a Cartesian scan in two or three dimensions can be coupled, or a volume off the "
            "grid that is solved by frame"
        )
    partition = replace(partition, readout=None)
    shape, workers = partition.block_shape, resources.workers
    if workers is None:
        quick = not blocks and partition.count * _effort(scan, partition, settings) <= SMALL_EFFORT
        workers = 0 if quick else default_workers()
    images = 8
    if scan.trajectory is not None:
        shares = max(1, workers) * resources.threads
        needed = resources.idle_bytes + resources.threads * share_memory(
            partition, settings, shares
        )
        images += 5 + scan.coils
        if (own := IDLE_BYTES + driver_memory(partition, settings, shares)) > machine_memory():
            raise InputError(
                f"this process would need {format_memory(own)} for the images of a volume of "
                f"shape {shape}, but it has {format_memory(machine_memory())}"
            )
    elif workers:
        needed = resources.idle_bytes + coupled_memory(shape, scan.coils, settings, workers)
    else:
        needed = resources.idle_bytes + block_memory(shape, scan.coils, settings)
    reason = "it was asked for"
    if blocks:
        reason = f"one block would need {format_memory(blocks.worker_bytes)} in one process"
    disk = 8 * math.prod(scan.shape) + 8 * images * partition.count * math.prod(shape)
    limit, threads = resources.limit_for(workers), default_workers() if workers else 1
    return Plan(
        "coupled", partition, False, workers, needed, limit, disk, True, reason, threads=threads
    )


def _effort(scan: Scan, partition: Partition, settings: Settings) -> float:
    """One block's work. By default a pixel costs as much to shrink as eight coils' FFTs."""
    pixels = math.prod(partition.block_shape) * partition.frames
    pixels *= 1 if scan.trajectory is None else 4
    if not settings.kind.needs_model:
        return pixels * scan.coils / 8
    iterations = settings.options.get("max_iterations") or 0
    return pixels * (scan.coils + 8) * max(8 if settings.basis else 1, iterations / 30)


def _why_blocks(partition: Partition) -> str:
    if partition.readout:
        return f"whole lines along {partition.readout} were measured, so planes are independent"
    if partition.joint:
        return "each series, or window of one, fits in one process"
    if len(partition.grid) == 3:
        return "the sampling varies along every axis, and a whole volume fits in one process"
    return "each image is independent of the others, and fits in one process"


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"
