"""Real workers, really killed or out of disk, and what the scheduler holds meanwhile."""

import os
import resource
import signal
import threading
from concurrent.futures import CancelledError as LostError

import numpy as np
import pytest

import l0dist
from l0dist.cluster.coupled import checkpoints
from l0dist.cluster.coupled.allocator import Recycling
from l0dist.cluster.start import embedded_cluster
from l0dist.errors import CancelledError, RunError
from l0dist.operators import PartialFourier
from l0dist.solvers.driver import Hooks
from tests.coupled.support import random_mask, sparse_problem, unevenly, until
from tests.helpers import random_array, relative_error

OPTIONS = {"method": "fista", "weight": 0.01, "max_iterations": 10, "tolerance": 0.0}


@pytest.fixture(scope="module")
def own_cluster():
    with embedded_cluster(2) as client:
        yield client


@pytest.fixture
def mortal(own_cluster):
    own_cluster.wait_for_workers(2, timeout=120)
    return own_cluster


@pytest.fixture
def unused_cluster():
    """On a shared one, the results of earlier tests can linger."""
    with embedded_cluster(2) as client:
        yield client


@pytest.fixture(scope="module")
def problem():
    A, b, _ = sparse_problem((32, 32))
    return A, unevenly(b), l0dist.solve(A, b, **OPTIONS).x


@pytest.mark.parametrize(("seed", "located"), [(0, True), (1, False)])
def test_a_killed_worker_costs_only_the_work_since_the_checkpoint(
    mortal, problem, tmp_path, seed, located, caplog
):
    caplog.set_level("WARNING")  # Silencing Dask's log may have silenced pytest's handler.
    A, b, expected = problem
    generator, steps = np.random.default_rng(seed), []
    victim = generator.choice(sorted(mortal.run(os.getpid).values()))
    killer = threading.Timer(generator.uniform(0, 0.05), os.kill, (victim, signal.SIGKILL))
    moment = generator.integers(3, 6)

    def follow(progress):
        steps.append(progress.done)
        if len(steps) == moment:
            killer.start()

    where = {"checkpoints": tmp_path if located else None, "checkpoint_seconds": 0}
    found = l0dist.solve(A, b, client=mortal, hooks=Hooks(follow), **where, **OPTIONS)
    assert "Resuming from the last checkpoint" in caplog.text
    assert len(steps) <= found.iterations + 1
    assert relative_error(found.x, expected) < 1e-12
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("split", ["coupled", "blocks"])
def test_a_stored_problem_outlasts_a_killed_worker(mortal, problem, tmp_path, split):
    A, b, expected = problem
    count, victims = 1 if split == "coupled" else 12, [min(mortal.run(os.getpid).values())]
    l0dist.write(tmp_path / "p.zarr", (A, [b.compute()] * count))

    def kill(progress):
        if progress.stage != "checking" and victims:
            os.kill(victims.pop(), signal.SIGKILL)

    where = {"client": mortal, "split": split, "hooks": Hooks(kill)}
    found = l0dist.solve(tmp_path / "p.zarr", **where, **OPTIONS)
    assert not victims
    assert relative_error(found.x, np.squeeze([expected] * count)) < 1e-12


def test_a_result_that_lost_a_worker_raises_and_does_not_wait(mortal, problem):
    x = l0dist.solve(*problem[:2], "zero-filled", client=mortal).x
    before = set(mortal.nthreads())
    os.kill(min(mortal.run(os.getpid).values()), signal.SIGKILL)
    until(lambda: before - set(mortal.nthreads()))
    with pytest.raises(LostError):
        mortal.compute(x).result(120)


