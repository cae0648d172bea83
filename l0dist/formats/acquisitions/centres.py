"""Finding k = 0, about which files are often wrong. What they say is checked against the data."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from l0dist.formats.acquisitions import table
from l0dist.formats.acquisitions.header import Encoding
from l0dist.formats.acquisitions.records import Records
from l0dist.formats.infer.spectrum import find_peaks

_NAMES = {"y": "line", "z": "partition"}


def centre_step(heads: np.ndarray, axis: str, encoding: Encoding) -> int:
    """The step at k = 0 along y or z: the header's, or the middle if it states none."""
    count, size = int(heads[axis].max()) + 1, encoding.acquired.matrix.get(axis, 0)
    centre = encoding.centre.get(axis, 0)
    if 0 < centre < max(count, size):
        return centre
    # An undersampled scan may lack its last few lines; a header may count only some.
    lines = max(size, encoding.last_step.get(axis, 0) + 1)
    return (lines if count <= lines < 2 * count else count) // 2


def with_own_centres(encoding: Encoding, heads: np.ndarray) -> Encoding:
    """The encoding, with the centres that the readouts themselves agree on."""
    centre = dict(encoding.centre)
    for axis in _NAMES:
        own = heads[f"centre_{axis}"]
        if not np.ptp(own) and heads[axis].min() < own[0] <= heads[axis].max():
            centre[axis] = int(own[0])
    return replace(encoding, centre=centre)


def with_true_centres(
    encoding: Encoding,
    records: Records,
    heads: np.ndarray,
    counters: Sequence[str],
    notes: list[str],
) -> Encoding:
    """The encoding, with centres at which the data of one image really peak."""
    images = table.group_numbers(heads, [*counters, "average"])
    image = heads[images == images[len(images) // 2]]
    own = with_own_centres(encoding, heads)
    centre = dict(own.centre)
    for axis, other in ("yz", "zy"):
        away = np.abs(image[other] - centre_step(heads, other, replace(own, centre=centre)))
        peak = peak_step(records, image[away == away.min()], axis)
        if peak is None:
            continue
        stated = [centre_step(heads, axis, one) for one in (own, encoding)]
        count = int(heads[axis].max()) + 1
        size = encoding.acquired.matrix.get(axis, count)
        found = _likeliest(stated, peak, np.unique(image[axis]), count, size)
        if found > 0:
            centre[axis] = found
        if found > 0 and found not in stated:
            notes.append(
                f"warning: the header puts k = 0 at {_NAMES[axis]} {stated[0]}, but the data peak "
                f"at {peak}: took {found}"
            )
    return replace(encoding, centre=centre)


def _likeliest(stated: list[int], peak: int, steps: np.ndarray, count: int, size: int) -> int:
    """The first usual centre that suits a peak among these measured steps."""
    at, reach = int(np.searchsorted(steps, peak)), max(2, size // 16)
    # If k = 0 was not measured, it lies in a gap beside the peak.
    before, after = steps[max(at - 1, 0)], steps[min(at + 1, len(steps) - 1)]
    # After those stated: the middle, or partial Fourier that lacks the first or the last lines.
    for step in (*stated, count // 2, count - (size + 1) // 2, size // 2):
        if abs(step - peak) <= reach or before < step < after:
            return step
    # A whole grid that is filled around its stated centre is right, and it is the echo that moved.
    filled = count >= size and np.isin(stated[0] + np.arange(-1, 2), steps).all()
    return stated[0] if filled else peak


def peak_step(records: Records, heads: np.ndarray, name: str, expected: bool = False) -> int | None:
    """The value of a counter at which the energy peaks as k-space's does, if it does.

    If a peak is `expected`, the gentle one of a few partitions will do.
    """
    steps, first = np.unique(heads[name], return_index=True)
    if len(steps) < 4:
        return None
    norms = np.empty(len(steps))
    norms[np.argsort(first)] = [np.linalg.norm(one) for one in records.each(heads[np.sort(first)])]
    # A spike has no shoulders, so the median of three lines passes it over.
    padded = np.pad(norms, 1)
    around = int(np.median([padded[:-2], norms, padded[2:]], axis=0).argmax())
    peak = find_peaks(norms)[0]
    peaks = peak.sharp or (expected and peak.bell)
    return int(steps[peak.position]) if peaks and abs(peak.position - around) <= 2 else None


def turned_centres(heads: np.ndarray, records: Records, between_samples: bool) -> np.ndarray:
    """`centre` for the table, from centres that count a reversed readout's samples as stored.

    Siemens' k = 0 lies half a sample before the one that is named: `between_samples`.
    """
    stored, samples = heads["centre"], heads["samples"]
    turned = samples - stored - (0 if between_samples else 1)
    # Writers name the middle of a symmetric echo alike in both directions.
    asymmetric = (stored > 0) & (stored < samples) & (stored != samples // 2)
    asymmetric &= table.has(heads, table.REVERSED)
    signal = asymmetric & (heads["coils"] > 0) & ~table.has(heads, table.NOISE | table.NOT_IMAGING)
    if signal.any():
        first = int(signal.argmax())
        alike = heads[signal & (samples == samples[first]) & (stored == stored[first])]
        looked_at = alike[:: max(1, len(alike) // 500) | 1]
        peak = np.argmax(sum(np.abs(one).sum(axis=0) for one in records.each(looked_at)))
        if 2 * abs(peak - turned[first]) + 2 < abs(peak - stored[first]):
            return stored  # This writer counted them after turning them round.
    return np.where(asymmetric, turned, stored)
