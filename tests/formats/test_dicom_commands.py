import pydicom
import pytest
from numpy.testing import assert_allclose
from PIL import Image
from typer.testing import CliRunner

import l0dist
from benchmarks.service_rig import Server
from l0dist.cli.main import app
from l0dist.store.scans import write_scan
from tests.formats.making import centred_fft
from tests.formats.placing import VOXEL, image_at, misplacement, oblique

GEOMETRY = oblique(0, [0, 6])


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Run a command in this process, beside scan.zarr."""
    monkeypatch.chdir(tmp_path)
    kspace = centred_fft(image_at(GEOMETRY, {"slice": 2, "y": 24, "x": 20}), (1, 2))
    scan = l0dist.Scan(kspace, "slice,y,x", voxel_size=VOXEL, geometry=GEOMETRY)
    write_scan(scan, tmp_path / "scan.zarr")

    def run(line, *more):
        done = CliRunner().invoke(app, [*line.split(), *map(str, more)], catch_exceptions=False)
        assert done.exit_code == 0, done.output
        return done.stdout.strip()

    return run


def assert_in_place(folder):
    corners = [pydicom.dcmread(file).ImagePositionPatient for file in sorted(folder.iterdir())]
    assert_allclose(corners, GEOMETRY.centres - [15, 24, 0] @ GEOMETRY.directions, atol=1e-4)


def test_recon(run, tmp_path):
    run("recon scan.zarr a.dcm --method zero-filled --preview a.gif")
    assert_in_place(tmp_path / "a.dcm")
    with Image.open(tmp_path / "a.gif") as preview:
        assert preview.n_frames == 2


def test_a_sweeps_winner(run, tmp_path):
    l0dist.write(tmp_path / "a.dcm", [[1, 2], [3, 4]], "y,x")
    run("sweep scan.zarr a.dcm --grid max_iterations=1,2 --best a.nii --overwrite")
    assert_in_place(tmp_path / "a.dcm")
    assert misplacement(tmp_path / "a.nii") < 3


def test_fetched_jobs(run, tmp_path):
    where = "--workspace", tmp_path / "workspace"
    with Server(where[1], "--workers", 1) as server, server.connect() as service:
        for name, flags in {"a": "--method zero-filled", "b": "--grid max_iterations=1,2"}.items():
            job = run(f"submit scan.zarr {flags}", *where)
            service.job(job).result(200)
            run(f"fetch {job} {name}.dcm", *where)
            assert_in_place(tmp_path / f"{name}.dcm")
