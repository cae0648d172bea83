"""Images side by side, on one grey scale, with their errors."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from l0dist.errors import InputError
from l0dist.mri.metrics import psnr
from l0dist.plots.figure import panels, plain
from l0dist.sweeps.result import Sweep, describe

_ERROR_GAIN = 5
_MOST_IMAGES = 6


def gallery(
    sweep: Sweep, rows: Sequence[int] | None = None, *, reference: ArrayLike | None = None
) -> Figure:
    """Show the images of some of a sweep's points, each above its error.

    Args:
        sweep: What `l0dist.sweep` returned.
        rows: Rows of `sweep.table`; by default up to six, from the best to the worst.
        reference: The true image. By default the sweep's own, or else its best point's image.

    Example:
        >>> from l0dist.mri.simulation import simulate
        >>> scan, truth = simulate((32, 32), coils=2, rate=2)
        >>> done = l0dist.sweep(scan, {"weight": [0.01, 0.1]}, reference=truth)
        >>> len(l0dist.plots.gallery(done).axes)
        4
    """
    if rows is None:
        ranked = sweep.ranked().dropna(subset="score").index
        picks = np.linspace(0, len(ranked) - 1, min(len(ranked), _MOST_IMAGES))
        rows = sorted(ranked[picks.round().astype(int)])
    if not len(rows):
        raise InputError("there is no image to show")
    reference = sweep.reference if reference is None else reference
    against = "the best point" if reference is None else "the reference"
    figure, axes = panels(2, len(rows), 2.3, 2.6)
    target = _middle(sweep.images[sweep.ranked().index[0]] if reference is None else reference)
    for row, (above, below) in zip(rows, axes.T, strict=True):
        image = _middle(sweep.images[row])
        if image.shape != target.shape:
            raise InputError(f"the image has shape {image.shape}, but {against} {target.shape}")
        setting = describe(sweep.setting(row))
        _show(above, image, target, setting.replace(", ", "\n"))
        score = f"{sweep.score} {sweep.table.at[row, 'score']:.4g}"
        if row == sweep.best_row:
            score += " ★ best"
        _show(below, _ERROR_GAIN * abs(image - target), target, score, "inferno")
    figure.supxlabel(f"Below: {_ERROR_GAIN} × the difference from {against}", fontsize=9)
    return figure


def comparison(
    images: ArrayLike | Mapping[str, ArrayLike], reference: ArrayLike | None = None
) -> Figure:
    """Show magnitude images side by side on one grey scale. A volume gets its three middle cuts.

    Args:
        images: An array or a result, or a mapping from titles to them.
        reference: The true image. It is shown first, each title gets its PSNR, and the last
            image's error is added.

    Example:
        >>> figure = l0dist.plots.comparison({"dim": np.full((8, 8), 0.9)}, np.ones((8, 8)))
        >>> [panel.get_title() for panel in figure.axes]
        ['truth', 'dim, 20.0 dB', 'error × 5']
    """
    images = images if isinstance(images, Mapping) else {"image": images}
    shown = {name: np.abs(np.squeeze(np.asarray(image))) for name, image in images.items()}
    if not shown:
        raise InputError("there is no image to show")
    last = target = list(shown.values())[-1]
    if reference is not None:
        target = np.abs(np.squeeze(np.asarray(reference)))
        scored = {f"{name}, {psnr(image, target):.1f} dB": image for name, image in shown.items()}
        shown = {
            "truth": target,
            **scored,
            f"error × {_ERROR_GAIN}": _ERROR_GAIN * abs(last - target),
        }
    cuts = range(3 if target.ndim == 3 else 1)
    figure, axes = panels(len(cuts), len(shown), 3, 3.2)
    if target.ndim > 1:
        heights = [np.divide(*_middle(target, cut).shape) for cut in cuts]
        axes[0, 0].get_gridspec().set_height_ratios(heights)
        figure.set_figheight(0.3 + 3 * float(np.clip(heights, 0.2, 2).sum()))
    for cut in cuts:
        for axis, (title, image) in zip(axes[cut], shown.items(), strict=True):
            is_error = reference is not None and axis is axes[cut, -1]
            colours = "inferno" if is_error else "gray"
            _show(axis, _middle(image, cut), target, "" if cut else title, colours)
    return figure


def _middle(image: Any, axis: int = 0) -> np.ndarray:
    """The magnitude of the middle plane, across `axis` and any axes beyond the third."""
    values = np.squeeze(np.asarray(image))
    while values.ndim > 2:
        values = values.take(values.shape[axis] // 2, axis)
    return np.abs(values)


def _show(axis: Any, image: np.ndarray, target: np.ndarray, title: str, cmap: str = "gray") -> None:
    axis.set_title(plain(title), fontsize=9)
    if image.ndim < 2:
        axis.plot(image, linewidth=0.8)
        axis.set_ylim(0, 1.05 * target.max() or 1)
        return
    axis.imshow(image, cmap=cmap, vmin=0, vmax=np.quantile(target, 0.998) or target.max() or 1)
    axis.set_axis_off()
