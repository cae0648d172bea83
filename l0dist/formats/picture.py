"""PNG, JPEG and TIFF pictures, as masks or as images to simulate a scan of."""

import warnings
from pathlib import Path

import numpy as np
from PIL import Image

from l0dist.formats.contents import Contents, check_declared


def open_picture(path: Path) -> Contents:
    with (
        warnings.catch_warnings(action="ignore"),
        Image.open(path, formats=["PNG", "JPEG", "TIFF"]) as picture,
    ):
        check_declared("the picture", picture.size, 1, path.stat().st_size)
        grey = np.array(picture.convert("F"))
    return Contents("picture", {"": grey}, instead="a picture")
