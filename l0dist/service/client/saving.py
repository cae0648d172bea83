"""Writing a job's result to a file of the user's, whole or not at all."""

import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from l0dist.errors import InputError
from l0dist.formats.atomic import check_free
from l0dist.formats.writing import MAGNITUDE_ENDINGS, check_output, output_format
from l0dist.service.jobs.results import axes_of
from l0dist.store.locations import is_remote, join
from l0dist.store.overlap import check_apart
from l0dist.store.publishing import check_destination, published
from l0dist.store.writing import write


def check_saving(output: str, kind: str, overwrite: bool, inputs: Sequence[str]) -> None:
    """Refuse before the download what could not be written after it, or would harm `inputs`."""
    if kind == "sweep" and _is_folder(output):
        check_apart(inputs, folders=[output])
    else:
        check_apart(inputs, [output])
    if kind == "sweep" and _is_table(output):
        check_free(output, overwrite)
    elif (kind == "sweep" and _is_folder(output)) or output_format(output) == ".zarr":
        check_destination(output, overwrite)
    else:
        check_output(output, overwrite)


def save(output: str, kind: str, result: Any, record: dict[str, Any], overwrite: bool) -> None:
    if kind == "reconstruct":
        write(output, result, overwrite=overwrite)
    elif kind == "solve":
        if result.x.ndim == 1 and output_format(output) in MAGNITUDE_ENDINGS:
            raise InputError(f"{output} would lose the signs of x: use .npy, .mat, .cfl or .zarr")
        write(output, result.x, axes_of(result.x), overwrite=overwrite)
    elif _is_table(output):
        result.to_csv(output, overwrite)
    elif _is_folder(output):
        with published(output, overwrite) as place:
            shutil.copytree(result.store.location, place)
            result.to_csv(join(place, "table.csv"))
            _save_winner(join(place, "best.zarr"), result.best, record, overwrite)
    else:
        _save_winner(output, result.best, record, overwrite)


def _save_winner(output: str, best: Any, record: dict[str, Any], overwrite: bool) -> None:
    labels = {name: record.get(name) for name in ("scan_axes", "voxel_size", "geometry")}
    write(output, best.image, best.axes or axes_of(best.image), overwrite=overwrite, **labels)


def _is_table(output: str) -> bool:
    return Path(output).suffix.lower() == ".csv"


def _is_folder(output: str) -> bool:
    return not is_remote(output) and Path(output).suffix.lower() in ("", ".zarr", ".sweep")
