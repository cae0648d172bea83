import numpy as np
import pytest
from skimage.data import shepp_logan_phantom

from l0dist import Scan
from l0dist.errors import InputError
from l0dist.mri.phantoms import head, shepp_logan
from l0dist.mri.simulation import root_sum_of_squares, scan_image, simulate, undersample


def test_shepp_logan_is_the_one_that_scikit_image_ships():
    assert (np.abs(shepp_logan((400, 400)) - shepp_logan_phantom()) > 0.01).mean() < 0.005


@pytest.mark.parametrize("phantom", [head, shepp_logan])
@pytest.mark.parametrize("shape", [(31, 40), (17, 24, 20)])
def test_phantoms_fill_the_unit_range_and_leave_air(phantom, shape):
    image = phantom(shape)
    assert (image.shape, image.dtype, image.min(), image.max()) == (shape, np.float32, 0, 1)
    assert image.flat[0] == 0


@pytest.mark.parametrize(("shape", "coils"), [((33, 40), 1), ((33, 40), 5), ((12, 15, 9), 4)])
def test_a_full_noiseless_scan_gives_back_its_truth(shape, coils):
    scan, truth = simulate(shape, coils, rate=1, noise=0)
    axes = range(1, len(shape) + 1)
    images = np.fft.ifftn(np.fft.ifftshift(scan.kspace, axes), axes=axes, norm="ortho")
    combined = np.linalg.norm(np.fft.fftshift(images, axes), axis=0)
    np.testing.assert_allclose(combined, truth, atol=1e-5)
    np.testing.assert_allclose(root_sum_of_squares(scan), truth, atol=1e-5)


def test_noise_is_a_share_of_the_peak_and_only_where_measured():
    clean, noisy = (scan_image(300 * head((64, 64)), noise=level)[0] for level in (0, 0.02))
    difference = noisy.kspace - clean.kspace
    assert difference[:, noisy.mask[0]].std() == pytest.approx(6, rel=0.03)
    assert not noisy.kspace[:, ~noisy.mask[0]].any()


def test_undersampling_keeps_whole_readouts_in_any_axis_order():
    full, truth = simulate((48, 32), 3, rate=1, noise=0)
    slices = np.stack([full.kspace, 2 * full.kspace]).transpose(3, 2, 1, 0)
    scan, image = undersample(Scan(slices, "x,y,coil,slice"), 2, pattern="lines", centre=8)
    kept = scan.mask[0, :, 0, 0]
    assert kept.sum() == 24
    np.testing.assert_array_equal(scan.kspace, slices * kept[:, None, None])
    np.testing.assert_allclose(image[..., 1], 2 * truth.T, atol=1e-5)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [({"coils": 0}, "coils"), ({"noise": -1}, "noise"), ({"phantom": "knee"}, "phantom")],
)
def test_bad_requests_are_refused(changes, cause):
    with pytest.raises(InputError, match=cause):
        simulate((16, 16), **changes)
