import tarfile
from pathlib import Path

import pytest


@pytest.fixture
def stored(tmp_path):
    """A fresh copy of what release 0.1.0 (b6e98ed) wrote; see `write_stored`."""
    with tarfile.open(Path(__file__).with_name("0.1.0.tar.gz")) as archive:
        archive.extractall(tmp_path / "stored", filter="data")
    return tmp_path / "stored"
