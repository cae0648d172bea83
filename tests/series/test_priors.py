"""A user's own denoiser, in place of our shrinkage."""

import re
from pathlib import Path

import numpy as np
import pytest

import l0dist
from l0dist.mri.metrics import psnr
from l0dist.mri.phantoms import head
from l0dist.mri.simulation import scan_image, simulate_series


def test_the_example_in_the_docs_runs_and_helps():
    page = (Path(__file__).parents[2] / "docs/series.md").read_text()
    (example,) = (
        code for code in re.findall(r"```python\n(.*?)```", page, re.S) if "prior=" in code
    )
    names = {}
    exec(example, names)
    zero_filled = l0dist.reconstruct(names["scan"], "zero-filled").image
    assert psnr(names["result"].image, names["truth"]) > psnr(zero_filled, names["truth"]) + 6


@pytest.mark.parametrize("series", [False, True])
def test_a_prior_gets_whole_images_and_a_falling_threshold(series):
    scan = (simulate_series((24, 32), 3, 2, 2) if series else scan_image(head((24, 32)), 2, 2))[0]
    calls = []

    def prior(image, threshold):
        calls.append((image.shape, image.dtype, threshold))
        image[:] = 0
        return image.real

    l0dist.reconstruct(scan, prior=prior, weight=0.02)
    shapes, types, thresholds = zip(*calls, strict=True)
    assert set(shapes) == {(3, 24, 32) if series else (24, 32)}
    assert set(types) == {np.dtype("c8")}
    assert thresholds[0] > thresholds[-1] == pytest.approx(0.02, 1e-3)


@pytest.mark.parametrize(
    ("prior", "cause"),
    [
        (lambda image, threshold: None, "must return an image, not NoneType"),
        (lambda image, threshold: image[0], r"given shape \(24, 24\), but returned \(24,\)"),
        (lambda image, threshold: image * np.nan, "NaN or Inf"),
    ],
)
def test_what_a_prior_returns_is_checked(prior, cause):
    with pytest.raises(l0dist.Error, match=cause):
        l0dist.reconstruct(scan_image(head((24, 24)), 2, 2)[0], prior=prior)
