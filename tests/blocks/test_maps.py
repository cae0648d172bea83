import shutil
from dataclasses import replace

import numpy as np
import pytest

import l0dist
from benchmarks import bart
from l0dist.errors import InputError
from l0dist.mri.scan import Scan
from l0dist.mri.simulation import simulate, simulate_series
from l0dist.reconstruction.maps import write_maps
from l0dist.store.scans import write_scan
from tests.blocks.scans import inverse_fft, slices, volume
from tests.helpers import relative_error

SCANS = {
    "square slice": lambda: Scan(slices(1, (32, 32))[0]),
    "slices": lambda: Scan(slices(2, (32, 32)), "slice,coil,y,x", voxel_size={"x": 1, "y": 1}),
    "frames": lambda: Scan(slices(2, (32, 32)), "time,coil,y,x", voxel_size={"x": 1, "y": 1}),
    "cropped planes": lambda: Scan(volume(), "coil,z,y,x", matrix={"x": 6}),
    "radial": lambda: simulate((32, 32), 4, pattern="golden-angle", spokes=40)[0],
    "series": lambda: simulate_series((32, 32), 6, 4, 2, centre=12)[0],
}


@pytest.mark.parametrize(("kind", "sets"), [*((kind, 1) for kind in SCANS), ("frames", 2)])
def test_saved_maps_are_taken_back(kind, sets, tmp_path):
    scan = SCANS[kind]()
    result = l0dist.reconstruct(scan, map_sets=sets)
    write_scan(scan, tmp_path / "scan.zarr")
    for name in ("maps.cfl", "maps.npy"):
        write_maps(str(tmp_path / name), result.maps, scan, False)
        again = l0dist.read(tmp_path / "scan.zarr", maps=tmp_path / name)
        assert np.array_equal(np.squeeze(again.maps), np.squeeze(result.maps))
    assert relative_error(abs(l0dist.reconstruct(again).image), abs(result.image)) < 0.08


@pytest.mark.parametrize("split", ["blocks", "coupled"])
def test_maps_times_image_are_the_coils_images_on_disk_too(split, monkeypatch):
    kspace = simulate((24, 28, 6), 4, rate=1, noise=0.001)[0].kspace
    scan = Scan(kspace, "coil,z,y,x", noise_covariance=1e-6 * (np.diag([1, 2, 3, 4]) + 0.5))
    result = l0dist.reconstruct(scan, split=split, workers=0, map_sets=1)
    assert relative_error(result.maps * result.image, inverse_fft(kspace, (1, 2, 3))) < 0.08
    monkeypatch.setattr("l0dist.reconstruction.maps.EAGER_BYTES", 2**15)
    large = replace(result.map_estimator, plan=replace(result.plan, small=False)).estimate()
    assert not isinstance(large, np.ndarray)
    assert relative_error(np.asarray(large), result.maps) < 1e-2


@pytest.mark.skipif(not shutil.which("bart"), reason="BART is not installed")
@pytest.mark.parametrize(("shape", "sets"), [((48, 40), 2), ((24, 20, 16), 1)])
def test_bart_makes_the_same_image_from_them(shape, sets):
    kspace = np.moveaxis(simulate(shape, 4, rate=1.5, noise=0.002, centre=16)[0].kspace, 0, -1)
    with bart.folder_with(k=kspace if len(shape) == 3 else kspace[None]) as folder:
        scan = l0dist.read(folder / "k.cfl")
        result = l0dist.reconstruct(scan, map_sets=sets)
        write_maps(str(folder / "maps"), result.maps, scan, False)
        pics = "OMP_NUM_THREADS=1 bart pics -S -l1 -r 0.001 -i 50 k maps x"
        bart.shell(f"{pics}; bart slice 4 0 x first", folder)
        assert relative_error(bart.load(folder, "first"), np.squeeze(result.image)) < 0.08


def test_maps_are_refused_once_the_scan_has_changed():
    scan = Scan(slices(1)[0])
    result = l0dist.reconstruct(scan)
    scan.kspace[0] *= 2
    with pytest.raises(InputError, match="has changed"):
        _ = result.maps
