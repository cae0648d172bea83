"""Averages that differ in phase, which would cancel if they were simply added."""

from collections.abc import Sequence

import numpy as np

from l0dist.formats.acquisitions import table
from l0dist.formats.acquisitions.records import Records

#: Averaging that keeps less than this share of the signal is worth a warning.
LEAST_KEPT = 0.9
_LINES = 3
_LEAST_RADIANS = 0.1


def phase_factors(
    records: Records,
    heads: np.ndarray,
    counters: Sequence[str],
    distances: np.ndarray,
    notes: list[str],
) -> np.ndarray | None:
    """For each readout, what brings its average into phase with its image's first; or None.

    `distances` are the readouts' from k = 0.
    """
    lines = table.group_numbers(heads, [*counters, "z", "y", "samples", "centre"])
    repeated = np.bincount(lines)[lines] > 1
    if not repeated.any():
        return None
    images = table.group_numbers(heads, counters)
    factors, worst = np.ones(len(heads), np.complex64), 1.0
    order = np.argsort(images, kind="stable")
    for image in np.split(order, np.flatnonzero(np.diff(images[order])) + 1):
        candidates = image[repeated[image]]
        nearest = candidates[np.argsort(distances[candidates], kind="stable")]
        central = list(dict.fromkeys(lines[nearest].tolist()))[:_LINES]
        groups = [candidates[lines[candidates] == line][:64] for line in central]
        repeats = [_turned_round(records, heads[group]) for group in groups]
        strong = [(g, r) for g, r in zip(groups, map(signal_in, repeats), strict=True) if r.size]
        for average, angle in _angles([(heads["average"][g], r) for g, r in strong]).items():
            factors[image[heads["average"][image] == average]] = np.exp(-1j * angle)
        worst = min(worst, share_kept([r * factors[g, np.newaxis] for g, r in strong]))
    if worst < LEAST_KEPT:
        notes.append(
            f"warning: its averages disagree, so averaging keeps as little as {worst:.0%} of the "
            "signal; motion, diffusion weighting or a loop that the file does not count does that"
        )
    if (factors == 1).all():
        return None
    notes.append("brought its averages into phase before adding them")
    return factors


def signal_in(repeats: np.ndarray) -> np.ndarray:
    """Of one line's (repeat, coil, sample), the (repeat, value) that stand well above noise."""
    energy = np.mean(np.abs(repeats) ** 2, axis=(0, 1))
    return repeats[..., energy > 20 * np.quantile(energy, 0.25)].reshape(len(repeats), -1)


def share_kept(signals: Sequence[np.ndarray]) -> float:
    """The share of the amplitude that the mean of each (repeat, value) keeps."""
    whole = np.linalg.norm([np.linalg.norm(one, axis=1).mean() for one in signals])
    kept = np.linalg.norm([np.linalg.norm(one.mean(axis=0)) for one in signals])
    return float(kept / whole) if whole else 1.0


def _turned_round(records: Records, heads: np.ndarray) -> np.ndarray:
    readouts = zip(records.each(heads), table.has(heads, table.REVERSED), strict=True)
    return np.stack([values[:, ::-1] if backwards else values for values, backwards in readouts])


def _angles(lines: Sequence[tuple[np.ndarray, np.ndarray]]) -> dict[int, float]:
    """The phase of each average that has one, from lines of (averages, their signals)."""
    angles: dict[int, float] = {}
    for averages, signals in lines:
        first = int(averages.argmin())
        start = angles.setdefault(int(averages[first]), 0.0)
        for average, signal in zip(averages.tolist(), signals, strict=True):
            angles.setdefault(average, start + float(np.angle(np.vdot(signals[first], signal))))
    return {average: angle for average, angle in angles.items() if abs(angle) > _LEAST_RADIANS}
