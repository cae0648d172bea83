"""No command or writer harms what it reads, however the two are named."""

import os
import resource
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat

import l0dist
from l0dist.cli.main import app
from l0dist.errors import InputError
from l0dist.formats import lazy
from l0dist.mri.simulation import simulate
from l0dist.store.overlap import check_apart
from l0dist.store.scans import write_scan
from tests.helpers import run_cli


def snapshot():
    return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}


def command(line):
    app(line.split(), standalone_mode=False)


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    scan, truth = simulate((32, 32), coils=4, rate=2, centre=12)
    kspace = np.asarray(scan.kspace)
    l0dist.write("raw.cfl", kspace.T[:, :, None], "x,y,z,coil")
    write_scan(scan, "scan.zarr")
    matrix = np.random.default_rng(0).standard_normal((20, 40))
    arrays = {"k": kspace, "mask": kspace[0] != 0, "truth": truth, "A": matrix, "b": matrix[:, 3]}
    for name, array in (arrays | {"x0": np.zeros(40)}).items():
        np.save(name, array)
    l0dist.write("truth.png", truth, "y,x")
    Path("soft.npy").symlink_to("k.npy")
    os.link("k.npy", "hard.npy")
    Path("here").symlink_to(".")
    Path("alias.zarr").symlink_to("scan.zarr")
    Path("chunks").symlink_to("scan.zarr/kspace")
    l0dist.write("old.zarr", truth, "y,x")
    np.save("old.zarr/k.npy", kspace)
    Path("old.zarr/link.npy").symlink_to("../k.npy")
    savemat("k.mat", {"kspace": kspace})
    for folder in ("t.csv.sweep", ".new.npy.l0dist-work"):
        Path(folder).mkdir()
        np.save(f"{folder}/k.npy", kspace)


SWEEP = "sweep --grid weight=0.01,0.1"


def test_every_command_refuses_to_write_on_an_input(files):
    before = snapshot()
    for line in [
        *(f"recon {a} {b}" for a in ("raw", "raw.cfl", "raw.hdr") for b in ("raw", "raw.hdr")),
        *(f"recon k.npy {b}" for b in ("./k.npy", "soft.npy", "hard.npy", "here/k.npy", "~/k.npy")),
        "recon soft.npy k.npy",
        "recon k.npy mask.npy --mask mask.npy",
        "recon k.npy raw --maps raw.cfl",
        "recon k.npy b.npy --trajectory b.npy",
        "recon k.npy new.npy --mask truth.png --preview truth.png",
        "recon scan.zarr scan.zarr/",
        "recon scan.zarr alias.zarr",
        "recon scan.zarr scan.zarr/image.zarr",
        "recon scan.zarr chunks/image.npy",
        "recon scan.zarr/kspace scan.zarr",
        "recon old.zarr/k.npy old.zarr",
        "recon old.zarr/link.npy old.zarr",
        "recon k.npy new.npy --work-directory scan.zarr --maps scan.zarr",
        "recon .new.npy.l0dist-work/k.npy new.npy",
        "recon k.mat:kspace k.mat",
        "recon k.npy raw --calibration raw.hdr",
        "import scan.zarr alias.zarr",
        "import old.zarr/k.npy old.zarr",
        "import k.npy scan.zarr --maps scan.zarr",
        "import scan.zarr scan.zarr/kspace",
        f"{SWEEP} k.npy k.npy",
        f"{SWEEP} scan.zarr scan.zarr",
        f"{SWEEP} raw new --best raw.hdr",
        f"{SWEEP} k.npy new --best truth.npy --reference truth.npy",
        f"{SWEEP} k.npy new --plot truth.png --reference truth.png",
        f"{SWEEP} t.csv.sweep/k.npy t.csv",
        f"{SWEEP} A.npy b.npy --rhs b.npy",
        "solve A.npy b.npy A.npy",
        "solve A.npy b.npy here/b.npy",
        "solve A.npy b.npy x0.npy --set x0=x0.npy",
    ]:
        with pytest.raises(InputError, match=r"cannot write .* the input"):
            command(f"{line} --overwrite")
        assert snapshot() == before, line


def test_outputs_may_lie_beside_inputs_but_not_on_each_other(files):
    command("recon raw raw.npy --work-directory . --method zero-filled")
    assert np.load("raw.npy").size == 32 * 32
    Path("raw").mkdir()
    check_apart(["raw"], ["raw/image.npy", "raw2"])
    with pytest.raises(InputError, match="different files"):
        command("recon raw a.png --preview here/a.png")
    with pytest.raises(InputError, match="different files"):
        command(f"{SWEEP} k.npy a.cfl --best a.hdr")


def test_keys_on_s3_are_compared_by_their_parts():
    for output in ("s3://b/x.zarr/", "s3://b//x.zarr", "s3://b/x.zarr/in.zarr", "s3://b"):
        with pytest.raises(InputError, match="the input"):
            check_apart(["s3://b/x.zarr:kspace"], folders=[output])
    check_apart(["s3://b/x.zarr"], ["s3://b/x.zarr2.zarr", "s3://c/x.zarr", "x.zarr"])


def test_a_scan_is_not_stored_over_what_it_is_read_from(files, monkeypatch):
    monkeypatch.setattr(lazy, "EAGER_BYTES", 0)
    before = snapshot()
    for source, target in [("scan.zarr", "alias.zarr"), ("old.zarr/k.npy", "old.zarr")]:
        with pytest.raises(InputError, match="being read from"):
            write_scan(l0dist.read(source), target, overwrite=True)
    assert snapshot() == before


def test_an_array_is_not_written_over_what_it_is_read_from(files, monkeypatch):
    monkeypatch.setattr(lazy, "EAGER_BYTES", 0)
    before = snapshot()
    for source, target in [("raw.cfl", "raw"), ("k.npy", "soft.npy"), ("scan.zarr", "alias.zarr")]:
        scan = l0dist.read(source)
        with pytest.raises(InputError, match="being read from"):
            l0dist.write(target, scan.kspace, scan.axes, overwrite=True)
    assert snapshot() == before


def small_files_only():
    resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))


def test_every_writer_names_a_full_disk(tmp_path):
    names = ["a.npy", "a.cfl", "a.mat", "a.nii", "a.nii.gz", "a.png", "a.zarr"]
    script = f"""
import l0dist, numpy
for name in {names}:
    try:
        l0dist.write(name, numpy.random.default_rng(0).random((99, 99)), "y,x")
    except l0dist.Error as error:
        print(isinstance(error, OSError), error)
"""
    said = subprocess.check_output(
        [sys.executable, "-Bc", script], cwd=tmp_path, preexec_fn=small_files_only, text=True
    )
    for name, line in zip(names, said.splitlines(), strict=True):
        assert line.startswith("True the disk is full")
        assert f"{name}: make room" in line.replace(".hdr", ".cfl")
    assert list(tmp_path.iterdir()) == []


def test_a_command_names_a_full_disk(files):
    done = run_cli("import", "k.npy", "new.zarr", preexec_fn=small_files_only)
    assert done.returncode == 1
    assert done.stderr.splitlines()[-1] == (
        f"l0dist: error: the disk is full (File too large) at {Path('new.zarr').absolute()}: "
        "make room and run this again"
    )
