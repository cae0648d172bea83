"""What the user says about a file, where the file itself does not."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

Axes = str | Sequence[str] | None


@dataclass(frozen=True)
class ReadOptions:
    """Every reader of scans is given these."""

    axes: Axes = None
    variable: str | None = None
    #: Sample positions, with the coordinates last.
    trajectory: np.ndarray | None = None
