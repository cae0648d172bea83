import json
import pickle

import numpy as np
import pytest
import zarr
from zarr.storage import MemoryStore

from l0dist.errors import InputError
from l0dist.mri.scan import Scan
from l0dist.store import publishing
from l0dist.store.results import open_result, write_result
from l0dist.store.scans import fingerprint, is_scan_store, open_scan, write_scan
from l0dist.store.strict import _StrictStore
from tests.blocks.scans import on_disk
from tests.helpers import random_array

KSPACE = random_array((3, 2, 9, 7), np.complex64)


@pytest.fixture
def store(tmp_path):
    write_scan(Scan(KSPACE, "slice,coil,y,x"), tmp_path / "scan.zarr")
    return tmp_path / "scan.zarr"


def test_everything_in_a_scan_comes_back(tmp_path):
    scans = [
        Scan(
            KSPACE.astype(complex),
            "slice,coil,y,x",
            np.arange(7) % 2,
            random_array((1, 2, 9, 7, 2), np.complex64),
            reference=KSPACE[:, :, 3:6],
            noise_covariance=[[2, 1j], [-1j, 3]],
            matrix={"x": 5},
            voxel_size={"x": np.float32(0.5)},
            notes=["a remark"],
        ),
        Scan(
            KSPACE,
            "frame,coil,shot,sample",
            maps=np.ones((2, 4, 6)),
            trajectory=random_array((9, 7, 2), float),
            density=np.ones((9, 7)),
            matrix={"x": 4, "y": 6},
        ),
    ]
    for scan in scans:
        write_scan(scan, tmp_path / "scan.zarr", overwrite=True)
        found = pickle.loads(pickle.dumps(open_scan(tmp_path / "scan.zarr")))
        assert found.kspace.dtype == scan.kspace.dtype
        for name, value in vars(scan).items():
            np.testing.assert_array_equal(getattr(found, name), value)
    assert [path.name for path in tmp_path.iterdir()] == ["scan.zarr"]


def test_a_scan_on_disk_is_copied_in_pieces_that_zarr_itself_reads(tmp_path, monkeypatch):
    monkeypatch.setattr(publishing, "_CHUNK_BYTES", 400)
    monkeypatch.setattr(publishing, "_COPY_BYTES", 1000)
    kspace = random_array((9, 7, 11, 2), np.complex64)
    kspace[:5] = 0
    write_scan(Scan(on_disk(kspace, tmp_path / "k"), "x,y,z,coil"), tmp_path / "scan.zarr")
    array = zarr.open_group(tmp_path / "scan.zarr", mode="r")["kspace"]
    assert array.nchunks_initialized == array.nchunks > 10
    assert array.metadata.dimension_names == ("x", "y", "z", "coil")
    assert np.array_equal(array[...], kspace)


@pytest.mark.parametrize("harm", ["remove", "flip", "truncate", "empty"])
def test_a_harmed_chunk_is_an_error_and_never_zeros(store, harm):
    chunk = store / "kspace" / "c.1.0.0.0"
    content = bytearray(chunk.read_bytes())
    content[40] ^= 1
    chunk.write_bytes({"flip": content, "truncate": content[:16]}.get(harm, b""))
    if harm == "remove":
        chunk.unlink()
    scan = open_scan(store)
    assert np.array_equal(scan.kspace[2], KSPACE[2])
    with pytest.raises(InputError, match=r"scan\.zarr/kspace is damaged"):
        fingerprint(scan)


@pytest.mark.parametrize("content", ["", "{", "[]", "{}", '{"zarr_format": 3, "shape": "x"}'])
@pytest.mark.parametrize("name", ["zarr.json", "kspace/zarr.json"])
def test_harmed_metadata_is_an_error(store, name, content):
    (store / name).write_text(content)
    with pytest.raises(InputError, match=r"scan\.zarr"):
        open_scan(store)


def test_a_store_without_its_marker_is_unfinished(store):
    (store / "zarr.json").unlink()
    assert is_scan_store(store)
    with pytest.raises(InputError, match="not a finished"):
        open_scan(store)


def test_a_newer_version_or_another_kind_is_refused(store, tmp_path):
    result = tmp_path / "result.zarr"
    write_result(result, KSPACE[0, 0], ("y", "x"), {"method": "frame"})
    found = open_result(result)
    assert (found.axes, found.record) == (("y", "x"), {"method": "frame"})
    assert np.array_equal(found.image, KSPACE[0, 0])
    assert not is_scan_store(result)
    with pytest.raises(InputError, match="a result store, not a scan store"):
        open_scan(result)
    for location, reader in ((store, open_scan), (result, open_result)):
        group = json.loads((location / "zarr.json").read_text())
        group["attributes"]["l0dist"]["version"] += 1
        (location / "zarr.json").write_text(json.dumps(group))
        with pytest.raises(InputError, match="version 2, newer than"):
            reader(location)


def test_nothing_is_replaced_unasked_or_by_a_write_that_fails(store, tmp_path):
    source = on_disk(2 * KSPACE, tmp_path / "k", fortran=False)
    with pytest.raises(InputError, match="--overwrite"):
        write_scan(Scan(source, "slice,coil,y,x"), store)
    with pytest.raises(InputError, match="not a zarr store"):
        write_scan(Scan(source, "slice,coil,y,x"), tmp_path, overwrite=True)
    with pytest.raises(InputError, match="being read from"):
        write_scan(open_scan(store), store, overwrite=True)
    (tmp_path / "k").write_bytes(b"short")
    with pytest.raises(InputError, match="truncated"):
        write_scan(Scan(KSPACE, "slice,coil,y,x", maps=source), store, overwrite=True)
    assert np.array_equal(open_scan(store).kspace, KSPACE)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["k", "scan.zarr"]


def test_a_missing_chunk_is_an_error_for_zarrs_synchronous_reads_too():
    class Chunks(MemoryStore):
        def get_sync(self, key, *, prototype=None, byte_range=None):
            return {"c.0": b"values"}.get(key)

    store = _StrictStore(Chunks())
    store.location = "a.zarr"
    assert store.get_sync("c.0", prototype=None) == b"values"
    with pytest.raises(InputError, match=r"the chunk c\.1 is missing"):
        store.get_sync("c.1", prototype=None)
