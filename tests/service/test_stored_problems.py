import shutil

import numpy as np
import pytest

import l0dist
from l0dist.cli.main import app
from l0dist.store.results import open_result
from tests.coupled.support import sparse_problem
from tests.helpers import random_array, relative_error


@pytest.fixture(scope="module")
def stored(data_root):
    A, b, x = sparse_problem((32, 32))
    l0dist.write(data_root / "problem.zarr", (A, b))
    return data_root / "problem.zarr", x


def test_a_store_that_only_the_service_sees_is_solved_coupled(service, stored):
    job = service.submit("problem.zarr", "omp", split="coupled")
    found, status = job.result(120), job.status()
    assert (status.kind, status.estimate["spread"]) == ("solve", True)
    assert found.details["traffic"]["bytes_between_workers"] > 0
    assert relative_error(found.x, stored[1]) < 1e-9


def test_the_command_uploads_a_store_outside_the_roots(server, service, stored, tmp_path, capsys):
    def command(*arguments):
        app([*map(str, arguments), "--workspace", str(server.workspace)], standalone_mode=False)

    command("submit", shutil.copytree(stored[0], tmp_path / "mine.zarr"))
    job = service.job(capsys.readouterr().out.strip())
    assert job.wait(120).estimate["spread"] is False
    command("fetch", job.id, tmp_path / "x.zarr")
    assert relative_error(open_result(tmp_path / "x.zarr").image, stored[1]) < 1e-9


def test_right_hand_sides_spread(service):
    A, truth = random_array((20, 40), float), np.eye(40)[:, :5]
    job = service.submit((A, A @ truth), "omp")
    np.testing.assert_allclose(job.result(120).x, truth, atol=1e-12)
    assert job.status().record["plan"]["blocks"] == 5


def test_a_store_is_swept(service, stored):
    done = service.submit(stored[0], "omp", grid={"sparsity": [1, 3]}).result(120)
    assert relative_error(done.best.x, stored[1]) < 1e-9


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"split": "slabs"}, "unknown split"), ({"axes": "y,x"}, "belongs to a scan")],
)
def test_what_does_not_suit_a_problem_is_refused(service, stored, options, cause):
    with pytest.raises(l0dist.Error, match=cause):
        service.submit(stored[0], **options)
