"""Coils, slices, frames and images; and k-space that is stored in another convention."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, basic_indices
from numpy.testing import assert_allclose, assert_array_equal

import l0dist
from l0dist.errors import InputError
from l0dist.formats import lazy, views
from l0dist.formats.raw import RawArray
from l0dist.mri.simulation import simulate
from tests.formats.anatomy import beating, head, on_grid, read_saved, warnings_of
from tests.formats.making import centred_fft, lines_of, save_cfl, save_ismrmrd, xml_header
from tests.helpers import random_array

IMAGES = head((64, 48))
KSPACE = on_grid(IMAGES)
SLICES = np.moveaxis(head((64, 48, 24))[..., 7:17], -1, 0)


def every(step, first=0, centre=0, size=64):
    lines = np.arange(size)
    return ((lines % step == first % step) | (np.abs(lines + 0.5 - size // 2) < centre / 2))[
        :, None
    ]


@pytest.mark.parametrize("coils", [2, 3, 8, 32])
@pytest.mark.parametrize("deviation", [0, 0.1])
@pytest.mark.parametrize("mask", [every(1), every(3, centre=16), every(4, centre=8)])
def test_coils_are_coils_without_a_warning(tmp_path, coils, deviation, mask):
    scan = read_saved(tmp_path, on_grid(head((64, 48), coils), deviation) * mask)
    assert (scan.axes, warnings_of(scan)) == (("coil", "y", "x"), [])


@pytest.mark.parametrize("shape", [(64, 48), (128, 128), (24, 32, 32)])
def test_neighbours_on_a_ring_of_many_coils(tmp_path, shape):
    assert (
        read_saved(tmp_path, simulate(shape, 16, 2, 0, "poisson", centre=8)[0].kspace).coils == 16
    )


def test_partitions_under_noise_are_not_slices(tmp_path):
    scan, _ = simulate((24, 32, 32), 2, 2, 0.1, "lines", phantom="shepp-logan", centre=8)
    assert read_saved(tmp_path, scan.kspace).axes == ("coil", "z", "y", "x")


def test_a_dead_coil_is_still_a_coil(tmp_path):
    assert read_saved(tmp_path, KSPACE * np.reshape([1, 0, 1, 1], (4, 1, 1))).coils == 4


@pytest.mark.parametrize("images", [SLICES[:, 0], SLICES[3:5, 0], beating(6)[:, 0]])
def test_slices_or_frames_of_one_coil_stay_apart(tmp_path, either_way, images):
    scan = read_saved(tmp_path, on_grid(images, 0))
    assert scan.axes == ("slice", "y", "x")
    assert_allclose(abs(l0dist.reconstruct(scan, "zero-filled").image), abs(images), atol=1e-4)


def test_repetitions_could_be_anything(tmp_path):
    kspace = on_grid(np.stack([IMAGES[0]] * 4))
    with pytest.raises(InputError, match="--axes, perhaps coil,y,x or slice,y,x"):
        read_saved(tmp_path, kspace)
    assert read_saved(tmp_path, kspace, maps=np.ones(kspace.shape)).coils == 4


@pytest.mark.parametrize("centre", [0, 12])
@pytest.mark.parametrize("coils", [1, 4])
def test_frames_that_are_sampled_in_turn(tmp_path, either_way, centre, coils):
    kspace = on_grid(beating(8, coils=coils)) * [[every(4, t, centre)] for t in range(8)]
    scan = read_saved(tmp_path, kspace.squeeze())
    assert scan.axes == (("frame", "coil", "y", "x") if coils > 1 else ("frame", "y", "x"))
    assert not warnings_of(scan)
    assert_array_equal(scan.kspace, kspace.squeeze())


def test_slices_with_masks_of_their_own_are_not_frames(tmp_path):
    kspace = on_grid(SLICES) * [[every(4, t, 16)] for t in range(10)]
    assert read_saved(tmp_path, kspace).axes == ("slice", "coil", "y", "x")


def test_images_are_not_kspace(tmp_path, either_way):
    with pytest.raises(InputError, match="images, not k-space"):
        read_saved(tmp_path, IMAGES)
    with pytest.raises(InputError, match="images, not k-space"):
        l0dist.read(save_cfl(tmp_path / "image", IMAGES[0]))
    assert "looks like images" in warnings_of(read_saved(tmp_path, IMAGES, axes="coil,y,x"))[0]


@pytest.mark.parametrize("order", [(1, 2, 0), (1, 0, 2)])
def test_default_axes_need_the_coils_first(order):
    with pytest.raises(InputError, match="coils first"):
        l0dist.Scan(KSPACE.transpose(order))
    assert l0dist.Scan(KSPACE).coils == 4


ODD = on_grid(head((45, 51)), 0)
CONVENTIONS = {
    "corner": (KSPACE, np.fft.ifftshift(KSPACE, (1, 2)), "moved it to the middle"),
    "corner along x": (KSPACE, np.fft.ifftshift(KSPACE, 2), "x = 0 of 48"),
    "no shifts": (ODD, np.fft.fft2(head((45, 51)), norm="ortho"), "signs alternated along y, x"),
    "rolled": (KSPACE, np.roll(KSPACE, 13, 1), "y = 45 of 64"),
    "chopped": (KSPACE, KSPACE * (-1.0) ** np.arange(48), "signs alternated along x"),
    "chopped, odd": (ODD, ODD * (-1.0) ** np.arange(45)[:, None], "signs alternated along y"),
    "first lines absent": (KSPACE * (np.arange(64) >= 16)[:, None], KSPACE[:, 16:], "y to 64"),
    "last lines absent": (KSPACE * (np.arange(48) < 36), KSPACE[..., :36], "x to 48"),
    "padded at the wrong end": (
        KSPACE * (np.arange(64) >= 16)[:, None],
        np.pad(KSPACE[:, 16:], ((0, 0), (0, 16), (0, 0))),
        "y = 16 of 64",
    ),
}


@pytest.mark.parametrize(("right", "stored", "note"), CONVENTIONS.values(), ids=CONVENTIONS)
def test_conventions_are_put_right(tmp_path, either_way, right, stored, note):
    scan = pickle.loads(pickle.dumps(read_saved(tmp_path, stored)))
    assert isinstance(scan.kspace, np.ndarray) == bool(lazy.EAGER_BYTES)
    assert_allclose(scan.kspace, right, atol=1e-5)
    assert note in "; ".join(scan.notes)
    # A roll that is no convention rests on the peak alone.
    assert bool(warnings_of(scan)) == (note in ("y = 45 of 64", "y = 16 of 64"))


@pytest.mark.parametrize("length", [1, 3])
def test_a_spike_is_not_the_centre(tmp_path, length):
    kspace = KSPACE.copy()
    kspace[:, 9, 5 : 5 + length] = 20 * np.abs(KSPACE).max()
    scan = read_saved(tmp_path, kspace)
    assert_array_equal(scan.kspace, kspace)
    assert (scan.coils, warnings_of(scan)) == (4, [])


def test_a_mask_and_calibration_lines_move_with_the_kspace(tmp_path):
    mask, signs = every(2) & np.ones(48, bool), (-1.0) ** np.arange(48)
    kspace, given, lines = (
        np.fft.ifftshift(each, (-2, -1))
        for each in (KSPACE * signs, mask, KSPACE[:, 20:44] * signs)
    )
    scan = read_saved(tmp_path, kspace * given, mask=given, calibration=lines)
    assert_array_equal(scan.mask[0], mask)
    assert_allclose(scan.kspace, KSPACE * mask)
    assert_allclose(scan.reference, KSPACE[:, 20:44])


def test_signs_stay_as_they_are_if_the_maps_are_wrapped_too(tmp_path):
    chopped = KSPACE * (-1.0) ** np.arange(48)
    maps = IMAGES / np.maximum(np.linalg.norm(IMAGES, axis=0), 1e-9)
    assert_array_equal(read_saved(tmp_path, chopped, maps=maps).kspace, KSPACE)
    scan = read_saved(tmp_path, chopped, maps=np.roll(maps, 24, -1))
    assert_array_equal(scan.kspace, chopped)
    assert "split across its edges along x" in warnings_of(scan)[0]


def test_a_scanners_wrapped_image_is_pointed_out(tmp_path):
    lines = lines_of(KSPACE * (-1.0) ** np.arange(64)[:, None])
    scan = l0dist.read(save_ismrmrd(tmp_path / "scan.h5", lines, xml_header((48, 64, 1))))
    assert "split across its edges along y" in warnings_of(scan)[0]


def test_two_limbs_are_not_a_wrapped_image(tmp_path):
    limbs = np.pad(np.tile(head((32, 24)), 2), ((0, 0), (16, 16), (2, 2)))
    scan = read_saved(tmp_path, on_grid(limbs))
    assert_array_equal(scan.kspace, on_grid(limbs))
    assert not warnings_of(scan)


@pytest.mark.parametrize("dtype", [np.complex64, complex])
@pytest.mark.parametrize("scale", [1e-9, 1e6])
def test_round_off_is_not_a_measurement(tmp_path, either_way, dtype, scale):
    mask = every(3, centre=12)
    images = centred_fft((scale * KSPACE * mask).astype(dtype), (1, 2), inverse=True)
    scan = read_saved(tmp_path, centred_fft(images, (1, 2)))
    assert_array_equal(np.asarray(scan.kspace) != 0, np.broadcast_to(mask, KSPACE.shape))


def test_faint_values_that_were_measured_stay(tmp_path):
    y, x = np.ogrid[-32:32, -32:32]
    smooth = centred_fft(np.exp(-(x**2 + y**2) / 30), (0, 1)).astype(np.complex64)
    faint = on_grid(SLICES[:2]) * np.reshape([1, 1e-9], (2, 1, 1, 1))
    assert_array_equal(read_saved(tmp_path, smooth).kspace, smooth)
    assert_array_equal(read_saved(tmp_path, faint, axes="slice,coil,y,x").kspace, faint)


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(st.data(), array_shapes(max_dims=3, max_side=5), array_shapes(max_dims=2, max_side=4))
def test_any_part_of_a_regrouped_file_equals_numpy(tmp_path_factory, data, shape, table_shape):
    array, path = random_array(shape, np.complex64), tmp_path_factory.getbasetemp() / "taken"
    array.tofile(path)
    axis, seed = data.draw(st.integers(0, len(shape) - 1)), data.draw(st.integers(0, 99))
    table = np.random.default_rng(seed).integers(-1, shape[axis], table_shape)
    expected = np.concatenate([array, 0 * array], axis).take(table, axis)
    view = views.taken(RawArray(path, shape, array.dtype), axis, table)
    key = data.draw(basic_indices(expected.shape, allow_newaxis=False))
    assert_array_equal(view[key], expected[key])
    assert view.storage_order == tuple(range(expected.ndim))
