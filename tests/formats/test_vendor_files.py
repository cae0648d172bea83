"""What holds for every vendor's file: the commands, privacy, damage, and naming the unread."""

import json
import subprocess
import sys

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
    return save_twix(folder / "meas.dat", (protocol(), blocks), vb=kind == "vb")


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


FUZZ = """
import resource, sys, warnings
from pathlib import Path
import numpy as np, twixtools, l0dist
from l0dist.errors import InputError

warnings.simplefilter("error")
path, damaged, rounds = Path(sys.argv[1]), Path(sys.argv[2]), int(sys.argv[3])
l0dist.read(path)
mapped = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (mapped + 2**29,) * 2)
whole, random, refused = damaged.read_bytes(), np.random.default_rng(0), 0
words = b"0 -1 1 7 32767 -32768 65536 2147483647 99999999999999999999 1e9 nan 0.001 Zebulon".split()
for _ in range(rounds):
    content = bytearray(whole)
    for _ in range(random.integers(1, 4)):
        if damaged.suffix == ".list":
            lines = bytes(content).split(b"\\n")
            row = random.integers(len(lines) if random.random() < 0.5 else 16)
            parts = lines[row].split() or [b""]
            parts[random.integers(len(parts))] = words[random.integers(len(words))]
            lines[row] = [*[b" ".join(parts)] * 2, b"", lines[row - 1]][random.integers(4)]
            content = bytearray(b"\\n".join(lines))
        if damaged.suffix != ".list" or random.random() < 0.2:
            for at in random.integers(len(content), size=1 if damaged.suffix == ".list" else 30):
                content[at] = random.choice([0, 255, random.integers(256)])
    damaged.write_bytes(content)
    try:
        scan = l0dist.read(path)
        said = repr(scan.summary())
        scan.kspace[(0,) * (len(scan.shape) - 1)]
    except InputError as error:
        said, refused = str(error), refused + 1
        assert said.startswith(f"{path}: ") and "\\n" not in said, said
        while isinstance(error, InputError):
            error = error.__cause__
        assert error is None, f"the parser did not notice, and {error!r} was raised"
    assert "Zebulon" not in said, said
print(refused)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the memory cap needs Linux")
@pytest.mark.parametrize("kind", ["philips", "vb", "ve"])
def test_damage_is_read_or_named_under_a_memory_cap(tmp_path, kind):
    rounds, path = 100, vendor_file(tmp_path, kind)
    damaged = path.with_suffix(".list") if kind == "philips" else path
    command = [sys.executable, "-c", FUZZ, path, damaged, str(rounds)]
    run = subprocess.run(command, capture_output=True, text=True, check=False)
    assert (run.returncode, run.stderr) == (0, "")
    assert 0 < int(run.stdout) < rounds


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
