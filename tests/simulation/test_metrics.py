import math

import numpy as np
import pytest
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

from l0dist.errors import InputError
from l0dist.mri.metrics import psnr, relative_error, ssim, support_recovery
from l0dist.mri.phantoms import head
from tests.helpers import random_array


def noisy_pair(shape):
    truth = head(shape).astype(float)
    return np.abs(truth + 0.05 * random_array(shape, float)), truth


@pytest.mark.parametrize("shape", [(40, 53), (16, 20, 18)])
def test_ssim_agrees_with_scikit_image(shape):
    image, truth = noisy_pair(shape)
    expected = structural_similarity(image, truth, data_range=truth.max())
    assert ssim(image, truth) == pytest.approx(expected, abs=1e-9)


def test_psnr_is_that_of_the_anatomy_alone():
    image, truth = noisy_pair((48, 48))
    inside = truth > 0.1 * np.quantile(truth, 0.99)
    expected = peak_signal_noise_ratio(truth[inside], image[inside], data_range=truth.max())
    assert psnr(image, truth) == pytest.approx(expected)
    assert psnr(np.where(truth > 0, image, 9), truth) == pytest.approx(expected)
    assert psnr(truth, truth) == math.inf


@pytest.mark.parametrize("metric", [psnr, ssim, relative_error, support_recovery])
@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_units_do_not_matter(metric, scale):
    image, truth = noisy_pair((32, 32))
    scaled = [(scale * values).astype(np.float32) for values in (image, truth)]
    assert metric(*scaled) == pytest.approx(metric(image, truth), rel=1e-4)


def test_relative_error_sees_signs_and_support_recovery_does_not():
    truth = np.array([0, 2.0, 0, -1, 0])
    assert relative_error(-truth, truth) == pytest.approx(2)
    assert support_recovery(-truth + 1e-9, truth) == 1
    assert support_recovery([1, 2, 0, 0, 0], truth) == pytest.approx(1 / 3)


@pytest.mark.parametrize("reference", [np.ones((4, 3)), np.zeros((3, 4)), np.full((3, 4), np.nan)])
def test_an_unusable_reference_is_refused(reference):
    with pytest.raises(InputError, match="reference"):
        psnr(np.ones((3, 4)), reference)
