"""Choosing how to run a reconstruction: the coarsest split that fits memory, and where."""

import math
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
from l0dist.errors import InputError, unknown_name
from l0dist.mri.imaging import block_memory
from l0dist.mri.partition import Partition, scan_arrays
from l0dist.mri.sampling import Sampling
from l0dist.mri.scan import Scan
from l0dist.mri.settings import Settings
from l0dist.mri.survey import Survey, survey
from l0dist.reconstruction.planes import packed_shapes, portion_bytes

SPLITS = ("auto", "blocks", "coupled")
#: Work that takes about as long as starting a cluster would save; see `_effort`.
SMALL_EFFORT = 2**24
_SMALL_BYTES = 128 << 20
_STORED_PARTITION = ("sizes", "image_sizes", "readout")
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
    #: Tasks that share one worker's memory.
    threads: int = 1
    own_cluster: bool = False

    @classmethod
    def of(cls, client: Any, workers: int | None, memory_limit: str | int | None) -> "Resources":
        if workers is not None and not (isinstance(workers, Integral) and workers >= 0):
            raise InputError(f"workers must be a whole number, 0 or more, not {workers!r}")
        limit = parse_memory(memory_limit)
        if client is None:
            return cls(workers and int(workers), limit)
        if not hasattr(client, "nthreads"):
            raise InputError(f"client must be a distributed.Client, not {type(client).__name__}")
        found = client.sync(client.scheduler.identity)["workers"].values()
        limits = filter(None, [limit, *(worker["memory_limit"] for worker in found)])
        threads = max((worker["nthreads"] for worker in found), default=1)
        return cls(max(1, len(found)), min(limits, default=None), threads, own_cluster=True)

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
    #: "blocks" or "coupled".
    split: str
    geometry: Partition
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

    @property
    def in_memory(self) -> bool:
        return self.split == "blocks" and self.small and not self.workers

    def brief(self) -> str:
        geometry = self.geometry
        kind = "plane" if geometry.readout else "block"
        kind = "coupled problem" if self.split == "coupled" else kind
        shape = " × ".join(map(str, geometry.block_shape))
        where = f"on {_counted(self.workers, 'worker')}" if self.workers else "in process"
        coils = _counted(geometry.coils, "coil")
        return f"{_counted(geometry.count, kind)} of {shape} with {coils}, {where}"

    def explain(self) -> str:
        limit = format_memory(self.memory_limit) if self.memory_limit < math.inf else "none"
        lines = [
            f"plan: {self.brief()}",
            f"split: {self.split}, because {self.reason}",
            f"memory: {format_memory(self.worker_bytes)} a process (limit: {limit})",
        ]
        if self.in_memory:
            return "\n".join([*lines, "disk: none; the scan is small, so no cluster is started"])
        lines.append(f"disk: about {format_memory(self.disk_bytes)} in the work directory")
        if self.chunks:
            _, planes, _, run = self.chunks
            lines.append(f"chunks: {_counted(planes, 'plane')} × {run} measured lines, all coils")
        return "\n".join(lines)

    def to_json(self) -> dict[str, Any]:
        geometry = self.geometry
        names = ("split", "reason", "workers", "worker_bytes", "disk_bytes")
        blocks = {"blocks": geometry.count, "block_shape": list(geometry.block_shape)}
        return (
            {name: getattr(self, name) for name in names} | blocks | {"readout": geometry.readout}
        )


def stored_plan(planned: Plan) -> dict[str, Any]:
    """All of a plan, as a job's result keeps it. These names are a stored format."""
    geometry = {name: getattr(planned.geometry, name) for name in _STORED_PARTITION}
    return {name: getattr(planned, name) for name in _STORED_PLAN} | {"geometry": geometry}


def restored_plan(stored: dict[str, Any]) -> Plan:
    """The inverse of `stored_plan`. What an earlier release did not store takes its default."""
    kept = stored["geometry"]
    geometry = Partition(**{name: kept[name] for name in _STORED_PARTITION if name in kept})
    fields = {name: stored[name] for name in _STORED_PLAN}
    fields["chunks"] = stored["chunks"] and tuple(stored["chunks"])
    return Plan(geometry=geometry, **fields)


