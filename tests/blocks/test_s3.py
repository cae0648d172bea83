"""Against moto's server on loopback. Endpoint and keys are given, so no other host is asked."""

import os

import httpx
import numpy as np
import pytest
from moto.server import ThreadedMotoServer

import l0dist
from l0dist.errors import InputError, RunError
from l0dist.store.locations import children, remove
from l0dist.store.results import open_result
from l0dist.store.scans import open_scan, write_scan
from tests.blocks.scans import volume_scan
from tests.helpers import relative_error, run_cli


@pytest.fixture(scope="module", autouse=True)
def server():
    moto = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    moto.start()
    endpoint = f"http://127.0.0.1:{moto.get_host_and_port()[1]}"
    with pytest.MonkeyPatch.context() as patch:
        for name in list(os.environ):
            if name.startswith("AWS_") or name.lower().endswith("_proxy"):
                patch.delenv(name)
        patch.setenv("AWS_ENDPOINT_URL", endpoint)
        patch.setenv("AWS_ACCESS_KEY_ID", "testing")
        patch.setenv("AWS_SECRET_ACCESS_KEY", "testing")
        patch.setenv("AWS_METADATA_ENDPOINT", endpoint)
        httpx.put(f"{endpoint}/scans").raise_for_status()
        yield
    moto.stop()


def test_a_scan_goes_from_s3_to_s3_through_workers():
    scan = volume_scan(shape=(24, 28, 4))
    write_scan(scan, "s3://scans/a/k.zarr")
    done = run_cli("recon", "s3://scans/a/k.zarr", "s3://scans/a/image.zarr", "--workers", 2)
    assert done.returncode == 0, done.stderr
    image = open_result("s3://scans/a/image.zarr").image
    assert relative_error(image, l0dist.reconstruct(scan).image) < 1e-4
    assert children("s3://scans/a") == ["image.zarr", "k.zarr"]


def test_a_store_on_s3_is_as_strict_as_one_on_disk():
    scan = volume_scan()
    write_scan(scan, "s3://scans/b.zarr")
    write_scan(scan, "s3://scans/b.zarr2")
    with pytest.raises(InputError, match="--overwrite"):
        write_scan(scan, "s3://scans/b.zarr")
    write_scan(scan, "s3://scans/b.zarr", overwrite=True)
    remove("s3://scans/b.zarr/kspace/c.0.0.0.0")
    with pytest.raises(InputError, match="is missing"):
        open_scan("s3://scans/b.zarr").kspace[0]
    assert np.array_equal(open_scan("s3://scans/b.zarr2").kspace, scan.kspace)


def test_a_wrong_address_is_one_line():
    with pytest.raises(InputError, match="not a finished"):
        open_scan("s3://scans/nothing.zarr")
    with pytest.raises((InputError, RunError), match=r"^[^\n]*no-such-bucket[^\n]*$"):
        write_scan(volume_scan(), "s3://no-such-bucket/k.zarr")


def test_missing_keys_are_refused_before_any_client_exists(monkeypatch):
    monkeypatch.setattr("obstore.store.S3Store", None)
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    monkeypatch.delenv("AWS_METADATA_ENDPOINT")
    with pytest.raises(InputError, match="AWS_ACCESS_KEY_ID"):
        open_scan("s3://scans/b.zarr")
