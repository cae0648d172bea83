"""A running sweep's bookkeeping: what is done, who leads, the progress bar, and when to write."""

import sys
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from l0dist.solvers.driver import Hooks, Progress
from l0dist.store.sweeps import Outcome, SweepStore
from l0dist.sweeps.batches import FAILED
from l0dist.sweeps.study import HIGHER_IS_BETTER, RERUN, Study

_FLUSH_SECONDS = 1.0
# Writing a row takes several times its own size in memory, so quick small ones are counted too.
_FLUSH_BYTES, _FLUSH_ROWS = 2**23, 500


class Ledger:
    """Rows pass through to the store; only the keys of those that are done stay in memory."""

    def __init__(
        self,
        store: SweepStore,
        study: Study,
        settings: Mapping[str, dict[str, Any]],
        hooks: Hooks,
        progress: bool | None,
        on_row: Callable[[dict[str, Any]], None] | None,
    ) -> None:
        self.store, self.settings = store, settings
        self._hooks, self._on_row = hooks, on_row
        self._sign = -1 if HIGHER_IS_BETTER[store.score] else 1
        self._place = {key: place for place, key in enumerate(settings)}
        self._leader: tuple[float, int, str] | None = None
        self._succeeded: set[str] = set()
        self._unwritten: list[Outcome] = []
        self._bytes, self._flushed = 0, 0.0
        self._take_stored(study)
        store.mark_best(None)
        self._done = len(self._succeeded & settings.keys())
        self._bar = _progress_bar(progress, self._done, len(settings))
        self._report()

    def _take_stored(self, study: Study) -> None:
        """Count as done those stored rows of this grid that would come out the same today."""
        holds: dict[str, dict[str, Any] | None] = {}
        for record in self.store.records():
            options = self.settings.get(record["key"].removesuffix(RERUN))
            if options and record["values"]["status"] != FAILED:
                self._hooks.raise_if_cancelled()
                holds[record["key"]] = (
                    record["values"] if study.still_holds(options, record) else None
                )
        for key, values in holds.items():
            if values:
                self._note(key, values)
        outdated = "rows from another revision of l0dist were computed again"
        self.store.keep_notes([*study.notes, *([outdated] if None in holds.values() else [])])

    @property
    def winner(self) -> str | None:
        """The key with the best score; of equals, the first in the grid."""
        return self._leader[2] if self._leader else None

    def has(self, key: str) -> bool:
        return key in self._succeeded

    def missing(self) -> dict[str, dict[str, Any]]:
        """Points with no score yet. One that failed is tried again: its cause may have passed."""
        return {key: options for key, options in self.settings.items() if not self.has(key)}

    def enter(self, outcomes: Sequence[Outcome]) -> None:
        self._unwritten.extend(outcomes)
        self._bytes += sum(outcome.nbytes for outcome in outcomes)
        full = self._bytes > _FLUSH_BYTES or len(self._unwritten) >= _FLUSH_ROWS
        if full or time.monotonic() - self._flushed > _FLUSH_SECONDS:
            self._flush()
        for outcome in outcomes:
            self._note(outcome.key, outcome.values)
            if self._on_row:
                self._on_row(outcome.parameters | outcome.values)
        if outcomes:
            self._done += len(outcomes)
            self._bar.update(len(outcomes))
            self._report()
        self._hooks.raise_if_cancelled()

    def finish(self, rerun: str | None) -> None:
        self._flush()
        if self.winner and rerun:
            self.store.mark_best({"winner": self.winner, "rerun": rerun})

    def close(self) -> None:
        self._flush()
        self._bar.close()

    def _flush(self) -> None:
        if self._unwritten:
            self.store.append(self._unwritten)
            self._unwritten, self._bytes, self._flushed = [], 0, time.monotonic()

    def _note(self, key: str, values: Mapping[str, Any]) -> None:
        if values["status"] == FAILED:
            return
        self._succeeded.add(key)
        if key in self._place:
            entry = self._sign * values["score"], self._place[key], key
            self._leader = min(self._leader or entry, entry)

    def _report(self) -> None:
        metrics = {"best score": self._sign * self._leader[0]} if self._leader else {}
        self._bar.set_postfix(metrics, refresh=False)
        self._hooks.report(Progress("sweep", self._done, len(self.settings), metrics))


def _progress_bar(wanted: bool | None, done: int, total: int) -> Any:
    """A widget in Jupyter and text elsewhere; unless asked for, only where someone can see it."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Without ipywidgets, tqdm warns and falls back to text.
        from tqdm.auto import tqdm

    if wanted is None:
        wanted = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(
        desc="sweep", initial=done, total=total, unit="point", disable=not wanted, leave=False
    )
