import nibabel
import numpy as np
import pytest
from numpy.testing import assert_allclose

import l0dist
from l0dist.errors import InputError, ResultWarning
from l0dist.mri.geometry import Geometry
from l0dist.store.results import open_result
from tests.formats.making import centred_fft
from tests.formats.placing import VOXEL, image_at, misplacement, oblique

pytestmark = pytest.mark.filterwarnings("error::l0dist.errors.ResultWarning")


def written(path, geometry, sizes):
    l0dist.write(path, image_at(geometry, sizes), list(sizes), voxel_size=VOXEL, geometry=geometry)
    return nibabel.load(path)


@pytest.mark.parametrize("axes", ["xy", "xyz", "yz", "xys", "xzs", "xyf", "xysf", "xyzf"])
def test_every_voxel_lies_where_the_geometry_says(tmp_path, axes):
    names = [{"s": "slice", "f": "frame"}.get(letter, letter) for letter in axes]
    for seed in range(8):
        generator = np.random.default_rng(seed)
        sizes = {str(axis): int(generator.integers(2, 8)) for axis in generator.permutation(names)}
        geometry = oblique(seed, left_handed=seed % 2)
        normal = geometry.directions[0, 1 if axes == "xzs" else 2]
        heights = 4.5 * generator.permutation(sizes.get("slice", 1))
        centres = geometry.centres + np.outer(heights, normal)
        geometry = Geometry(centres, geometry.directions.repeat(len(centres), axis=0))
        written(path := tmp_path / f"{seed}.nii", geometry, sizes)
        assert misplacement(path, "sform") < 1e-3
        assert misplacement(path, "qform") < 1e-2


def test_one_slice_has_its_thickness_and_several_their_distance(tmp_path):
    one = written(tmp_path / "a.nii", oblique(0), {"y": 4, "x": 5})
    many = written(tmp_path / "b.nii", oblique(0, [14, 7, 0]), {"slice": 3, "y": 4, "x": 5})
    assert_allclose(one.header.get_zooms(), [1.5, 2, 3], rtol=1e-6)
    assert_allclose(many.header.get_zooms(), [1.5, 2, 7], rtol=1e-6)


def test_a_stack_that_leans_has_only_an_sform(tmp_path):
    straight = oblique(1, [0, 5, 10])
    leaning = Geometry(straight.centres + np.outer([0, 1, 2], [1, 2, 0]), straight.directions)
    file = written(tmp_path / "a.nii", leaning, {"slice": 3, "y": 4, "x": 5})
    assert misplacement(tmp_path / "a.nii") < 1e-3
    assert file.header["qform_code"] == 0


@pytest.mark.parametrize(
    ("geometry", "depth", "cause"),
    [
        (oblique(0, [0, 5, 11]), 1, "not evenly spaced"),
        (oblique(0, [0, 0, 0]), 1, "in one plane"),
        (oblique(0, [0, 20, 40]), 2, "several slabs"),
        (Geometry(np.zeros((3, 3)), [np.roll(np.eye(3), n, 0) for n in range(3)]), 1, "parallel"),
    ],
)
def test_slices_that_no_affine_fits_are_marked_unknown(tmp_path, geometry, depth, cause):
    sizes = {"slice": 3, "z": depth, "y": 4, "x": 5}
    with pytest.warns(ResultWarning, match=cause):
        file = written(tmp_path / "a.nii", geometry, sizes)
    assert (file.header["sform_code"], file.header["qform_code"]) == (0, 0)
    assert_allclose(file.get_fdata().sum(), image_at(geometry, sizes).sum())


def test_a_geometry_is_not_used_without_voxel_sizes(tmp_path):
    with pytest.warns(ResultWarning, match="voxel size along x"):
        l0dist.write(tmp_path / "a.nii", np.ones((3, 4)), "y,x", geometry=oblique(0))
    assert nibabel.load(tmp_path / "a.nii").header["sform_code"] == 0


@pytest.mark.parametrize(("geometry", "cause"), [(oblique(0, [0, 1]), "2 slices"), ([1], "a dict")])
def test_a_geometry_that_does_not_fit_is_refused(tmp_path, geometry, cause):
    with pytest.raises(InputError, match=cause):
        l0dist.write(tmp_path / "a.nii", np.ones((3, 4)), "y,x", geometry=geometry)


def test_a_store_keeps_the_geometry_of_a_bare_image(tmp_path):
    image = image_at(geometry := oblique(2), {"y": 4, "x": 5})
    l0dist.write(tmp_path / "a.zarr", image, "y,x", voxel_size=VOXEL, geometry=geometry)
    stored = open_result(tmp_path / "a.zarr")
    l0dist.write(tmp_path / "a.nii", stored.image, stored.axes, **stored.record)
    assert misplacement(tmp_path / "a.nii") < 1e-3


@pytest.mark.parametrize(("full", "kept"), [(16, 8), (16, 7), (15, 8), (15, 7)])
def test_a_cropped_reconstruction_keeps_its_place(tmp_path, full, kept):
    geometry = oblique(3, [0, 6])
    kspace = centred_fft(image_at(geometry, {"slice": 2, "y": 9, "x": full}), (1, 2))
    scan = l0dist.Scan(kspace, "slice,y,x", matrix={"x": kept}, voxel_size=VOXEL, geometry=geometry)
    l0dist.write(tmp_path / "a.nii", l0dist.reconstruct(scan, "zero-filled"))
    assert nibabel.load(tmp_path / "a.nii").shape == (kept, 9, 2)
    assert misplacement(tmp_path / "a.nii") < 1e-2
