"""What holds for every vendor's file: the commands, privacy, damage, and naming the unread."""

import json
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import l0dist
from l0dist.errors import InputError
from tests.formats.making import PATIENT, kspace_of
from tests.formats.making_vendors import (
    block,
    blocks_of,
    protocol,
    save_philips,
    save_twix,
    vectors_of,
)
from tests.formats.test_philips import SETTINGS
from tests.helpers import random_array, run_cli

KSPACE = kspace_of((24, 32))
NOISE = 0.003 * random_array((4, 64), np.complex64)


def vendor_file(folder, kind):
    if kind == "philips":
        vectors = [("NOI", {"chan": coil}, NOISE[coil]) for coil in range(4)]
        return save_philips(folder / "raw", vectors + vectors_of(KSPACE), SETTINGS)
    blocks = [block(NOISE, "NOISEADJSCAN"), *blocks_of(KSPACE)]
    return save_twix(folder / f"{kind}.dat", (protocol(), blocks), vb=kind == "vb")


@pytest.mark.parametrize(("kind", "name"), [("ve", "Siemens twix"), ("philips", "Philips")])
def test_the_patient_s_name_reaches_nothing(tmp_path, kind, name):
    path, out = vendor_file(tmp_path, kind), tmp_path / "out"
    assert any(PATIENT.encode() in file.read_bytes() for file in tmp_path.iterdir())
    out.mkdir()
    runs = [
        run_cli("info", path, "--json"),
        run_cli("import", path, out / "scan.zarr"),
        run_cli("recon", path, out / "image.dcm", "--method", "zero-filled"),
    ]
    assert [run.returncode for run in runs] == [0, 0, 0]
    assert name in json.loads(runs[0].stdout)["format"]
    written = [file.read_bytes() for file in out.rglob("*") if file.is_file()]
    printed = [(run.stdout + run.stderr).encode() for run in runs]
    assert not any(b"Zebulon" in content for content in written + printed)
    assert_array_equal(l0dist.read(out / "scan.zarr").kspace, KSPACE)


@pytest.mark.skipif(sys.platform != "linux", reason="the memory cap needs Linux")
def test_damage_is_read_or_named_under_a_memory_cap(tmp_path):
    paths = [vendor_file(tmp_path, kind) for kind in ("philips", "vb", "ve")]
    paths[0] = paths[0].with_suffix(".list")
    command = [sys.executable, Path(__file__).with_name("fuzzing.py"), "100", *paths]
    run = subprocess.run(command, capture_output=True, text=True, check=False)
    assert (run.returncode, run.stderr) == (0, "")
    assert [0 < int(refused) < 100 for refused in run.stdout.split()] == [True] * 3


BINARY = bytes(range(256))


@pytest.mark.parametrize(
    ("files", "cause"),
    [
        ({"P12800.7": bytes(34) + b"GE_MED_NMR" + BINARY}, "GE P-file.*ge_to_ismrmrd"),
        ({"5/fid": BINARY, "5/acqp": b"##TITLE="}, "Bruker.*bruker_to_ismrmrd"),
        ({"5/rawdata.job0": BINARY, "5/method": b"##TITLE="}, "Bruker"),
        ({"acqp": b"##TITLE=Parameter List, ParaVision 6.0.1\n"}, "Bruker"),
        ({"5": None, "5/acqp": b"##TITLE="}, "Bruker"),
        ({"scan.mrd": b"yardl\x01\0\0\0" + BINARY}, "MRD version 2.*mrd_to_ismrmrd"),
        ({"IM1": bytes(128) + b"DICM" + BINARY}, "DICOM image.*dcm2niix"),
        ({"series": None, "series/1.dcm": BINARY}, "folder of DICOM"),
        ({"scan.raw": BINARY, "scan.lab": BINARY}, "philips_to_ismrmrd"),
    ],
)
def test_what_is_not_read_is_named(tmp_path, files, cause):
    for name, content in files.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        if content:
            (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=cause):
        l0dist.read(tmp_path / next(iter(files)))


def test_a_ge_scan_archive_is_named(tmp_path):
    with h5py.File(tmp_path / "archive.h5", "w") as file:
        file["DownloadData.xml"], file["Acquisition/Data"] = [PATIENT], np.ones(9, np.uint8)
    with pytest.raises(InputError, match=r"GE ScanArchive.*ge_to_ismrmrd"):
        l0dist.read(tmp_path / "archive.h5")
