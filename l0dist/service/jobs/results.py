"""A job's result: stored in its attempt's folder, and made again into a Python object."""

import math
import weakref
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from l0dist.errors import InputError, RunError
from l0dist.formats.lazy import EAGER_BYTES
from l0dist.mri.scan import Scan
from l0dist.service.jobs.attempts import VERSION, AttemptFolder, History, NoResultError
from l0dist.solvers.result import Result, Status
from l0dist.store.locations import read_json, write_json
from l0dist.store.results import open_result, solution_axes, write_result

if TYPE_CHECKING:
    from l0dist.sweeps.result import Sweep


@dataclass(frozen=True)
class JobOutput:
    converged: bool
    record: dict[str, Any]
    #: Whatever else is needed to make the object again.
    details: dict[str, Any]
    #: None for a sweep, which has written its own store.
    array: Any = None
    axes: tuple[str, ...] = ()
    history: History = field(default_factory=list)


def of_reconstruction(done: Any) -> JobOutput:
    from l0dist.reconstruction.planner import stored_plan

    details = {"kind": "reconstruct", "plan": stored_plan(done.plan), "statuses": done.statuses}
    details |= {"history": done.history, "scan_axes": done.scan_axes}
    return JobOutput(done.converged, done.record, details, done.array, done.axes, done.history)


def of_solve(done: Result, provenance: dict[str, Any]) -> JobOutput:
    facts = {item.name: getattr(done, item.name) for item in fields(done) if item.name != "x"}
    brief = ("status", "iterations", "residual_norm", "operator_calls")
    record = provenance | {name: facts[name] for name in brief} | {"converged": done.converged}
    details = {"kind": "solve", "facts": facts}
    return JobOutput(
        done.converged, record, details, done.x, solution_axes(done.x.ndim), done.history
    )


def of_sweep(done: Any, subject: Any, provenance: dict[str, Any]) -> JobOutput:
    record = provenance | done.summary()
    if isinstance(subject, Scan):
        record |= {"scan_axes": subject.axes, "voxel_size": subject.voxel_size}
        record["input"] = subject.source
        record["geometry"] = subject.geometry and subject.geometry.to_json()
    details = {"kind": "sweep", "keys": done.keys, "parameters": done.parameters}
    try:
        return JobOutput(done.best.converged, record, details)
    except RunError as error:  # Every point failed.
        raise NoResultError(str(error)) from error


def store(folder: AttemptFolder, output: JobOutput, record: dict[str, Any]) -> None:
    if output.array is not None:
        write_result(folder.result, output.array, output.axes, plain(record), overwrite=True)
    write_json(folder.details, {"version": VERSION, **_encoded(output.details)})


def restore(folder: Path, cleanup: Callable[[], None]) -> Any:
    """A Reconstruction, Result or Sweep, from a copy that `cleanup` removes after its use."""
    details = _decoded(read_json(folder / "details.json"))
    if details["version"] > VERSION:
        raise InputError("the result comes from a newer l0dist than this one: upgrade l0dist")
    if details["kind"] == "sweep":
        from l0dist.store.sweeps import SweepStore
        from l0dist.sweeps.result import Sweep

        store = SweepStore(folder / "result.zarr")
        weakref.finalize(store, cleanup)
        return Sweep(store, details["keys"], details["parameters"])
    stored = open_result(folder / "result.zarr")
    array: Any = stored.image
    # The x of a solve that had no plan fitted one worker, and has always come as a NumPy array.
    whole = details["kind"] == "solve" and "plan" not in stored.record
    if whole or math.prod(array.shape) * array.dtype.itemsize <= EAGER_BYTES:
        array = np.asarray(array)
        cleanup()
    else:
        weakref.finalize(array, cleanup)
    if details["kind"] == "solve":
        from l0dist.reconstruction.sparse import as_dask

        facts, x = details["facts"], array if isinstance(array, np.ndarray) else as_dask(array)
        return Result(x=x, **facts | {"status": Status(facts["status"])})

    from l0dist.reconstruction.planner import restored_plan
    from l0dist.reconstruction.result import Reconstruction

    return Reconstruction(
        array=array,
        axes=stored.axes,
        statuses=list(map(Status, details["statuses"])),
        history=details["history"],
        record=stored.record,
        plan=restored_plan(details["plan"]),
        scan_axes=tuple(details["scan_axes"]),
        voxel_size=stored.record["voxel_size"],
    )


def finished_points(location: Path, grid: Any, options: Mapping[str, Any]) -> "Sweep":
    """What a sweep's store holds, in the order of its grid, however far the sweep got."""
    from l0dist.store.sweeps import SweepStore
    from l0dist.sweeps.grid import expand, key_of
    from l0dist.sweeps.result import Sweep
    from l0dist.sweeps.study import RERUN

    points = expand(grid, options.get("draws"), options.get("draw_seed", 0))
    names = list({name: None for point in points for name in point})
    places = {key_of(point): place for place, point in reversed(list(enumerate(points)))}
    store, order = SweepStore(location), {}
    for record in store.records():
        point = {name: value for name, value in record["parameters"].items() if name in names}
        order[record["key"]] = places.get(key_of(point), len(points))
    keys = sorted((key for key in order if not key.endswith(RERUN)), key=order.__getitem__)
    return Sweep(store, keys, names)


def plain(value: Any) -> Any:
    """The value in strict JSON, which has null for NaN and Inf."""
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(name): plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(plain, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _encoded(value: Any) -> Any:
    """The value for Python's JSON, in a form from which arrays can be made again."""
    if isinstance(value, np.ndarray | complex):
        array = np.asarray(value)
        parts = [array.real.tolist(), array.imag.tolist() if array.dtype.kind == "c" else None]
        return {"ndarray": parts, "dtype": array.dtype.name}
    if isinstance(value, Mapping):
        return {name: _encoded(item) for name, item in value.items()}
    return list(map(_encoded, value)) if isinstance(value, list | tuple) else value


def _decoded(value: Any) -> Any:
    match value:
        case {"ndarray": [real, imaginary], "dtype": dtype}:
            array = np.array(real, dtype)
            return array[()] if imaginary is None else array + 1j * np.array(imaginary, dtype)
        case dict():
            return {name: _decoded(item) for name, item in value.items()}
    return list(map(_decoded, value)) if isinstance(value, list) else value
