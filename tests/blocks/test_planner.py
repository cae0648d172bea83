import re

import numpy as np
import pytest

import l0dist
from l0dist.cluster.machine import format_memory, parse_memory
from l0dist.errors import InputError
from l0dist.mri.scan import Scan
from l0dist.mri.settings import Settings
from l0dist.reconstruction import planner
from l0dist.reconstruction.planner import plan
from tests.blocks.scans import volume
from tests.helpers import relative_error

FRAME = Settings.parse()


@pytest.fixture(autouse=True)
def machine(monkeypatch):
    monkeypatch.setattr(planner, "default_workers", lambda: 4)
    monkeypatch.setattr(planner, "machine_memory", lambda: 16 * 10**9)


def planned(shape, axes="coil,z,y,x", mask=None, settings=FRAME, **arguments):
    scan = Scan(np.broadcast_to(np.complex64(1), shape), axes, mask)
    return plan(scan, settings, examine=False, **arguments)


def scattered(size):
    return np.random.default_rng(0).random((size,) * 3) < 0.3


def test_only_long_work_gets_a_cluster():
    assert planned((8, 256, 256), "coil,y,x").in_memory
    assert planned((8, 256, 256), "coil,y,x", workers=2).in_memory  # One block needs no second.
    assert planned((8, 32, 32, 32)).in_memory
    assert planned((8, 32, 32, 32), workers=2).workers == 2
    assert planned(
        (8, 32, 32, 32), settings=Settings.parse("frame", {"max_iterations": 9999})
    ).workers
    assert planned((8, 190, 256, 188)).workers == 4
    alone = planned((8, 190, 256, 188), workers=0)
    assert (alone.workers, alone.in_memory) == (0, False)


def test_six_gigabytes_fit_workers_of_700_megabytes():
    found = planned((8, 410, 552, 405), workers=2, memory_limit="700MB")
    assert (found.split, found.geometry.count) == ("blocks", 405)
    assert "405 planes of 410 × 552 with 8 coils, on 2 workers" in found.explain()


def test_large_blocks_get_fewer_workers():
    found = planned((9, 32, 256, 256, 64), "frame,coil,z,y,x", scattered(256)[..., :64])
    assert 1 <= found.workers < 4
    assert found.workers * found.worker_bytes <= 16e9


def test_a_volume_is_coupled_only_when_it_does_not_fit():
    shape, mask = (8, 192, 192, 192), scattered(192)
    assert planned(shape, mask=mask).split == "blocks"
    found = planned(shape, mask=mask, workers=8, memory_limit="1500MB")
    assert found.split == "coupled"
    assert "one block would need" in found.explain()


@pytest.mark.parametrize("split", planner.SPLITS)
def test_a_refusal_names_a_limit_that_is_enough(split):
    where = {"shape": (8, 128, 128, 128), "mask": scattered(128), "workers": 2, "split": split}
    with pytest.raises(InputError, match="the limit is 50 MB") as refusal:
        planned(memory_limit="50MB", **where)
    needed = re.search(r"needs (\S+ .B)", str(refusal.value))[1]
    assert planned(memory_limit=needed, **where).worker_bytes > 0.85 * parse_memory(needed)


def test_a_client_brings_its_own_workers_and_limits(client):
    found = planned((8, 32, 32), "coil,y,x", client=client)
    limits = [worker["memory_limit"] for worker in client.scheduler_info()["workers"].values()]
    assert (found.workers, found.memory_limit, found.in_memory) == (2, min(limits), False)


def test_sizes_are_read_and_written():
    sizes = {"700MB": 7e8, "1.5 GiB": 3 << 29, "2g": 2e9, 1e9: 1e9, "1e9": 1e9, 512: 512}
    assert {text: parse_memory(text) for text in sizes} == sizes
    assert [format_memory(size) for size in (1, 7e8, 1.01e9)] == ["1 MB", "700 MB", "1.1 GB"]
    for text in ("", "0", "-1GB", "GB", "1 parsec", "nan"):
        with pytest.raises(InputError, match="memory limit"):
            parse_memory(text)


def test_a_coupled_solve_gives_the_image_of_one_block(client):
    kspace = volume((20, 22, 16))
    dropped = np.random.default_rng(0).random(kspace.shape[1:]) < 0.3
    dropped[4:16, 5:17, 2:14] = False
    scan = Scan(kspace * ~dropped, "coil,z,y,x")
    block = l0dist.reconstruct(scan, max_iterations=6)
    coupled = l0dist.reconstruct(scan, client=client, split="coupled", max_iterations=6)
    assert (block.record["plan"]["blocks"], coupled.record["plan"]["split"]) == (1, "coupled")
    assert relative_error(coupled.image, block.image) < 1e-2
