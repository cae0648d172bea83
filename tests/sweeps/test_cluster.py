import os
import signal
import time

import numpy as np
import pytest

import l0dist
from l0dist.cluster.start import embedded_cluster
from l0dist.errors import CancelledError
from l0dist.solvers.driver import Hooks
from l0dist.sweeps import runner, scans
from l0dist.sweeps.generators import random_problem
from tests.helpers import relative_error


def tasks_held(client):
    return client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks))


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def test_workers_give_the_table_that_this_process_does(simulated, client):
    grid = {"weight": [0.002, 0.02, -1, 0.2], "variant": ["smooth", "hard"]}
    here = l0dist.sweep(simulated[0], grid, workers=0)
    there = l0dist.sweep(simulated[0], grid, client=client)
    assert list(there.table["reason"]) == list(here.table["reason"])
    np.testing.assert_allclose(there.table["score"], here.table["score"], rtol=0.02)
    assert there.best.parameters == here.best.parameters
    assert relative_error(there.best.image, here.best.image) < 0.01


def test_small_points_are_batched_and_the_scheduler_holds_few_tasks(client):
    wait_until(lambda: tasks_held(client) == 0)
    held = []
    hooks = Hooks(lambda step: held.append(tasks_held(client)))
    options = {"rows": 8, "columns": 12, "nonzeros": 1, "method": "zero-filled"}
    done = l0dist.sweep(random_problem, {"seed": range(800)}, client=client, hooks=hooks, **options)
    assert list(done.table["seed"]) == list(range(800))
    A, b, *_ = random_problem(8, 12, 1, seed=777)
    np.testing.assert_allclose(done.images[777], A.T @ b)
    assert len(held) < 200
    assert max(held) <= 12
    wait_until(lambda: tasks_held(client) == 0)


def test_cancelling_stops_points_that_are_running(problem, client):
    def busy():
        return any(client.run(lambda dask_worker: len(dask_worker.state.executing)).values())

    def solving():
        running = client.run(lambda dask_worker: [task.key for task in dask_worker.state.executing])
        return "sweep-batch" in str(running)

    def endless(seed):
        from scipy.sparse.linalg import LinearOperator

        A, b, x = problem
        return LinearOperator(A.shape, lambda v: time.sleep(0.05) or A @ v, A.T.dot), b, x

    options = {"method": "fista", "weight": 1e-9, "tolerance": 0, "max_iterations": 10**6}
    with pytest.raises(CancelledError):
        l0dist.sweep(
            endless, {"seed": range(6)}, client=client, hooks=Hooks(None, solving), **options
        )
    wait_until(lambda: not busy())


def test_a_point_that_kills_its_worker_fails_alone_and_a_chance_death_fails_none(tmp_path):
    once = tmp_path / "killed once"

    def make(seed):
        if seed == 25 or (seed == 50 and not once.exists()):
            once.touch() if seed == 50 else None
            os.kill(os.getpid(), signal.SIGKILL)
        return random_problem(10, 20, 2, seed=seed)

    with embedded_cluster(2) as client:
        table = l0dist.sweep(make, {"seed": range(80)}, method="omp", client=client).table
    assert once.exists()
    assert len(table) == 80
    assert list(table.index[table["score"].isna()]) == [25]
    assert table["status"][25] == "failed"
    assert "worker died" in table["reason"][25]


def test_chance_deaths_while_the_shared_data_are_made_fail_no_point(simulated, tmp_path):
    class Fragile(scans.ScanStudy):
        def prepare(self, options):
            if len(deaths := list(tmp_path.iterdir())) < 4:
                (tmp_path / str(len(deaths))).touch()
                os.kill(os.getpid(), signal.SIGKILL)
            return super().prepare(options)

    with embedded_cluster(2) as client, pytest.MonkeyPatch.context() as patch:
        patch.setattr(scans, "ScanStudy", Fragile)
        table = l0dist.sweep(simulated[0], {"weight": [0.01, 0.02, 0.04]}, client=client).table
    assert len(list(tmp_path.iterdir())) == 4
    assert table["score"].notna().all()


def test_slow_points_move_to_workers_of_their_own(monkeypatch):
    monkeypatch.setattr(runner, "_WORTH_A_CLUSTER_SECONDS", 0)
    monkeypatch.setattr(runner, "default_workers", lambda: 2)
    driver = os.getpid()

    def make(seed):
        time.sleep(0.4 * (os.getpid() == driver))
        return np.eye(1), [float(os.getpid())], [1]

    done = l0dist.sweep(make, {"seed": range(12)}, method="zero-filled")
    assert done.images[0] == driver != done.images[11]