def plan(
    scan: Scan,
    settings: Settings,
    *,
    client: Any = None,
    workers: int | None = None,
    memory_limit: str | int | None = None,
    split: str = "auto",
    examine: bool | Survey = True,
) -> Plan:
    """How `reconstruct` would run, or an InputError with the memory that it would need.

    `examine` may be the scan's survey. If it is False no sample is read, and a volume that comes
    without a mask is taken to split into planes along x.
    """
    check_split(split)
    resources = Resources.of(client, workers, memory_limit)
    if examine is True:
        examine = survey(scan)
    sampling = examine.sampling if examine else None
    geometry = Partition.of(scan, sampling)
    if not examine and scan.trajectory is None and len(geometry.grid) == 3:
        sampling = None if scan.mask is None else Sampling.of_mask(scan.axes, scan.mask)
        geometry = replace(geometry, readout=sampling.readout() if sampling else "x")

    choices = [] if split == "coupled" else [_blocks(scan, settings, resources, geometry, sampling)]
    if split == "coupled" or (split == "auto" and not _fits(choices[0]) and _can_couple(scan)):
        choices.append(_coupled(scan, settings, resources, choices[0] if choices else None))
    for choice in filter(_fits, choices):
        settings.check_size(choice.geometry.block_shape, scan.coils)
        return choice
    least = min(choices, key=lambda choice: choice.worker_bytes)
    raise InputError(
        f"{least.brief()}, needs {format_memory(least.worker_bytes)} of memory for each worker, "
        f"but the limit is {format_memory(least.memory_limit)} (see --memory-limit)"
    )


def check_split(split: str) -> None:
    if split not in SPLITS:
        raise unknown_name("split", split, SPLITS)


def _fits(choice: Plan) -> bool:
    return choice.worker_bytes <= choice.memory_limit


def _can_couple(scan: Scan) -> bool:
    return scan.trajectory is None and len(Partition.of(scan).grid) > 1


def _blocks(
    scan: Scan,
    settings: Settings,
    resources: Resources,
    geometry: Partition,
    sampling: Sampling | None,
) -> Plan:
    stored = {name: 8 * math.prod(array.shape) for name, array in scan_arrays(scan).items()}
    solving = block_memory(geometry.block_shape, scan.coils, settings)
    if scan.trajectory is not None:  # The samples are not the image, and the grid is oversampled.
        samples = math.prod(scan.shape) // geometry.count
        solving += 8 * (5 * samples + 2 * math.prod(2 * size for size in geometry.block_shape))
    effort = _effort(scan, geometry, settings)
    in_memory = IDLE_BYTES + solving + (4 if geometry.readout else 2) * sum(stored.values())
    small = (
        geometry.count * effort <= SMALL_EFFORT
        and sum(stored.values()) <= _SMALL_BYTES
        and in_memory <= resources.limit_for(1)
    )
    chunks, held = None, 0
    if geometry.readout:
        shape, chunks = packed_shapes(geometry, sampling)
        stored["kspace"], held = 8 * math.prod(shape), 8 * math.prod(chunks[:3]) * shape[3]
    moving = max(min(size, portion_bytes(size)) for size in stored.values())
    needed = resources.idle_bytes + resources.threads * max(solving + held, 4 * moving)

    workers = resources.workers
    if workers is None:
        room = machine_memory() // (resources.memory_limit or needed)
        workers = 0 if small else max(1, min(default_workers(), room))
    if not resources.own_cluster:
        workers = min(workers, geometry.count) if geometry.count > 1 else 0
    return Plan(
        "blocks",
        geometry,
        small,
        workers,
        in_memory if small and not workers else needed,
        resources.limit_for(workers),
        sum(stored.values()) + 8 * math.prod(geometry.image_shape),
        effort > SMALL_EFFORT // 2,
        _why_blocks(geometry),
        chunks,
    )


def _coupled(scan: Scan, settings: Settings, resources: Resources, blocks: Plan | None) -> Plan:
    from l0dist.cluster.coupled.memory import coupled_memory

    if not _can_couple(scan):
        raise InputError("only a Cartesian scan in two or three dimensions can be coupled")
    geometry = Partition.of(scan)
    shape, workers = geometry.block_shape, resources.workers
    if workers is None:
        quick = not blocks and geometry.count * _effort(scan, geometry, settings) <= SMALL_EFFORT
        workers = 0 if quick else default_workers()
    if workers:
        needed = resources.idle_bytes + coupled_memory(shape, scan.coils, settings, workers)
    else:
        needed = resources.idle_bytes + block_memory(shape, scan.coils, settings)
    reason = "it was asked for"
    if blocks:
        reason = f"one block would need {format_memory(blocks.worker_bytes)} in one process"
    disk = 8 * math.prod(scan.shape) + 8 * 8 * math.prod(geometry.image_shape)
    limit = resources.limit_for(workers)
    return Plan("coupled", geometry, False, workers, needed, limit, disk, True, reason)


def _effort(scan: Scan, geometry: Partition, settings: Settings) -> float:
    """One block's work. By default a pixel costs as much to shrink as eight coils' FFTs."""
    pixels = math.prod(geometry.block_shape) * (1 if scan.trajectory is None else 4)
    if not settings.kind.needs_model:
        return pixels * scan.coils / 8
    iterations = settings.options.get("max_iterations") or 0
    return pixels * (scan.coils + 8) * max(8 if settings.basis else 1, iterations / 30)


def _why_blocks(geometry: Partition) -> str:
    if geometry.readout:
        return f"whole lines along {geometry.readout} were measured, so planes are independent"
    if len(geometry.grid) == 3:
        return "the sampling varies along every axis, and a whole volume fits in one process"
    return "each image is independent of the others, and fits in one process"


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"
