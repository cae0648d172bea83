"""Against moto's server on loopback. Endpoint and keys are given, so no other host is asked."""

import os
from contextlib import nullcontext
from unittest.mock import Mock

import boto3
import httpx
import numpy as np
import pytest
import zarr
from moto.server import ThreadedMotoServer

import l0dist
from l0dist.cli.main import app
from l0dist.errors import InputError, RunError
from l0dist.formats import lazy
from l0dist.store import s3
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


@pytest.mark.parametrize(
    ("variables", "allowed"),
    [
        ({"SKIP_SIGNATURE": "false"}, False),
        ({"SKIP_SIGNATURE": "0"}, False),
        ({"ACCESS_KEY_ID": "a"}, False),
        ({"ACCESS_KEY_ID": "", "SECRET_ACCESS_KEY": ""}, False),
        ({"WEB_IDENTITY_TOKEN_FILE": "t"}, False),
        ({"ROLE_ARN": "r"}, False),
        ({"CONTAINER_CREDENTIALS_FULL_URI": "u"}, False),
        ({"SKIP_SIGNATURE": "True"}, True),
        ({"ACCESS_KEY_ID": "a", "SECRET_ACCESS_KEY": "s", "SKIP_SIGNATURE": "false"}, True),
        ({"WEB_IDENTITY_TOKEN_FILE": "t", "ROLE_ARN": "r"}, True),
        ({"CONTAINER_CREDENTIALS_FULL_URI": "u", "CONTAINER_AUTHORIZATION_TOKEN_FILE": "t"}, True),
        ({"CONTAINER_CREDENTIALS_RELATIVE_URI": "/u"}, True),
    ],
)
def test_only_a_whole_source_of_credentials_gets_a_client(monkeypatch, variables, allowed):
    """Only the decision: the constructor is a mock, so there is no client to ask anything."""
    constructor = Mock()
    monkeypatch.setattr("obstore.store.S3Store", constructor)
    monkeypatch.setattr(s3, "_connect", s3._connect.__wrapped__)
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    for name, text in variables.items():
        monkeypatch.setenv(f"AWS_{name}", text)
    with nullcontext() if allowed else pytest.raises(InputError, match="AWS_"):
        s3.bucket("s3://scans/b.zarr")
    assert constructor.called == allowed


def other_client():
    endpoint = os.environ["AWS_ENDPOINT_URL"]
    keys = {"aws_access_key_id": "testing", "aws_secret_access_key": "testing"}
    return boto3.client("s3", endpoint_url=endpoint, region_name="us-east-1", **keys)


def keys_under(prefix):
    found = other_client().list_objects_v2(Bucket="scans", Prefix=prefix)
    return [item["Key"] for item in found.get("Contents", ())]


def test_no_character_of_a_key_is_special():
    names = ["p#1", "p#2", "p?1", "p?2", "p 1", "p%201", "p%2F1", "p+1", "p%", "pé[1]"]
    for overwrite in (False, True):
        for number, name in enumerate(names):
            image = np.full((2, 2), number + 100 * overwrite)
            l0dist.write(f"s3://scans/odd/{name}.zarr", image, "y,x", overwrite=overwrite)
    for number, name in enumerate(names):
        assert open_result(f"s3://scans/odd/{name}.zarr").image[0, 0] == number + 100
    parts = ("zarr.json", "image/zarr.json", "image/c.0.0")
    assert set(keys_under("odd/")) == {f"odd/{n}.zarr/{part}" for n in names for part in parts}


def test_odd_keys_of_the_first_release_are_read_only_if_their_chunks_are_their_own(tmp_path):
    def put_as_released(name, chunks_at):
        for path in (tmp_path / "a.zarr").rglob("*.*"):
            part = path.relative_to(tmp_path / "a.zarr")
            key = f"{name}/{part}" if path.name == "zarr.json" else f"{chunks_at}/{path.name}"
            other_client().put_object(Bucket="scans", Key=key, Body=path.read_bytes())

    l0dist.write(tmp_path / "a.zarr", np.eye(2), "y,x")
    put_as_released("old%20a.zarr", "old a.zarr/image")
    assert np.array_equal(open_result("s3://scans/old%20a.zarr").image, np.eye(2))
    put_as_released("old#1.zarr", "old")
    l0dist.write("s3://scans/old a.zarr", np.ones((2, 2)), "y,x", overwrite=True)
    for name in ("old#1.zarr", "old%20a.zarr"):
        with pytest.raises(InputError, match="cannot be trusted"):
            open_result(f"s3://scans/{name}")


def test_a_store_is_not_lost_to_a_copy_of_itself(monkeypatch):
    monkeypatch.setattr(lazy, "EAGER_BYTES", 0)
    url, scan = "s3://scans/foreign.zarr", volume_scan()
    store = zarr.storage.ObjectStore(s3.bucket(url))
    theirs = zarr.create_array(store, data=np.asarray(scan.kspace), dimension_names=scan.axes)
    with pytest.raises(InputError, match="the input"):
        app(["import", url, url + "/", "--overwrite"], standalone_mode=False)
    with pytest.raises(InputError, match="being read from"):
        write_scan(l0dist.read(url), url, overwrite=True)
    # Where another library's array comes from cannot be known, so the old store outlasts the copy.
    l0dist.write(url, theirs, scan.axes, overwrite=True)
    assert np.array_equal(open_result(url).image, scan.kspace)
    assert not keys_under("foreign.zarr.")
