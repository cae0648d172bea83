"""What a sweep returns: a table, lazy images, and the winner."""

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from l0dist.errors import InputError, RunError
from l0dist.formats.atomic import atomic_path
from l0dist.formats.lazy import EAGER_BYTES
from l0dist.reconstruction.result import html_picture
from l0dist.solvers.result import Status, html_table
from l0dist.store.locations import Location, join, read_json
from l0dist.store.problems import Member
from l0dist.store.sweeps import Record, SweepStore
from l0dist.sweeps.batches import FAILED
from l0dist.sweeps.grid import SCAN_AXES
from l0dist.sweeps.study import HIGHER_IS_BETTER, RERUN
from l0dist.sweeps.winner import doubts_about

COLUMNS = ("status", "score", "seconds", "reason", "iterations")
#: A file in the store.
SUBJECT = "subject.json"


@dataclass(frozen=True, repr=False, eq=False)
class Best:
    """A sweep's winner: the best setting, and its solution from all the data.

    It can be given to `write`, `plots.comparison`, `np.asarray` and `reconstruct(like=)`.

    Attributes:
        parameters: The method and every option: ``reconstruct(scan, **parameters)`` repeats it.
        score: Its score in the sweep's table.
        status: Why the solve on all the data stopped.
        iterations: How many that solve took.
        axes: The image's axes. None for a linear problem.

    Example:
        >>> A, b, _, _ = l0dist.random_problem(noise=0.01)
        >>> best = l0dist.sweep((A, b), {"sparsity": [5, 10]}, method="omp").best
        >>> best.parameters["sparsity"], best.x.shape
        (10, (200,))
    """

    parameters: dict[str, Any]
    score: float
    status: Status
    iterations: int
    axes: tuple[str, ...] | None
    _sweep: "Sweep"
    _record: Record

    @cached_property
    def image(self) -> np.ndarray:
        """The whole image, in memory."""
        return self._sweep.load_image(self._record)

    @property
    def array(self) -> np.ndarray | Member:
        """The image, for slicing. A large one stays in the store."""
        if self._record["image"] is not None:
            stored = Member(*self._sweep.store.locate_image(self._record))
            if stored.nbytes > EAGER_BYTES:
                return stored
        return self.image

    @property
    def x(self) -> np.ndarray:
        """Another name for `image`, for a linear problem's solution."""
        return self.image

    @property
    def record(self) -> dict[str, Any]:
        """How it was made: the keys of a reconstruction's `record` that a sweep knows."""
        options = dict(self.parameters)
        degraded = {name: options.pop(name) for name in SCAN_AXES if name in options}
        return {
            "method": options.pop("method", None),
            "options": options,
            "degraded": degraded or None,
            "status": str(self.status),
            "converged": self.converged,
            "statuses": {str(self.status): 1},
            "iterations": self.iterations,
            "notes": self._sweep.notes,
        } | self._sweep.subject.get("placement", {})

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.image, dtype, copy=copy)

    @property
    def converged(self) -> bool:
        """Whether the solve on all the data met its method's criterion."""
        return self.status is Status.CONVERGED

    @property
    def history(self) -> list[dict[str, float]]:
        """A row of named numbers for each iteration of the solve on all the data."""
        return json.loads(self._sweep.store.history(self._record))

    def __repr__(self) -> str:
        return f"Best({describe(self.parameters)}: {self._sweep.score} {self.score:.4g})"

    def _repr_html_(self) -> str:
        rows = {self._sweep.score: f"{self.score:.4g}", "status": self.status}
        table = html_table("Best setting", self.parameters | rows)
        if not self.axes:
            return table
        return f"<div>{table}{html_picture(self.image, self.axes)}</div>"


