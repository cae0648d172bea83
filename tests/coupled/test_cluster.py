"""Workers with several threads, too little memory, or none at all, and a driver that goes."""

import gc
import time
import weakref
from contextlib import closing

import numpy as np
import pytest
from distributed import Client

import l0dist
from l0dist.cluster.coupled import executors
from l0dist.cluster.coupled.allocator import Recycling
from l0dist.cluster.coupled.executors import ClusterExecutor
from l0dist.cluster.coupled.slabs import Chunking
from l0dist.cluster.coupled.space import SlabSpace
from l0dist.cluster.machine import IDLE_BYTES
from l0dist.cluster.watch import WAITING
from l0dist.errors import RunError
from l0dist.mri.simulation import simulate
from l0dist.solvers import reductions, vectors
from l0dist.solvers.driver import NO_HOOKS, Hooks
from tests.coupled.support import local_cluster, sparse_problem, unevenly, until
from tests.helpers import relative_error


def test_a_scan_on_workers_with_several_threads(threaded_client, caplog):
    caplog.set_level("WARNING")
    scan = simulate((48, 48), 4, rate=2, centre=10)[0]
    options = {"split": "coupled", "max_iterations": 4}
    found = l0dist.reconstruct(scan, client=threaded_client, **options)
    assert relative_error(found.image, l0dist.reconstruct(scan, workers=0, **options).image) < 1e-3
    assert "Resuming" not in caplog.text


def test_an_error_in_a_task_is_not_taken_for_a_lost_worker(any_client):
    A, b, _ = sparse_problem()
    with pytest.raises(ZeroDivisionError):
        l0dist.solve(A, unevenly(b).map_blocks(lambda _: 1 / 0, meta=b), client=any_client)


def test_a_driver_that_goes_leaves_nothing(threaded_client):
    scheduler = threaded_client.cluster.scheduler
    until(lambda: not scheduler.tasks)
    with Client(scheduler.address, set_as_default=False) as driver:
        space = SlabSpace(ClusterExecutor(driver, NO_HOOKS), Chunking(6))
        x = space.split(space.load(np.ones((6, 6)), 0), 1)
        assert vectors.norm(x) == 6
        assert scheduler.tasks

    def left(dask_worker):
        return len(dask_worker.data) + len(Recycling.active)

    until(lambda: not scheduler.tasks and not any(threaded_client.run(left).values()))


def test_an_adaptive_cluster_is_woken_and_waited_for(monkeypatch):
    monkeypatch.setattr("l0dist.cluster.watch._QUIET_SECONDS", 0)
    (A, b, _), stages = sparse_problem(), []
    hooks = Hooks(lambda progress: stages.append(progress.stage))
    with local_cluster(n_workers=0, threads_per_worker=1) as cluster, Client(cluster) as client:
        cluster.adapt(minimum=0, maximum=1, interval="200ms", wait_count=50)
        found = l0dist.solve(A, unevenly(b), "zero-filled", client=client, hooks=hooks)
        assert relative_error(found.x.compute(), A.H @ b) < 1e-12
    assert stages[0] == WAITING


def test_vectors_larger_than_memory_are_transposed_and_a_stuck_worker_is_named(monkeypatch):
    limit, side = IDLE_BYTES + 240_000_000, 6000

    def ramp(layout, slab):
        return np.add.outer(np.arange(*layout.span(slab), dtype=float), 2 * np.arange(side))

    def pause(dask_worker):
        dask_worker.memory_manager.memory_pause_fraction = 0.01

    with (
        local_cluster(n_workers=1, threads_per_worker=1, memory_limit=limit) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        space = SlabSpace(ClusterExecutor(client, NO_HOOKS), Chunking(36))
        x = space.build(space.chunking.layout((side, side), 0), float, ramp)
        y = space.split(x, 1) + 1
        assert x.node.nbytes + y.node.nbytes > limit
        assert vectors.together(reductions.total(y))[0] == side**2 * (3 * (side - 1) / 2 + 1)
        assert vectors.together(reductions.take(x, [side * 4000 + 7]))[0] == 4014

        monkeypatch.setattr(executors, "_PAUSED_SECONDS", 1)
        client.run(pause)
        until(lambda: not cluster.scheduler.running)
        with pytest.raises(RunError, match="paused the worker"):
            vectors.norm(x)


def test_a_slow_round_trip_keeps_no_vector_alive(client):
    with closing(ClusterExecutor(client, NO_HOOKS)) as executor:
        space = SlabSpace(executor, Chunking(2))

        def slowly():
            vector = space.blank((2,), float)
            space.visit(vector.layout, lambda *_: time.sleep(0.7), vector)
            return weakref.ref(vector)

        gc.disable()
        try:
            assert slowly()() is None
        finally:
            gc.enable()
