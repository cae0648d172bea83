import json
import re

import nibabel
import numpy as np
import pytest
from PIL import Image

import l0dist
from l0dist.errors import InputError
from l0dist.mri.metrics import psnr
from l0dist.mri.phantoms import head
from l0dist.mri.simulation import root_sum_of_squares, simulate
from tests.helpers import run_cli


@pytest.mark.parametrize("ending", ["cfl", "npy", "mat", "zarr"])
@pytest.mark.parametrize("shape", ["56,48", "32,36,20"])
def test_the_file_goes_straight_into_recon(run, ending, shape):
    flags = f"--shape {shape} --coils 4 --rate 3 --centre 12 --truth truth.npy --json"
    report = json.loads(run(f"simulate scan.{ending} {flags}"))
    scan, truth = l0dist.read(f"scan.{ending}"), np.load("truth.npy")
    assert report["kept"] == pytest.approx((np.asarray(scan.kspace) != 0).mean())
    assert report["rate"] == pytest.approx(3, rel=0.01)
    run(f"recon scan.{ending} image.npy")
    run(f"recon scan.{ending} plain.npy --method zero-filled")
    assert psnr(np.load("image.npy"), truth) > psnr(np.load("plain.npy"), truth) + 3


def test_a_nifti_volume_keeps_its_axes_and_voxel_size(run):
    volume = 200 * head((12, 20, 16))
    nibabel.save(nibabel.Nifti1Image(volume, np.diag([1, 2, 3, 1])), "head.nii")
    run("simulate scan.zarr --image head.nii --rate 1 --noise 0 --coils 2")
    scan = l0dist.read("scan.zarr")
    assert scan.voxel_size == {"x": 1, "y": 2, "z": 3}
    np.testing.assert_allclose(root_sum_of_squares(scan), volume, atol=1e-3)


def test_a_full_scan_keeps_its_samples_and_the_rate_achieved_is_reported(run):
    full = simulate((50, 40), coils=3, rate=1)[0].kspace
    np.save("full.npy", full)
    printed = run("simulate part.npy --scan full.npy --pattern lines --rate 3")
    part = np.load("part.npy")
    np.testing.assert_array_equal(part, full * (part != 0))
    assert f"rate {1 / (part != 0).mean():.2f}" in printed
    assert "rate 3.00" not in printed


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("scan.png", "k-space goes in"),
        ("scan.npy --shape big", "--shape takes"),
        ("scan.npy --shape 99999,99999,99999", "memory"),
        ("scan.npy --shape 8,8 --image a.npy", "only one of"),
        ("scan.npy --truth scan.npy", "different files"),
        ("scan.npy --image absent.npy", "absent.npy"),
    ],
)
def test_mistakes_are_refused(run, tmp_path, line, cause):
    with pytest.raises(InputError, match=cause):
        run(f"simulate {line}")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("line", ["a.npy --image a.npy", "b.npy --scan a.npy --truth ./a.npy"])
def test_its_own_input_is_never_replaced(run, line):
    np.save("a.npy", image := head((16, 16)))
    with pytest.raises(InputError, match="the input"):
        run(f"simulate {line} --overwrite")
    np.testing.assert_array_equal(np.load("a.npy"), image)


def test_the_demo_beats_zero_filling_and_saves_its_picture(tmp_path):
    done = run_cli("demo", "--shape", "48,56,12", "--rate", "3", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    plain, ours = map(float, re.findall(r"PSNR ([\d.]+)", done.stdout))
    assert ours > plain + 3
    assert np.asarray(Image.open(tmp_path / "demo.png")).std() > 0
