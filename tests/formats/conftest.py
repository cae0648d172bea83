import pytest

from l0dist.formats import lazy


@pytest.fixture(params=["in memory", "on disk"])
def either_way(request, monkeypatch):
    """Run a test again with every file counted as too large to load."""
    if request.param == "on disk":
        monkeypatch.setattr(lazy, "EAGER_BYTES", 0)
