"""Writing a job's result to a file of the user's, whole or not at all."""

import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from l0dist.errors import InputError
from l0dist.formats import cfl
from l0dist.formats.atomic import check_free
from l0dist.formats.writing import MAGNITUDE_ENDINGS, check_output, output_format
from l0dist.store.layout import committed_kind
from l0dist.store.locations import DamagedStoreError, is_remote, join, read_json, write_json
from l0dist.store.overlap import check_apart
from l0dist.store.publishing import check_destination, published
from l0dist.store.results import solution_axes
from l0dist.store.writing import write

if TYPE_CHECKING:
    from l0dist.service.client.job import JobStatus


def check_saving(
    output: str, kind: str, overwrite: bool, inputs: Sequence[str], record: str | None = None
) -> None:
    """Refuse before the download what could not be written after it, or would harm `inputs`."""
    if kind == "sweep" and _is_folder(output):
        check_apart(inputs, [record], [output])
    else:
        check_apart(inputs, [output, record])
    if record:
        check_free(record, overwrite)
    if kind == "sweep" and _is_table(output):
        check_free(output, overwrite)
    elif (kind == "sweep" and _is_folder(output)) or output_format(output) == ".zarr":
        check_destination(output, overwrite)
    else:
        check_output(output, overwrite)


def save(
    output: str, kind: str, result: Any, record: dict[str, Any] | None, overwrite: bool
) -> None:
    """A sweep that was stopped has no `record` and no winner."""
    if kind == "reconstruct":
        write(output, result, overwrite=overwrite)
    elif kind == "solve":
        if result.x.ndim == 1 and output_format(output) in MAGNITUDE_ENDINGS:
            raise InputError(f"{output} would lose the signs of x: use .npy, .mat, .cfl or .zarr")
        write(output, result, overwrite=overwrite)
    elif _is_table(output):
        result.to_csv(output, overwrite)
    elif _is_folder(output):
        with published(output, overwrite) as place:
            shutil.copytree(result.store.location, place)
            result.to_csv(join(place, "table.csv"))
            if record is not None:
                _save_winner(join(place, "best.zarr"), result.best, record, overwrite)
    else:
        _save_winner(output, result.best, record or {}, overwrite)


def holds_points(output: str) -> bool:
    """Whether an output of this name gets a sweep's points, and not only its winner."""
    return _is_table(output) or _is_folder(output)


def make_folder(output: str) -> None:
    if not is_remote(output):
        Path(output).expanduser().parent.mkdir(parents=True, exist_ok=True)


def is_saved(output: str) -> bool:
    """Whether there is such an output. It appears whole or not at all."""
    return bool(committed_kind(output)) if is_remote(output) else _saved_at(output) is not None


def mark_fetched(output: str, job: "JobStatus") -> None:
    """Note beside an output which result it is, so that fetching a batch again can skip it."""
    write_json(_mark_of(output), _mark(output, job))


def was_fetched(output: str, job: "JobStatus") -> bool:
    """Whether this job's result was written there, and has not been touched since."""
    try:
        return read_json(_mark_of(output)) == _mark(output, job)
    except DamagedStoreError:
        return False


def _mark(output: str, job: "JobStatus") -> dict[str, object]:
    return {"version": 1, "job": job.id, "finished": job.finished, "written": _saved_at(output)}


def _mark_of(output: str) -> str:
    folder, slash, name = output.rstrip("/").rpartition("/")
    return f"{folder}{slash}.l0dist/{name}.fetched"


def _saved_at(output: str) -> float | None:
    """When an output on this machine was written, if it has been."""
    path = Path(output).expanduser()
    stem = path.suffix.lower() in ("", ".hdr", ".cfl") and not path.is_dir()
    try:
        return max(file.stat().st_mtime for file in (cfl.pair(path) if stem else [path]))
    except OSError:
        return None


def _save_winner(output: str, best: Any, record: dict[str, Any], overwrite: bool) -> None:
    labels = {name: record.get(name) for name in ("scan_axes", "voxel_size", "geometry")}
    image = best.array
    write(output, image, best.axes or solution_axes(image.ndim), overwrite=overwrite, **labels)


def _is_table(output: str) -> bool:
    return Path(output).suffix.lower() == ".csv"


def _is_folder(output: str) -> bool:
    return not is_remote(output) and Path(output).suffix.lower() in ("", ".zarr", ".sweep")
