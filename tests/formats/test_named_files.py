"""FILE:VARIABLE, calibration lines in a second file, and the reading options in a job."""

import hashlib
import json

import h5py
import numpy as np
import pytest
import scipy.io
import zarr
from numpy.testing import assert_allclose, assert_array_equal

import l0dist
from l0dist.cli.reading import files_named
from l0dist.errors import InputError
from l0dist.formats.reading import files_of, read_array
from l0dist.service.client.request import as_files
from l0dist.service.jobs.inputs import gather, unpack_scan
from l0dist.service.jobs.roots import Roots, check_unchanged, stamp
from l0dist.service.models import Files, parse_request
from l0dist.service.refusals import ForbiddenPathError
from tests.formats.anatomy import along, golden, head, on_grid, read_saved, spokes
from tests.formats.making import lines_of, save_cfl, save_ismrmrd, xml_header
from tests.helpers import relative_error, run_cli

IMAGES = head((32, 40))
KSPACE = on_grid(IMAGES)
MASK = np.broadcast_to(np.arange(32)[:, None] % 2 == 0, (32, 40))
LINES = KSPACE[:, 8:24]
ARRAYS = {"a": KSPACE, "b": 2 * KSPACE, "c": MASK, "d": ~MASK, "e": IMAGES, "f": LINES}


@pytest.fixture
def several(tmp_path):
    np.savez(tmp_path / "all.npz", **ARRAYS)
    return tmp_path / "all.npz"


@pytest.mark.parametrize("store", [False, True])
def test_every_file_may_name_a_variable(tmp_path, several, store):
    path = tmp_path / "all.zarr" if store else several
    for name, array in ARRAYS.items() if store else ():
        zarr.open_group(path).create_array(name, data=np.array(array))
    scan = l0dist.read(f"{path}:b", mask=f"{path}:c", maps=f"{path}:e", calibration=f"{path}:f")
    assert_array_equal(scan.kspace, 2 * KSPACE)
    assert_array_equal(scan.mask[0], MASK)
    assert_array_equal(scan.maps, IMAGES)
    assert_array_equal(scan.reference, LINES)
    assert (scan.source, files_of(f"{path}:b")[0]) == (path.name, path)


def test_the_advice_for_several_arrays_can_be_followed(several):
    with pytest.raises(InputError, match=r"choose one as .*all\.npz:VARIABLE"):
        l0dist.read(f"{several}:a", mask=several)
    with pytest.raises(InputError, match="'g' names none"):
        l0dist.read(f"{several}:a", mask=f"{several}:g")
    with pytest.raises(InputError, match="leave out --variable"):
        l0dist.read(f"{several}:a", variable="b")


def test_colons_in_names(tmp_path, several):
    with h5py.File(tmp_path / "12:30.h5", "w") as file:
        file.update({"15:16:46/k": KSPACE, "other": LINES})
    assert_array_equal(read_array(f"{tmp_path}/12:30.h5:15:16:46/k"), KSPACE)
    with (tmp_path / "all.npz:a").open("wb") as file:
        np.save(file, LINES)
    assert_array_equal(read_array(f"{several}:a"), LINES)
    assert files_of(f"{several}:a") == [tmp_path / "all.npz:a"]


CALIBRATIONS = {
    "array": lambda folder: LINES,
    "coils last": lambda folder: LINES.transpose(1, 2, 0),
    "real pairs": lambda folder: np.stack([LINES.real, LINES.imag], -1),
    "BART": lambda folder: save_cfl(folder / "lines", LINES.T[:, :, None]),
    "ISMRMRD": lambda folder: save_ismrmrd(
        folder / "l.h5", lines_of(LINES), xml_header((40, 16, 1))
    ),
}


@pytest.mark.parametrize("source", CALIBRATIONS)
def test_calibration_lines_in_any_layout(tmp_path, source):
    scan = read_saved(tmp_path, KSPACE * MASK, calibration=CALIBRATIONS[source](tmp_path))
    assert_array_equal(scan.reference, LINES)


