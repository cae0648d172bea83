"""The options that say how to read a scan, through a running service."""

import numpy as np
import pytest

import l0dist
from l0dist.mri.simulation import simulate_series
from tests.formats.anatomy import along, golden, head, spokes
from tests.helpers import relative_error


@pytest.mark.parametrize("uploaded", [False, True])
def test_a_job_reads_as_read_does(tmp_path, data_root, service, uploaded):
    path = (tmp_path if uploaded else data_root) / "two-scans.npz"
    samples = along(head((32, 32)), spokes(golden(26), 32, 32))
    np.savez(path, first=samples, second=2 * samples)
    options = {"trajectory": "golden-angle", "shots_per_frame": 13, "fov": (64, 64)}
    done = service.submit(f"{path}:second", "zero-filled", **options).result()
    expected = l0dist.reconstruct(l0dist.read(path, variable="second", **options), "zero-filled")
    assert done.image.shape == (2, 32, 32)
    assert relative_error(np.asarray(done.image), expected.image) < 1e-4
    assert done.voxel_size == {"x": 2, "y": 2}


def test_a_job_solves_a_series_as_one(service):
    scan, _ = simulate_series((24, 24), 4, 2, rate=2, pattern="interleaved")
    result = service.submit(scan).result(timeout=120)
    assert result.record["plan"]["joint"] == "frame"
    assert relative_error(result.image, l0dist.reconstruct(scan).image) < 2e-3
