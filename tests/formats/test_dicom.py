import shutil
import subprocess

import numpy as np
import pydicom
import pytest
from numpy.testing import assert_allclose
from pydicom.pixels import apply_modality_lut

import l0dist
from l0dist.errors import InputError
from l0dist.mri.geometry import Geometry
from tests.formats.placing import VOXEL, brightness, image_at, misplacement, oblique

CASES = {
    "slice": (oblique(0), {"y": 9, "x": 12}),
    "interleaved": (oblique(1, [0, 10, 5, 15]), {"slice": 4, "y": 10, "x": 7}),
    "left-handed volume": (oblique(2, left_handed=True), {"x": 8, "z": 5, "y": 11}),
    "flat in x": (oblique(3), {"x": 1, "y": 8, "z": 9}),
    "cine": (oblique(4, [8, 4, 0]), {"slice": 3, "frame": 3, "y": 8, "x": 9}),
    "cine of one slice": (oblique(5), {"frame": 3, "y": 8, "x": 9}),
    "echoes": (oblique(6), {"echo": 2, "frame": 2, "z": 4, "y": 8, "x": 9}),
}


def written(folder, geometry, sizes, located=True):
    image, placed = image_at(geometry, sizes), geometry if located else None
    l0dist.write(folder, 1j * image, list(sizes), voxel_size=VOXEL, geometry=placed)
    return sorted(folder.iterdir())


def outside_tool(name, *arguments):
    if not shutil.which(name):
        pytest.skip(f"{name} is not installed")
    done = subprocess.run([name, *arguments], capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


def values_of(dataset):
    return apply_modality_lut(dataset.pixel_array, dataset)


@pytest.mark.parametrize("located", [True, False])
@pytest.mark.parametrize("case", CASES)
def test_dicom3tools_find_no_error(tmp_path, case, located):
    files = written(tmp_path / "a.dcm", *CASES[case], located)
    report = outside_tool("dciodvfy", files[-1])
    assert ("MRImage" if located else "SCImage") in report
    assert "Error" not in report
    assert not outside_tool("dcentvfy", *files).strip()


@pytest.mark.parametrize("case", CASES)
def test_dcm2niix_puts_every_voxel_where_our_nifti_does(tmp_path, case):
    written(tmp_path / "a.dcm", *CASES[case])
    outside_tool("dcm2niix", "-g", "i", "-z", "n", "-f", "%e", "-o", tmp_path, tmp_path / "a.dcm")
    converted = sorted(tmp_path.glob("*.nii"))
    assert len(converted) == CASES[case][1].get("echo", 1)
    for echo, path in enumerate(converted):
        assert misplacement(path, offset=3000 * echo) < 0.1


def test_slices_that_cross_each_have_their_own_place(tmp_path):
    parts = [oblique(seed) for seed in range(3)]
    geometry = Geometry([p.centres[0] for p in parts], [p.directions[0] for p in parts])
    files = written(tmp_path / "a.dcm", geometry, {"slice": 3, "z": 2, "y": 4, "x": 5})
    assert len(files) == 6
    for dataset in map(pydicom.dcmread, files):
        steps = np.reshape(dataset.ImageOrientationPatient, (2, 3))[::-1].T * dataset.PixelSpacing
        lps = np.moveaxis(np.indices((4, 5)), 0, -1) @ steps.T + dataset.ImagePositionPatient
        assert_allclose(values_of(dataset), brightness(lps), atol=0.02)


@pytest.mark.parametrize("scale", [1e-12, 1, 1e12, 0])
def test_frames_and_echoes_are_in_order_under_one_scaling(tmp_path, scale):
    image = scale * np.arange(1.0, 13).reshape(2, 3, 2, 1, 1) * np.ones((4, 5), np.float32)
    l0dist.write(tmp_path / "a.dcm", image.transpose(2, 1, 0, 3, 4), "slice,echo,frame,y,x")
    series = [pydicom.dcmread(file) for file in sorted((tmp_path / "a.dcm").iterdir())]
    assert_allclose([values_of(each)[0, 0] for each in series], scale * np.arange(1, 13), 1e-3)
    assert [each.InstanceNumber for each in series] == list(range(1, 13))
    assert [each.TemporalPositionIdentifier for each in series] == [1] * 6 + [2] * 6
    assert [each.EchoNumbers for each in series] == [1, 1, 2, 2, 3, 3] * 2
    assert len({(each.RescaleSlope, each.SeriesInstanceUID) for each in series}) == 1
    assert len({each.SOPInstanceUID for each in series}) == 12


def test_it_is_marked_for_research_and_names_neither_patient_nor_place(tmp_path):
    scan = l0dist.Scan(np.ones((8, 8), complex), "y,x", source="Smith.dat", notes=["of Smith"])
    l0dist.write(tmp_path / "a.dcm", l0dist.reconstruct(scan, "zero-filled"))
    (file,) = (tmp_path / "a.dcm").iterdir()
    dataset = pydicom.dcmread(file)
    assert b"Smith" not in file.read_bytes()
    assert not any(element.value for element in dataset.group_dataset(0x10))
    assert (dataset.ImageType[0], dataset.ContentQualification) == ("DERIVED", "RESEARCH")
    assert "orientation unknown" in dataset.SeriesDescription
    assert not {"ImageOrientationPatient", "ImagePositionPatient", "PixelSpacing"} & {
        *dataset.dir()
    }


def test_only_a_folder_of_our_own_images_is_replaced(tmp_path):
    folder = tmp_path / "a.dcm"

    def replace(slices):
        l0dist.write(folder, np.ones((slices, 4, 4)), "slice,y,x", overwrite=True)

    replace(3)
    with pytest.raises(InputError, match="--overwrite"):
        l0dist.write(folder, np.ones((4, 4)), "y,x")
    replace(1)
    (file,) = folder.iterdir()
    (folder / "notes.txt").touch()
    with pytest.raises(InputError, match=r"notes\.txt"):
        replace(2)
    (folder / "notes.txt").unlink()
    theirs = pydicom.dcmread(file)
    theirs.file_meta.ImplementationClassUID = "1.2.3"
    theirs.save_as(file)
    with pytest.raises(InputError, match=file.name):
        replace(2)
    with pytest.raises(InputError, match="a file or link"):
        l0dist.write(file, np.ones((4, 4)), "y,x", overwrite=True)
    assert list(tmp_path.rglob("*")) == [folder, file]


def test_a_write_that_fails_half_way_leaves_the_old_series(tmp_path):
    class Failing:
        shape, dtype, reads = (3, 4, 4), np.dtype(float), 0

        def __getitem__(self, key):
            self.reads += 1
            if self.reads == 6:  # The last slice of the second pass.
                raise OSError("gone")
            values = np.ones(self.shape)[key]
            assert values.size == 16
            return values

    (file,) = written(tmp_path / "a.dcm", *CASES["slice"])
    before = file.read_bytes()
    with pytest.raises(OSError, match="gone"):
        l0dist.write(file.parent, Failing(), "z,y,x", overwrite=True)
    with pytest.raises(InputError, match="NaN"):
        l0dist.write(file.parent, [[[1, 2]], [[np.nan, 1]]], "slice,y,x", overwrite=True)
    assert (list(tmp_path.rglob("*")), file.read_bytes()) == ([file.parent, file], before)
