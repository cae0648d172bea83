"""Reasons to doubt a sweep's winner."""

from collections.abc import Sequence
from typing import Any

from l0dist.solvers.result import Status
from l0dist.store.sweeps import Record
from l0dist.sweeps.batches import FAILED
from l0dist.sweeps.grid import SCAN_AXES

#: One end of these is expected to win, or there is no more to try.
_NOT_TUNED = (*SCAN_AXES, "max_iterations", "tolerance", "coils", "map_sets")


def doubts_about(winner: Record, rerun: Record, rows: Sequence[Record]) -> list[str]:
    """Warnings, if it did not converge or if a better setting may lie beyond the grid."""
    notes = []
    if (status := rerun["values"]["status"]) not in (Status.CONVERGED, FAILED):
        notes.append(f"warning: the winner did not converge ({status})")
    best, score = winner["parameters"], winner["values"]["score"]
    rivals = [row for row in rows if row["parameters"].get("method") == best.get("method")]
    for name, value in best.items():
        if name in _NOT_TUNED or not _is_number(value) or value == 0:
            continue
        tried = [row for row in rivals if _is_number(row["parameters"].get(name))]
        values = {row["parameters"][name] for row in tried}
        # Of two values one must be at an edge, and a tie says that the score has levelled off.
        tied = {row["parameters"][name] for row in tried if row["values"]["score"] == score}
        if len(values) > 2 and len(tied) == 1 and value in (min(values), max(values)):
            side = "smaller" if value == min(values) else "larger"
            notes.append(
                f"warning: the winner's {name}, {value:.4g}, is at the edge of the grid: "
                f"try {side} values"
            )
    return notes


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)
