"""Doing a job's work: on one worker for a small job, or driving the cluster for a large one."""

import hashlib
import time
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from l0dist.errors import InputError, ResultWarning, RunError
from l0dist.formats.atomic import naming_full_disk
from l0dist.reconstruction.pipeline import reconstruct
from l0dist.reconstruction.problems import solve_stored
from l0dist.reconstruction.record import versions
from l0dist.reconstruction.sparse import solve
from l0dist.service.jobs import inputs, results
from l0dist.service.jobs.attempts import (
    AttemptFolder,
    NoResultError,
    ProgressWriter,
    WorkerDiedError,
)
from l0dist.service.jobs.bundle import Bundle, open_bundle
from l0dist.service.jobs.queue import JobRow
from l0dist.service.jobs.roots import check_unchanged
from l0dist.solvers.driver import Hooks
from l0dist.solvers.result import Status
from l0dist.store.locations import DamagedStoreError, remove


@dataclass(frozen=True)
class AttemptSpec:
    """All that an attempt is told. It holds paths, never arrays."""

    job: JobRow
    input_file: Path
    folder: AttemptFolder
    memory_limit: int | None


def execute(spec: AttemptSpec, client: Any = None) -> None:
    """Run to the end and commit the result in the attempt's folder."""
    # The record keeps each doubt. A worker's or the service's log is not the place for it.
    warnings.filterwarnings("ignore", category=ResultWarning)
    with naming_full_disk(spec.folder.path):
        _execute(spec, client)


def _execute(spec: AttemptSpec, client: Any) -> None:
    job, folder = spec.job, spec.folder
    if not folder.leased:
        raise InputError(
            f"a worker cannot see {folder.path}: the workspace must be on a file system that the "
            "service and the workers share, under the same path"
        )
    folder.claim()
    began, reporter = time.perf_counter(), ProgressWriter(folder)
    try:
        _check_input(job)
        bundle = _open_input(spec)
        output = _RUNNERS[job.request.kind](spec, bundle, reporter.hooks, client)
    except DamagedStoreError as error:
        if str(folder.work) not in str(error):
            raise
        remove(folder.work)  # Unlike results, it is not flushed, so a power cut can spoil it.
        raise RunError(f"its saved work had to be thrown away: {error}") from error
    finally:
        # If the input changed meanwhile, that is the cause of whatever came of it.
        _check_input(job)
    if (status := output.record.get("status")) in (Status.DIVERGED, Status.NON_FINITE):
        raise NoResultError(f"{job.request.method_name} failed ({status}), so there is no result")
    record = output.record | {"job": job.id, "name": job.request.name, "attempts": job.attempts}
    record.setdefault("seconds", {"total": round(time.perf_counter() - began, 4)})
    reporter.hooks.raise_if_cancelled()
    results.store(folder, output, record)
    history = [{"step": step, **row} for step, row in enumerate(output.history, start=1)]
    folder.commit(
        output.converged, results.plain(record), results.plain(history) or reporter.history
    )


def _check_input(job: JobRow) -> None:
    if job.request.input and job.stamps is not None:
        check_unchanged(job.request.input, job.stamps)


def _open_input(spec: AttemptSpec) -> Bundle:
    files = spec.job.request.input
    if files and spec.job.stamps is not None:
        return inputs.gather(**files.model_dump())
    return open_bundle(spec.input_file)


def _reconstruct(spec: AttemptSpec, bundle: Bundle, hooks: Hooks, client: Any) -> results.JobOutput:
    request = spec.job.request
    options: dict[str, Any] = request.options
    done = reconstruct(
        inputs.unpack_scan(bundle),
        request.method_name,
        client=client,
        workers=None if client else 0,
        memory_limit=spec.memory_limit,
        work_directory=spec.folder.work,
        hooks=hooks,
        **options,
    )
    return results.of_reconstruction(done)


def _solve(spec: AttemptSpec, bundle: Bundle, hooks: Hooks, client: Any) -> results.JobOutput:
    request = spec.job.request
    options: dict[str, Any] = request.options | inputs.array_options(bundle)
    problem, split = inputs.unpack_problem(bundle), options.pop("split", "auto")
    method, work = request.method_name, spec.folder.work
    if not spec.job.estimate.spread:  # As release 0.1.0 ran it, whose checkpoints it continues.
        system = problem.operator(), problem.data()
        done = solve(*system, method, checkpoints=work, hooks=hooks, **options)
        return results.of_solve(done, _provenance(spec, _fingerprint(bundle)))
    where = {"client": client, "memory_limit": spec.memory_limit, "split": split}
    done = solve_stored(
        problem, method, options, work_directory=work, hooks=hooks, keep=True, **where
    )
    account = {name: done.details[name] for name in ("plan", "resumed_blocks", "notes")}
    return results.of_solve(done, _provenance(spec, done.details["fingerprint"]) | account)


def _sweep(spec: AttemptSpec, bundle: Bundle, hooks: Hooks, client: Any) -> results.JobOutput:
    from l0dist.sweeps.run import sweep

    request = spec.job.request
    unpack = inputs.unpack_scan if inputs.holds_scan(bundle) else inputs.unpack_problem
    options: dict[str, Any] = request.options | inputs.array_options(bundle)
    options |= {"method": request.method} if request.method else {}
    subject, store = unpack(bundle), spec.folder.result
    grid = request.grid or ()
    done = sweep(subject, grid, client=client, store=store, progress=False, hooks=hooks, **options)
    # The next attempt does only those points again. The last one lets them stand as failed rows.
    if spec.job.failures < request.retries and _lost_points(done):
        raise WorkerDiedError("a worker died on some of its points")
    return results.of_sweep(done, subject, _provenance(spec, _fingerprint(bundle)) | {"grid": grid})


def _lost_points(done: Any) -> bool:
    """Whether a point failed with its worker, which may have been no fault of its own."""
    reasons = {record["key"]: record["values"]["reason"] for record in done.store.records()}
    return any(reason.startswith("its worker died") for reason in reasons.values())


_RUNNERS = {"reconstruct": _reconstruct, "solve": _solve, "sweep": _sweep}


def _fingerprint(bundle: Bundle) -> str:
    digest = hashlib.sha256(bundle.header())
    for piece in bundle.pieces():
        digest.update(piece)
    return digest.hexdigest()


def _provenance(spec: AttemptSpec, fingerprint: str) -> dict[str, Any]:
    request = spec.job.request
    settings = {"method": request.method_name, "options": request.options}
    return {"fingerprint": fingerprint, **settings, "versions": versions()}
