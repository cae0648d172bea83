"""Figures that need neither pyplot nor a display, and text that stays text."""

import io
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from l0dist.errors import InputError
from l0dist.formats.atomic import atomic_path


class Picture(Figure):
    """Shows itself in a notebook even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=90)
        return buffer.getvalue()


def panels(rows: int, columns: int, width: float = 5.5, height: float = 3.6) -> tuple[Picture, Any]:
    """A figure and its two-dimensional array of axes; the sizes are one panel's, in inches."""
    figure = Picture(figsize=(width * columns, height * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def plain(value: Any) -> str:
    """A label in which dollar signs do not start mathematics."""
    return (f"{value:.3g}" if isinstance(value, float) else str(value)).replace("$", r"\$")


def check_png(path: Path) -> None:
    if path.suffix.lower() != ".png":
        raise InputError(f"{path}: a picture's name must end in .png")


def save_png(figure: Figure, path: Path, overwrite: bool) -> None:
    with atomic_path(path, overwrite) as partial:
        figure.savefig(partial, format="png", dpi=110)
