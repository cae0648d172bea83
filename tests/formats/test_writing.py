import io

import nibabel
import numpy as np
import pytest
import scipy.io
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

import l0dist
from l0dist.errors import InputError
from l0dist.formats.atomic import atomic_path
from l0dist.formats.preview import preview_png
from l0dist.formats.reading import read_image
from tests.formats.making import load_cfl
from tests.helpers import random_array

IMAGE = random_array((3, 5, 7), np.complex64)
READERS = {
    ".cfl": load_cfl,
    ".npy": np.load,
    ".mat": lambda path: scipy.io.loadmat(path)["image"],
    ".zarr": lambda path: zarr.open_group(path, mode="r")["image"][...],
    ".nii": lambda path: nibabel.load(path).get_fdata(),
    ".nii.gz": lambda path: nibabel.load(path).get_fdata(),
}


@pytest.mark.parametrize("ending", READERS)
def test_other_programs_read_what_we_write(tmp_path, ending):
    path = tmp_path / f"image{ending}"
    l0dist.write(path, 0 * IMAGE, "z,y,x")
    with pytest.raises(InputError, match="--overwrite"):
        l0dist.write(path, IMAGE, "z,y,x")
    l0dist.write(path, IMAGE, "z,y,x", overwrite=True)
    assert_array_equal(READERS[ending](path), np.abs(IMAGE) if "nii" in ending else IMAGE)
    assert not list(tmp_path.glob(".*"))


@pytest.mark.parametrize(
    ("axes", "shape", "zooms"),
    [("slice,y,x", (7, 5, 3), (0.5, 2, 4)), ("echo,x,y", (5, 7, 1, 3), (0.5, 2, 4, 1))],
)
def test_nifti_has_space_first_and_voxel_sizes(tmp_path, axes, shape, zooms):
    l0dist.write(tmp_path / "a.nii", IMAGE, axes, voxel_size={"x": 0.5, "y": 2, "slice": 4})
    written = nibabel.load(tmp_path / "a.nii")
    assert (written.shape, written.header.get_zooms()) == (shape, zooms)
    assert (written.header["sform_code"], written.header["qform_code"]) == (0, 0)
    assert read_image(tmp_path / "a.nii")[1] == {"x": 0.5, "y": 2, "z": 4}


def test_nifti_scaling_is_applied(tmp_path):
    values = 100 * IMAGE.real
    nibabel.save(nibabel.Nifti1Image(values, np.eye(4), dtype=np.int16), tmp_path / "a.nii.gz")
    assert_allclose(read_image(tmp_path / "a.nii.gz")[0], values, atol=0.01)


@pytest.mark.parametrize(
    "ending", [".cfl", ".npy", ".mat", ".zarr", ".nii.gz", ".png", ".gif", ".dcm"]
)
def test_a_failed_write_leaves_what_was_there(tmp_path, ending):
    class Failing:
        shape, dtype = IMAGE.shape, IMAGE.dtype

        def __getitem__(self, key):
            raise OSError("no space left")

    def files():
        return {file: file.read_bytes() for file in tmp_path.rglob("*") if file.is_file()}

    l0dist.write(tmp_path / f"a{ending}", IMAGE, "z,y,x")
    before = files()
    with pytest.raises(OSError, match="no space"):
        l0dist.write(tmp_path / f"a{ending}", Failing(), "z,y,x", overwrite=True)
    assert files() == before


def test_a_name_taken_meanwhile_is_not_replaced(tmp_path):
    def race():
        with atomic_path(tmp_path / "a") as partial:
            partial.write_text("ours")
            (tmp_path / "a").write_text("theirs")

    with pytest.raises(InputError, match="already exists"):
        race()
    assert [file.read_text() for file in tmp_path.iterdir()] == ["theirs"]


@pytest.mark.parametrize(
    ("name", "cause"), [("a.xyz", "must end in"), ("no/a.npy", "no folder"), ("b.cfl", "b.hdr")]
)
def test_unusable_names(tmp_path, name, cause):
    (tmp_path / "b.hdr").touch()
    with pytest.raises(InputError, match=cause):
        l0dist.write(tmp_path / name, IMAGE, "z,y,x")


def picture(image, axes):
    return np.asarray(Image.open(io.BytesIO(preview_png(image, axes))))


def test_previews():
    ramp = np.arange(35.0).reshape(5, 7)
    assert_allclose(picture(1e-20j * ramp[None], "x,y,z"), 255 * ramp / 34, atol=1)
    assert_array_equal(
        picture(np.stack([0 * ramp, ramp, 0 * ramp]), "slice,y,x"), picture(ramp, "y,x")
    )
    assert picture(IMAGE, "z,y,x").shape == (5, 7 + 7 + 5)
    assert not picture(np.full((2, 2), np.nan), "y,x").any()