class Sweep:
    """What `sweep` returns: a table of scored settings, their images, and the winner.

    It is read from its store on demand. `len` gives the number of finished points.

    Example:
        >>> A, b, x, _ = l0dist.random_problem()
        >>> done = l0dist.sweep((A, b), {"sparsity": [5, 10]}, method="omp", reference=x)
        >>> done.score, list(done.ranked()["sparsity"]), done.images[0].shape
        ('relative_error', [10, 5], (200,))
    """

    def __init__(
        self,
        store: SweepStore,
        keys: Sequence[str] | None = None,
        parameters: Sequence[str] | None = None,
        owner: Any = None,
    ) -> None:
        self.store = store
        self.keys, self._parameters = keys, parameters
        self._best_keys = store.best_keys()
        # A temporary folder lasts as long as something refers to it.
        self._owner = owner

    @property
    def score(self) -> str:
        """The name of what the `score` column measures, such as "psnr" or "held_out"."""
        return self.store.score

    @property
    def higher_is_better(self) -> bool:
        """Whether a higher score is a better one."""
        return HIGHER_IS_BETTER[self.score]

    @property
    def notes(self) -> list[str]:
        """What was inferred about the scan and its winner. Each doubt begins with "warning: "."""
        winner = self._latest[self._best_keys["rerun"]]["notes"] if self._best_keys else []
        return [*self.store.notes, *winner, *self._doubts()]

    @cached_property
    def subject(self) -> dict[str, Any]:
        """What the store says of the scan or problem. An older store says nothing.

        :meta private:
        """
        return read_json(join(self.store.location, SUBJECT)) or {}

    def _doubts(self) -> list[str]:
        if not self._best_keys or self.subject.get("generated"):
            return []  # Among different problems, the winner is only the easiest.
        winner, rerun = (self._latest[self._best_keys[name]] for name in ("winner", "rerun"))
        return doubts_about(winner, rerun, self._rows)

    @cached_property
    def best_row(self) -> int | None:
        """The winner's row in the table; until there is one, the leader's."""
        keys = [row["key"] for row in self._rows]
        if self._best_keys and self._best_keys["winner"] in keys:
            return keys.index(self._best_keys["winner"])
        return next(iter(self.ranked().dropna(subset="score").index), None)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.best.image, dtype, copy=copy)

    @cached_property
    def _latest(self) -> dict[str, Record]:
        return {record["key"]: record for record in self.store.records()}

    @cached_property
    def _rows(self) -> list[Record]:
        keys = self.keys or [key for key in self._latest if not key.endswith(RERUN)]
        return [self._latest[key] for key in keys if key in self._latest]

    @cached_property
    def parameters(self) -> list[str]:
        """The names of the grid's axes, which are the table's first columns."""
        if self._parameters is not None:
            return list(self._parameters)
        return list({name: None for row in self._rows for name in row["parameters"]})

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row for each point. Its index is the point's number in `images` and `history`."""
        rows = self._rows
        metrics = [name for name in HIGHER_IS_BETTER if any(name in row["values"] for row in rows)]
        columns = {name: [row["parameters"].get(name) for row in rows] for name in self.parameters}
        columns |= {
            name: [row["values"].get(name) for row in rows] for name in (*COLUMNS, *metrics)
        }
        # Rows that another release made are never mixed with ours unmarked.
        made = [row for row in rows if row["values"]["status"] != FAILED]
        methods = {(row["parameters"].get("method"), row["revision"]) for row in made}
        if len(methods) > len(dict(methods)):
            columns["revision"] = [row["revision"] for row in rows]
        types = dict.fromkeys(("score", "seconds", *metrics), "float64") | {"iterations": "Int64"}
        for name in self.parameters:  # Whole numbers with gaps would otherwise turn into floats.
            if {type(value) for value in columns[name]} == {int, type(None)}:
                types[name] = "Int64"
        return pd.DataFrame(columns).astype(types)

    @property
    def images(self) -> "Images":
        """`images[row]` reads that point's image, made without any samples that were held out."""
        return Images(self, self._rows)

    @property
    def reference(self) -> np.ndarray | None:
        """The true image or signal that the points were scored against, if there is one."""
        return self.store.reference()

    def setting(self, row: int) -> dict[str, Any]:
        """One point's values on the grid's axes.

        Args:
            row: The point's row in `table`.
        """
        given = self._rows[row]["parameters"]
        return {name: given[name] for name in self.parameters if name in given}

    def history(self, row: int) -> list[dict[str, float]]:
        """A row of named numbers for each iteration of one point.

        Args:
            row: The point's row in `table`.
        """
        return json.loads(self.store.history(self._rows[row]))

    @cached_property
    def best(self) -> Best:
        """The winner. Raises an `Error` if the sweep did not finish or every point failed."""
        if not self._best_keys:
            if self._rows and all(row["values"]["status"] == FAILED for row in self._rows):
                first = self._rows[0]["values"]
                kind = InputError if first["bad_input"] else RunError
                raise kind(f"every point failed; the first: {first['reason']}")
            raise RunError("the sweep did not finish, so it has no winner yet: run it again")
        winner, rerun = (self._latest[self._best_keys[name]] for name in ("winner", "rerun"))
        values = rerun["values"]
        if values["status"] == FAILED:
            raise RunError(f"the winner failed on all the data: {values['reason']}")
        return Best(
            winner["parameters"],
            winner["values"]["score"],
            Status(values["status"]),
            values["iterations"],
            self.store.axes,
            self,
            rerun,
        )

    def load_image(self, record: Record) -> np.ndarray:
        """The image of a stored row.

        :meta private:
        """
        if (image := self.store.image(record)) is None:
            raise InputError(
                f"this point has no image: {record['values']['reason'] or 'none kept'}"
            )
        return image

    def to_csv(self, path: str | Path, overwrite: bool = False) -> None:
        """Write the table. Text that a spreadsheet would run as a formula gets a leading quote.

        Args:
            path: The file to write.
            overwrite: Whether an existing file may be replaced.
        """
        table = self.table.astype(object).map(_as_text).rename(columns=_as_text)
        with atomic_path(path, overwrite) as partial:
            table.to_csv(partial, index=False)

    def summary(self) -> dict[str, Any]:
        """The outcome in brief, as JSON."""
        winner = self._latest[self._best_keys["winner"]] if self._best_keys else None
        score = winner["values"]["score"] if winner else math.nan
        return {
            "points": len(self),
            "failed": sum(row["values"]["status"] == FAILED for row in self._rows),
            "score": self.score,
            "higher_is_better": self.higher_is_better,
            "best": winner["parameters"] if winner else None,
            "best_score": score if math.isfinite(score) else None,
            "notes": self.notes,
        }

    def headline(self) -> dict[str, str]:
        """The number of points, the score and the winner, as labelled lines of text."""
        summary = self.summary()
        return {
            "points": f"{summary['points']} ({summary['failed']} failed)",
            "score": f"{self.score}, {'higher' if self.higher_is_better else 'lower'} is better",
            "best": describe(summary["best"]) if summary["best"] else "none",
        }

    def ranked(self) -> pd.DataFrame:
        """The table, best first."""
        return self.table.sort_values("score", ascending=not self.higher_is_better, kind="stable")

    def __len__(self) -> int:
        return len(self._rows)

    def __repr__(self) -> str:
        return f"Sweep({'; '.join(f'{name}: {text}' for name, text in self.headline().items())})"

    def _repr_html_(self) -> str:
        leaders = self.ranked().head(8).drop(columns=self.score, errors="ignore")
        return html_table("Sweep", self.headline()) + leaders.to_html(float_format="{:.4g}".format)