def test_a_worker_killed_in_the_middle_of_a_checkpoint(mortal, problem, tmp_path):
    def die_while_writing():
        write = checkpoints._write

        def fatal(layout, slab, stored, block):
            if "/0000000003-" in stored.location and stored.location.endswith("/1"):
                os.kill(os.getpid(), signal.SIGKILL)
            write(layout, slab, stored, block)

        checkpoints._write = fatal

    A, b, expected = problem
    mortal.run(die_while_writing, workers=[min(mortal.nthreads())])
    steps = []
    hooks = Hooks(lambda progress: steps.append(progress.done))
    where = {"checkpoints": tmp_path, "checkpoint_seconds": 0}
    found = l0dist.solve(A, b, client=mortal, hooks=hooks, **where, **OPTIONS)
    assert steps == [1, 2, 3, *range(3, 11)]
    assert relative_error(found.x, expected) < 1e-12


def test_a_full_disk_is_named_and_loses_nothing(mortal, problem, tmp_path):
    def allow_files_of(size):
        hard = resource.getrlimit(resource.RLIMIT_FSIZE)[1]
        resource.setrlimit(resource.RLIMIT_FSIZE, (size or hard, hard))

    def follow(progress):
        steps.append(progress.done)
        if len(steps) == 3:
            mortal.run(allow_files_of, 1000)

    A, b, expected = problem
    steps = []
    common = {"client": mortal, "checkpoint_seconds": 0, "hooks": Hooks(follow), **OPTIONS}
    try:
        with pytest.raises(RunError, match=r"cannot write a checkpoint in .*: File too large"):
            l0dist.solve(A, b, checkpoints=tmp_path, **common)
        # Checkpoints that nobody asked for must not end a run.
        assert l0dist.solve(A, b, **common | {"max_iterations": 2}).iterations == 2
    finally:
        mortal.run(allow_files_of, None)
    found = l0dist.solve(A, b, checkpoints=tmp_path, **common | {"checkpoint_seconds": 999})
    assert steps[5:] == list(range(3, 11))
    assert relative_error(found.x, expected) < 1e-12


def test_resumes_only_the_same_problem_however_it_is_split(client, problem, tmp_path, monkeypatch):
    A, b, expected = problem

    def first_step(A, b, steps_allowed=1, **changes):
        steps = []
        hooks = Hooks(lambda p: steps.append(p.done), lambda: len(steps) >= steps_allowed)
        where = {"checkpoints": tmp_path, "checkpoint_seconds": 0}
        with pytest.raises(CancelledError):
            l0dist.solve(A, b, hooks=hooks, **where, **OPTIONS | changes)
        return steps[0]

    monkeypatch.setattr("l0dist.cluster.coupled.problem.default_client", lambda: None)
    assert first_step(A, b, 3, client=client) == 1
    assert first_step(A, b * (1 + 1e-9)) == 1
    assert first_step(A, b, weight=0.02) == 1
    assert first_step(PartialFourier(random_mask((32, 32), seed=5)) @ A.inner, b) == 1
    assert first_step(A, b.rechunk(7)) == 4
    assert relative_error(l0dist.solve(A, b, checkpoints=tmp_path, **OPTIONS).x, expected) < 1e-12


def test_a_location_that_cannot_be_written_is_refused_at_once(client, problem, tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(l0dist.Error, match="cannot write in"):
        l0dist.solve(*problem[:2], client=client, checkpoints=tmp_path / "file" / "below")


def test_the_scheduler_holds_as_few_tasks_however_long_the_solve(unused_cluster):
    # This mask needs no transposes, and so small a weight takes very long to converge.
    A = PartialFourier(np.broadcast_to(random_mask((8,)), (8, 8)))
    b, held = A @ random_array((8, 8), complex), []
    options = OPTIONS | {"weight": 1e-7, "max_iterations": 300}
    scheduler = unused_cluster.cluster.scheduler
    hooks = Hooks(lambda _: held.append(len(scheduler.tasks) + len(scheduler.task_groups)))
    found = l0dist.solve(A, unevenly(b), client=unused_cluster, hooks=hooks, **options)
    assert len(held) == 300
    assert max(held[150:]) < 40
    del found

    def left_on(dask_worker):
        return {*dask_worker.data, *map(id, Recycling.active)}

    until(lambda: not scheduler.tasks)
    until(lambda: not any(unused_cluster.run(left_on).values()))
