"""The minimum of a convex function along a ray, from its slopes at batches of trial steps.

A batch is named before any of its slopes is known, so on a cluster it costs one round trip. In one
process only the two or three slopes that the search looks at are computed. Both take the same path.
"""

import math
from collections.abc import Callable, Iterable

#: A step that leaves more than this share of the first slope has gained nothing.
UNMOVED = 0.9
# The search ends where the slope has fallen to this share of the first.
_FLAT = 0.02
_TRIALS = 8
_MOST_BATCHES = 20


def first_trials(guess: float) -> list[float]:
    return [guess * 2.0**power for power in range(-3, _TRIALS - 3)]


def minimum(
    slope_at: Callable[[float], float],
    prepare: Callable[[Iterable[float]], None],
    first_slope: float,
    guess: float,
    slope: float,
) -> float:
    """Where the slope, which never falls, crosses zero. `slope` is that at `guess`.

    `first_trials(guess)` have been prepared. Rounding can make the slope jump across zero; if
    neither side is then any gain, the answer is 0.
    """
    known, flat = {0.0: first_slope}, -_FLAT * first_slope
    low, high, step, trials, batches = 0.0, math.inf, guess, first_trials(guess), 1
    while abs(slope) > flat or math.isnan(slope):
        known[step] = slope if math.isfinite(slope) else math.inf
        low, high = (step, high) if known[step] < 0 else (low, step)
        root = _secant_root(known, low, high)
        if _interpolation_error(known, low, high, root) <= flat:
            return root
        if not any(low < each < high for each in trials):
            trials, batches = _next_trials(low, high, root), batches + 1
            if batches > _MOST_BATCHES or not trials:
                least, step = min((-known[low], low), (known.get(high, math.inf), high))
                return step if least < -UNMOVED * first_slope else 0.0
            prepare(trials)
        inside = (each for each in trials if low < each < high)
        step = min(inside, key=lambda each: max(each / root, root / each))
        slope = slope_at(step)
    return step


def _secant_root(known: dict[float, float], low: float, high: float) -> float:
    if math.isinf(high):
        before = max(step for step in known if step < low)
        rise = known[low] - known[before]
        return min(low - known[low] * (low - before) / rise, 16 * low) if rise > 0 else 16 * low
    share = known[low] / (known[low] - known[high])
    return low + max(share, 1e-3) * (high - low)


def _interpolation_error(known: dict[float, float], low: float, high: float, root: float) -> float:
    """The slope at the secant's root, going by a parabola through the nearest third point.

    It is trusted only if high ≤ 2·low, since the root is then a descent whatever lies between.
    """
    if high > 2 * low or math.isinf(known[high]):
        return math.inf
    third = min(known.keys() - {low, high}, key=lambda step: abs(step - root))
    secant = (known[high] - known[low]) / (high - low)
    bend = ((known[third] - known[low]) / (third - low) - secant) / (third - high)
    return abs(known[low] + (root - low) * (secant + bend * (root - high)))


def _next_trials(low: float, high: float, root: float) -> list[float]:
    numbers = range(1, _TRIALS)
    if math.isinf(high):
        trials = [low * 2.0**n for n in numbers]
    elif not low:
        trials = [high * 2.0**-n for n in numbers]
    else:
        trials = [low + (high - low) * n / _TRIALS for n in numbers]
    return [each for each in (root, *trials) if low < each < high]
