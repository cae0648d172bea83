"""Supplying the spokes of a radial scan whose file does not store them."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from l0dist.errors import InputError
from l0dist.formats.infer.centre import box_around
from l0dist.formats.infer.spectrum import find_peaks
from l0dist.formats.infer.trajectory import by_readouts
from l0dist.formats.sources import SpokeOrder
from l0dist.mri.scan import SERIES_AXES

_GOLDEN_RATIO = (1 + math.sqrt(5)) / 2
#: The angle from one spoke to the next, and the angle at which they start again from 0.
Scheme = tuple[float, float]
_MOST_SHOTS, _REACH = 4096, 16
_TIMES = tuple(name for name in SERIES_AXES if name not in ("echo", "contrast"))


class _Trial(NamedTuple):
    """One way in which the spokes may be arranged, and how badly the data agree with it."""

    roughness: float
    step: float
    angles: np.ndarray


def spoke_positions(angles: np.ndarray, samples: int, centre: int) -> np.ndarray:
    """(*angles, sample, 2) in samples from k = 0. The angle runs from x towards y."""
    directions = np.stack([np.cos(angles), np.sin(angles)], axis=-1)[..., np.newaxis, :]
    return (directions * (np.arange(samples) - centre)[:, np.newaxis]).astype(np.float32)


def supplied_spokes(
    order: SpokeOrder,
    kspace: Any,
    axes: Sequence[str],
    notes: list[str],
    shots_per_frame: int | None = None,
    *,
    numbers: np.ndarray | None = None,
    centre: int | None = None,
) -> np.ndarray:
    """Points with k-space's axes, a cycle per field of view apart.

    `numbers`, with those axes too, counts the spokes where their index does not. Of the schemes
    that go by the order's name, the usual one is taken unless the data clearly show another.
    """
    if "shot" not in axes or "sample" not in axes:
        raise InputError(f"--trajectory {order} needs the axes sample and shot")
    sample, shot = axes.index("sample"), axes.index("shot")
    shape, peaks = kspace.shape, find_peaks(kspace)
    if centre is None:
        peak = peaks[sample]
        centre = peak.position if peak.sharp and not peak.centred else peak.size // 2
    if numbers is None:
        numbers = _along(np.arange(shape[shot]), shot, len(shape))
    frame = next((i for i, name in enumerate(axes) if name in _TIMES and shape[i] > 1), None)
    countings = [numbers]
    if frame is not None and numbers.shape[frame] == 1:
        # From frame to frame the count may run on, or the spokes may fill the gaps in turn.
        frames = _along(np.arange(shape[frame]), frame, len(shape))
        countings += [numbers + (numbers.max() + 1) * frames, numbers + frames / shape[frame]]

    at = [0 if name in (*_TIMES, "shot") else peaks[i].position for i, name in enumerate(axes)]
    at[sample] = centre
    widths = {shot: _MOST_SHOTS} if frame is None else {frame: 8, shot: _MOST_SHOTS // 8}
    whole = _REACH // 2 <= centre < shape[sample] - _REACH // 2
    reach = min(_REACH, centre, shape[sample] - 1 - centre) if whole else _REACH
    coil = {axes.index("coil"): 8} if "coil" in axes else {}
    lines = box_around(kspace, at, widths | coil | {sample: 2 * reach + 1})
    profiles = _profiles(lines.reshape(math.prod(lines.shape[: len(widths)]), -1, lines.shape[-1]))

    def trial(scheme: Scheme, counted: np.ndarray) -> _Trial:
        angles = counted * scheme[0] % scheme[1]
        seen = box_around(np.broadcast_to(angles, shape), at, widths).real.ravel()
        return _Trial(_roughness(profiles, seen, whole), scheme[0], angles)

    counts = [int(numbers.max()) + 1, *([shots_per_frame] if shots_per_frame else [])]
    trials = {
        each: [trial(scheme, n) for scheme in _schemes(each, counts, whole) for n in countings]
        for each in SpokeOrder
    }
    points = spoke_positions(_best_angles(order, trials, notes), shape[sample], centre)
    return np.swapaxes(points, sample, -2)[..., 0, :]


def _best_angles(
    order: SpokeOrder, trials: dict[SpokeOrder, list[_Trial]], notes: list[str]
) -> np.ndarray:
    least = {each: min(trial.roughness for trial in tried) for each, tried in trials.items()}
    best = next(trial for trial in trials[order] if trial.roughness <= 1.5 * least[order])
    other = next(each for each in SpokeOrder if each != order)
    if best.roughness > max(0.5, 4 * least[other]):
        raise InputError(f"its spokes are not in {order} order: try --trajectory {other}")
    step = math.degrees(best.step)
    notes.append(f"supplied spokes {step:.5g}° apart, the first along x and turning towards y")
    if best.roughness > 0.8:
        notes.append(
            f"warning: neighbouring spokes do not look alike in {order} order, so the trajectory "
            "is probably wrong; give the true one as a file"
        )
    return best.angles


def whole_length(points: np.ndarray, axes: Sequence[str]) -> int:
    """How many samples supplied spokes would have if they reached equally far on both sides."""
    first, last = np.rint(np.linalg.norm(by_readouts(points, axes)[0, [0, -1]], axis=-1))
    return int(2 * first + 1 if first == last else 2 * max(first, last + 1))


def _along(values: np.ndarray, axis: int, rank: int) -> np.ndarray:
    return values.reshape([-1 if each == axis else 1 for each in range(rank)])


def _schemes(order: SpokeOrder, counts: Sequence[int], whole: bool) -> list[Scheme]:
    """The usual one first. `whole` spokes pass through k = 0, where others start from it."""
    if order is SpokeOrder.RADIAL:
        arcs = (math.pi, math.tau) if whole else (math.tau,)
        return [(arc / count, arc) for count in counts for arc in arcs]
    # The golden angle, and the tiny ones of Wundrak et al., IEEE TMI 34:1262.
    steps = [math.pi / (_GOLDEN_RATIO + tiny) for tiny in range(12)]
    full_circle = [(2 * steps[1], math.tau)]
    halves = [(step, period) for step in steps for period in (math.tau, math.pi)]
    return halves + full_circle if whole else full_circle + halves[::2]


def _profiles(lines: np.ndarray) -> np.ndarray:
    """(spoke, coil, position): each projection's magnitude, which no gradient delay changes."""
    tapered = lines / (np.abs(lines).max() or 1) * np.hanning(lines.shape[-1] + 2)[1:-1] ** 0.5
    profiles = np.abs(np.fft.fftshift(np.fft.ifft(tapered), axes=-1))
    norms = np.linalg.norm(profiles, axis=(1, 2), keepdims=True)
    return profiles / np.where(norms > 0, norms, 1)


def _roughness(profiles: np.ndarray, angles: np.ndarray, whole: bool) -> float:
    """How unlike spokes at neighbouring angles are: about 1 for a random order, and 0 at best."""
    measured = profiles.any(axis=(1, 2))
    profiles, angles = profiles[measured], angles[measured]
    if whole:
        profiles = np.concatenate([profiles, profiles[..., ::-1]])
        angles = np.concatenate([angles, angles + math.pi])
    spread = 2 * profiles.var(axis=0).sum() if len(angles) > 8 else 0
    if spread < 2e-3:  # An object that looks the same from every side shows no order.
        return 0.0
    ordered = profiles[np.argsort(angles % math.tau)]
    jumps = ((ordered - np.roll(ordered, 1, axis=0)) ** 2).sum(axis=(1, 2))
    return float(np.sqrt(np.mean(jumps**2)) / spread)
