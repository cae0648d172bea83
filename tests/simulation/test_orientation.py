import nibabel
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

LAS = np.array([[-1.5, 0, 0, 70], [0, 2, 0, -30], [0, 0, 3, 12], [0, 0, 0, 1]])
OBLIQUE = nibabel.affines.from_matvec(Rotation.random(random_state=1).as_matrix()) @ LAS
EXACT = "--rate 1 --noise 0 --coils 1"


def saved(shape, affine, form="sform"):
    values = np.random.default_rng(0).uniform(1, 2, shape)
    file = nibabel.Nifti1Image(values, None)
    getattr(file, f"set_{form}")(affine, code=1)
    nibabel.save(file, "in.nii.gz")
    return values


@pytest.mark.parametrize(("affine", "form"), [(LAS, "qform"), (OBLIQUE, "sform")])
@pytest.mark.parametrize(
    ("shape", "flags"),
    [
        ((9, 12, 8), ""),
        ((9, 12), ""),
        ((9, 12, 1), ""),
        ((1, 9, 12), ""),
        ((9, 12, 8, 2), ""),
        ((9, 12, 1, 2), "--axes x,y,frame"),
        ((9, 12, 3), "--axes x,y,slice"),
    ],
)
def test_a_nifti_image_comes_back_where_it_was(run, affine, form, shape, flags):
    values = saved(shape, affine, form)
    run(f"simulate scan.zarr --image in.nii.gz {EXACT} {flags} --truth truth.nii")
    run("recon scan.zarr out.nii --method zero-filled")
    for file in map(nibabel.load, ["out.nii", "truth.nii"]):
        assert_allclose(file.get_fdata(), values, rtol=1e-4)
        columns = [0, 1, 3] if len(shape) == 2 else slice(None)
        assert_allclose(file.affine[:, columns], affine[:, columns], atol=1e-4)


def test_renamed_axes_take_their_directions_with_them(run):
    values = saved((9, 12, 8), OBLIQUE)
    run(f"simulate scan.zarr --image in.nii.gz {EXACT} --axes z,y,x")
    run("recon scan.zarr out.nii --method zero-filled")
    file = nibabel.load("out.nii")
    assert_allclose(file.get_fdata(), values.T, rtol=1e-4)
    assert_allclose(file.affine, OBLIQUE[:, [2, 1, 0, 3]], atol=1e-4)


@pytest.mark.parametrize("ending", ["cfl", "npy", "mat"])
def test_other_formats_lose_the_place_but_keep_the_voxel_order(run, ending):
    x, y, z = np.ogrid[-1:1:24j, -1:1:20j, -1:1:16j]
    values = (x**2 + y**2 + z**2 < 0.7) * (4 + x + 2 * y + 0.5 * z)
    nibabel.save(nibabel.Nifti1Image(values, LAS), "in.nii")
    run(f"simulate scan.{ending} --image in.nii {EXACT}")
    run(f"recon scan.{ending} out.nii --method zero-filled")
    file = nibabel.load("out.nii")
    assert (file.header["sform_code"], file.header["qform_code"]) == (0, 0)
    assert_allclose(file.get_fdata(), values, atol=1e-3)


def test_a_sheared_volume_is_marked_unknown(run):
    saved((9, 12, 8), LAS + np.diag([0, 0.2, 0], 1))
    run(f"simulate scan.zarr --image in.nii.gz {EXACT} --truth truth.nii")
    assert nibabel.load("truth.nii").header["sform_code"] == 0
