"""Judging a reconstruction by how well it predicts samples that it was not given.

Held-out samples must resemble those that were never measured, in two ways:

- Where whole lines are missing, whole lines are held out. A lone sample on a measured line is easy
  to predict, and would favour too little regularisation.
- Samples come from where k-space is dense, but errors lie where it is sparse. So each is weighted
  by the number of missing samples that it stands for, (1 − p) / p at a local density p.
"""

from dataclasses import dataclass

import numpy as np

from l0dist.mri.coils.centre import sampled_box
from l0dist.mri.masks import radius

#: One in this many points is held out; lines are few, so one in fewer of those.
_POINT_STEP, _LINE_STEP = 10, 8
#: A trajectory is held out in stretches, since its neighbouring samples nearly repeat each other.
_STRETCHES = 199
#: The density is averaged over this share of each axis.
_NEIGHBOURHOOD = 0.15
#: What a sample weighs for itself, which is all that it weighs in a full scan.
_OWN_WEIGHT = 0.1


@dataclass(frozen=True)
class HoldOut:
    #: Booleans, shaped like the mask.
    held: np.ndarray
    #: One for each held sample, in C order.
    weights: np.ndarray

    def energy(self, kspace: np.ndarray) -> float:
        """The weighted Σ|k|² of (coil, *samples) over the held samples."""
        power = np.abs(kspace[:, self.held].astype(np.complex128)) ** 2
        return float(power.sum(axis=0) @ self.weights)


def hold_out(mask: np.ndarray, on_grid: bool = True, series: bool = False) -> HoldOut:
    """Choose samples evenly over all radii, sparing the centre that the coil maps come from.

    The mask of a series has its frames first, and each frame gives up different samples.
    """
    if not series:
        return _from_image(mask, on_grid, 0)
    frames = [_from_image(each, on_grid, number) for number, each in enumerate(mask)]
    return HoldOut(np.stack([f.held for f in frames]), np.concatenate([f.weights for f in frames]))


def _from_image(mask: np.ndarray, on_grid: bool, turn: int) -> HoldOut:
    from scipy.ndimage import uniform_filter

    if not mask.any():
        return HoldOut(mask, np.zeros(0))
    if not on_grid:
        stretch = np.arange(mask.size) * min(_STRETCHES, mask.size) // mask.size
        held = mask & ((stretch + 3 * turn) % _POINT_STEP == _POINT_STEP // 2)
        return HoldOut(held, np.ones(np.count_nonzero(held)))
    along = _line_axes(mask)
    centre = np.zeros_like(mask)
    centre[sampled_box(mask)] = True
    measured = mask.any(axis=along, keepdims=True)
    eligible = measured & ~centre.any(axis=along, keepdims=True)
    candidates = np.random.default_rng(0).permutation(
        np.flatnonzero(eligible if eligible.any() else measured)
    )
    outwards = candidates[np.argsort(radius(measured.shape).flat[candidates], kind="stable")]
    step = _LINE_STEP if along else _POINT_STEP
    chosen = np.zeros_like(measured)
    period = min(step, len(outwards))
    chosen.flat[outwards[(period // 2 + 3 * turn) % period :: step]] = True
    held = mask & chosen
    widths = [1 + 2 * round(_NEIGHBOURHOOD * size / 2) for size in mask.shape]
    density = uniform_filter(mask.astype(float), widths)
    return HoldOut(held, 1 / density[held] - 1 + _OWN_WEIGHT)


def _line_axes(mask: np.ndarray) -> tuple[int, ...]:
    """The readout, if some lines along it are missing and all the others are (nearly) whole."""
    for axis in range(mask.ndim if mask.ndim > 1 else 0):
        lines, breaks = mask.any(axis=axis), np.diff(mask, axis=axis).sum()
        long_and_unbroken = (
            mask.sum() > lines.sum() * mask.shape[axis] / 2 and breaks < 3 * lines.sum()
        )
        if long_and_unbroken and not lines.all():
            return (axis,)
    return ()
