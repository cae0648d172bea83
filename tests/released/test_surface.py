"""Every name, parameter, flag and route of a release is still there."""

from pathlib import Path

from benchmarks.service_rig import Server
from tests.released import surface


def test_nothing_that_was_released_is_gone(tmp_path):
    released = Path(__file__).with_name("0.1.0.txt").read_text().splitlines()
    with Server(tmp_path / "workspace", "--workers", 1) as server:
        present = set(surface.all_lines(server))
    assert len(released) > 1000
    assert [line for line in released if line not in present] == []