@pytest.mark.parametrize("lines", [LINES[:3], np.abs(LINES), np.tile(LINES, 2)])
def test_calibration_lines_that_do_not_fit(tmp_path, lines):
    with pytest.raises(InputError, match="calibration lines"):
        read_saved(tmp_path, KSPACE, calibration=lines)


def test_a_command_unfolds_a_scan_with_lines_from_a_second_file(tmp_path, several):
    scipy.io.savemat(tmp_path / "k.mat", {"kdata": KSPACE * MASK})
    flags = ["--calibration", f"{several}:f", "--fov", "64,120"]
    done = run_cli("recon", tmp_path / "k.mat", tmp_path / "out.npy", *flags)
    assert done.returncode == 0, done.stderr
    image = np.abs(np.load(tmp_path / "out.npy"))
    assert relative_error(image, np.linalg.norm(IMAGES, axis=0)) < 0.05
    assert l0dist.read(tmp_path / "k.mat", fov="64,120").voxel_size == {"x": 2, "y": 3}


def test_the_files_that_flags_name():
    flags = {"mask": "a.mat:m", "maps": None, "trajectory": "golden-angle", "calibration": "c"}
    assert files_named(flags) == ["a.mat:m", "c"]


def test_variables_are_confined_and_stamped_as_their_files(tmp_path, several):
    root = tmp_path / "root"
    root.mkdir()
    np.savez(root / "in.npz", **ARRAYS)
    (root / "link.npz").symlink_to(several)
    roots = Roots([root], [])
    files = roots.confine(Files(path="in.npz:b", calibration="in.npz:f"))
    assert_array_equal(unpack_scan(gather(**files.model_dump())).reference, LINES)
    stamps = stamp(files.paths.values())
    assert list(stamps) == [str(root / "in.npz")]
    np.savez(root / "in.npz", b=KSPACE)
    with pytest.raises(InputError, match=r"in\.npz was changed"):
        check_unchanged(files, stamps)
    for outside in (f"{several}:f", "link.npz:f", "../all.npz:f"):
        with pytest.raises(ForbiddenPathError):
            roots.confine(Files(path="in.npz:b", calibration=outside))


def test_a_job_supplies_spokes_whatever_lies_in_the_working_folder(tmp_path, monkeypatch):
    root, points = tmp_path / "root", spokes(golden(20), 32, 32)
    root.mkdir()
    np.save(root / "k.npy", along(head((32, 32)), points))
    options = {
        "trajectory": "golden-angle",
        "fov": np.array([64, 64]),
        "shots_per_frame": np.int64(5),
    }
    sent = json.loads(json.dumps(as_files(root / "k.npy", options)))
    monkeypatch.chdir(tmp_path)
    (tmp_path / "golden-angle").write_text("not under the data root")
    scan = unpack_scan(gather(**Roots([root], []).confine(Files(**sent)).model_dump()))
    assert_allclose(scan.trajectory.reshape(points.shape), points, atol=1e-3)
    assert (scan.sizes["frame"], scan.voxel_size) == (4, {"x": 2, "y": 2})
    (root / "golden-angle").touch()
    assert Roots([root], []).confine(Files(**sent)).trajectory == str(root / "golden-angle")


def test_a_request_has_the_digest_that_release_0_1_0_stored():
    unset = dict.fromkeys(("rhs", "reference", "mask", "maps", "trajectory", "axes", "variable"))
    stored = {"kind": "reconstruct", "input": {"path": "k.npy", **unset}, "method": None}
    stored |= {"options": {}, "grid": None, "name": "", "priority": 0, "idempotency_key": "key"}
    stored |= {"retries": 5, "time_limit": None}
    digest = hashlib.sha256(json.dumps(stored, sort_keys=True).encode()).hexdigest()
    assert parse_request(stored).digest() == digest
    assert parse_request(stored | {"input": {"path": "k.npy", "fov": 240}}).digest() != digest