class Images(Sequence[np.ndarray]):
    """A sweep's images by row, each read from the store when it is indexed."""

    def __init__(self, sweep: Sweep, rows: list[Record]) -> None:
        self._sweep, self._rows = sweep, rows

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, row: Any) -> Any:
        if isinstance(row, slice):
            return Images(self._sweep, self._rows[row])
        return self._sweep.load_image(self._rows[row])


def open_sweep(store: Location) -> Sweep:
    """Load a stored sweep, with every point in it, whichever run made it. It may still be running.

    Args:
        store: The folder or s3:// location that was given to `sweep`.

    Example:
        >>> grid = {"nonzeros": [2, 4]}
        >>> done = l0dist.sweep(l0dist.random_problem, grid, method="omp", store="study.zarr")
        >>> len(l0dist.open_sweep("study.zarr"))
        2
    """
    return Sweep(SweepStore(store))


def describe(parameters: dict[str, Any]) -> str:
    return ", ".join(
        f"{name}={value:.4g}" if isinstance(value, float) else f"{name}={value}"
        for name, value in parameters.items()
    )


def _as_text(value: Any) -> Any:
    if isinstance(value, str) and (
        value.lstrip().startswith(("=", "+", "-", "@")) or value.startswith(("\t", "\r"))
    ):
        return "'" + value
    return value
