"""Every axis goes into, and comes from, the dimension in which BART expects it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import l0dist
from tests.formats.anatomy import along, golden, head, spokes
from tests.formats.making import load_cfl, save_cfl
from tests.helpers import random_array

SIZES = {"x": 7, "y": 5, "z": 6, "slice": 3, "frame": 2, "contrast": 4, "phase": 8, "set": 9}


@pytest.mark.parametrize(
    ("scan_axes", "dimensions"),
    [
        ("slice,coil,x,y", [13, 0, 1]),
        ("slice,coil,y,x", [13, 1, 0]),
        ("coil,z,y,x", [2, 1, 0]),
        ("x,y,slice,coil", [0, 1, 13]),
        ("frame,set,phase,contrast,coil,y,x", [10, 15, 11, 5, 1, 0]),
        ("coil,y,x", [1, 2]),
        ("x,y,z,coil", [0, 1, 2]),
    ],
)
def test_where_an_images_axes_are_written(tmp_path, scan_axes, dimensions):
    axes = [axis for axis in scan_axes.split(",") if axis != "coil"]
    image = random_array([SIZES[axis] for axis in axes], np.complex64)
    l0dist.write(tmp_path / "a.cfl", image, axes, scan_axes=scan_axes.split(","))
    written = np.moveaxis(load_cfl(tmp_path / "a.cfl"), dimensions, range(len(axes)))
    assert written.shape[: len(axes)] == image.shape
    assert_array_equal(written.squeeze(), image)


@pytest.mark.parametrize("count", [2, 3, 5])
def test_each_slice_of_a_radial_scan_has_its_own_maps(tmp_path, count):
    images, points = head((16, 16)), spokes(golden(34), 32, 16)
    turned = np.stack([np.roll(images, shift, 0) for shift in range(count)], -1)
    maps = turned / np.maximum(np.linalg.norm(turned, axis=0), 1e-9)
    samples = along(np.moveaxis(turned, -1, 0), points).transpose(3, 2, 1, 0)
    options = {
        "trajectory": save_cfl(tmp_path / "t", np.pad(points, ((0, 0), (0, 0), (0, 1))).T),
        "maps": save_cfl(
            tmp_path / "m", np.moveaxis(maps, 0, 2).reshape(16, 16, 1, 4, *[1] * 9, -1)
        ),
    }
    path = save_cfl(tmp_path / "k", samples.reshape(1, 32, 34, 4, *[1] * 9, count))
    scan = l0dist.read(path, **options)
    assert_allclose(np.asarray(scan.maps).squeeze(), np.moveaxis(maps, -1, 0), atol=1e-6)
    image = np.abs(l0dist.reconstruct(scan, "zero-filled").image).squeeze()
    assert_allclose(image, np.repeat(image[..., :1], count, -1), atol=1e-3)


def test_sets_of_maps_for_a_radial_scan_stay_sets(tmp_path):
    points, maps = spokes(golden(8), 32, 16), random_array((16, 16, 1, 4, 2), np.complex64)
    path = save_cfl(tmp_path / "k", random_array((1, 32, 8, 4, *[1] * 9, 2), np.complex64))
    scan = l0dist.read(path, trajectory=points.swapaxes(0, 1), maps=save_cfl(tmp_path / "m", maps))
    assert_array_equal(scan.maps, np.moveaxis(maps[:, :, 0], 2, 0))
