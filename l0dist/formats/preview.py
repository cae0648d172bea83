"""A quick look at an image, as a PNG."""

import io
from collections.abc import Sequence
from typing import Any

import numpy as np

from l0dist.formats.lazy import long_axes
from l0dist.mri.scan import SPATIAL_AXES


def preview_png(image: Any, axes: str | Sequence[str]) -> bytes:
    """The magnitude in grey: the middle slice or frame, or a volume's three central cuts."""
    from PIL import Image

    names = axes.split(",") if isinstance(axes, str) else axes
    long = long_axes(image.shape)
    spatial = [axis for axis in long if names[axis] in SPATIAL_AXES]
    if len(spatial) == 3:
        planes = [[axis for axis in spatial if axis != across] for across in spatial]
    else:
        planes = [spatial if len(spatial) == 2 else long[-2:]]
    cuts = [_central_cut(image, plane) for plane in planes]
    # A few bright pixels must not darken the rest.
    values = np.concatenate([cut.ravel() for cut in cuts])
    white = np.quantile(values, 0.999) or values.max() or 1.0
    height = max(len(cut) for cut in cuts)
    margins = [height - len(cut) for cut in cuts]
    picture = np.hstack(
        [np.pad(cut, ((m // 2, m - m // 2), (0, 0))) for cut, m in zip(cuts, margins, strict=True)]
    )
    grey = np.rint(255 * np.minimum(picture / white, 1)).astype(np.uint8)
    buffer = io.BytesIO()
    Image.fromarray(grey).save(buffer, "PNG")
    return buffer.getvalue()


def _central_cut(image: Any, plane: Sequence[int]) -> np.ndarray:
    key = tuple(slice(None) if axis in plane else n // 2 for axis, n in enumerate(image.shape))
    magnitude = np.abs(np.atleast_2d(np.asarray(image[key]))).astype(np.float64)
    return np.nan_to_num(magnitude, posinf=0.0)
