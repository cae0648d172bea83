"""When `frame` stops on a scan."""

import numpy as np
import pytest

from l0dist.mri.imaging import solve_for_image
from l0dist.mri.masks import make_mask
from l0dist.mri.phantoms import head
from l0dist.mri.settings import Settings
from l0dist.operators.coils import Sense
from tests.helpers import random_array


def solved(image, mask, noise):
    operator = Sense(np.ones((1, 1, *image.shape), "c8"), mask)
    data = operator.forward(image[None].astype("c8"))
    data += noise / 2**0.5 * random_array(data.shape, "c8") * mask
    return solve_for_image(operator, data, noise, Settings.parse())


def test_empty_margins_do_not_hurry_the_threshold():
    image, lines = head((64, 64)), make_mask((64,), rate=3, centre=8)
    tight, wide = (
        solved(each, np.broadcast_to(lines, each.shape), 0.0)
        for each in (image, np.pad(image, ((96, 96), (0, 0))))
    )
    assert tight.iterations > 30
    assert wide.iterations == pytest.approx(tight.iterations, abs=2)


@pytest.mark.parametrize("missing", [0, 6])
def test_very_noisy_full_data_converge(missing):
    mask = np.ones((64, 64), bool)
    mask[:missing] = False
    # The noise is underestimated, as it is in a scan that the scanner has filtered.
    image = head((64, 64)) + 0.05 * random_array((64, 64), "c8", seed=1)
    assert solved(image, mask, 0.02).converged
