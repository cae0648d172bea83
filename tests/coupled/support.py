"""What the tests of coupled problems share."""

import math
import time

import dask
import dask.array as da
import numpy as np
from distributed import LocalCluster

from l0dist.cluster.coupled.executors import LocalExecutor
from l0dist.cluster.coupled.slabs import Chunking
from l0dist.cluster.coupled.space import SlabSpace
from l0dist.cluster.start import QUIET_DASK
from l0dist.operators import PartialFourier, Wavelet
from l0dist.solvers.options import option_types
from l0dist.solvers.registry import method_class


def local_space(slabs, alignment=1, memory=math.inf):
    return SlabSpace(LocalExecutor(memory), Chunking(slabs, alignment))


def local_cluster(**options):
    loopback = {"dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with dask.config.set(QUIET_DASK):  # Or idle clusters take half a core between them.
        return LocalCluster(host="127.0.0.1", **loopback, **options)


def until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def whole(vector):
    return vector.space.to_dask(vector).compute(scheduler="sync")


def unevenly(array):
    """The array in chunks of unequal sizes along every axis."""
    chunks = [(1, n // 3, n - 1 - n // 3) if n > 3 else (n,) for n in array.shape]
    return da.from_array(array, chunks=tuple(chunks))


def random_mask(shape, share=0.5, seed=0):
    return np.random.default_rng(seed).random(shape) < share


def sparse_problem(shape=(16, 12), sparsity=3):
    """A, b and x, with the Haar coefficients x sparse enough for every method."""
    A = PartialFourier(random_mask(shape, 0.6)) @ Wavelet(shape, "haar", levels=1)
    generator, x = np.random.default_rng(1), np.zeros(shape, complex)
    values = generator.uniform(1, 2, sparsity) * np.exp(6j * generator.random(sparsity))
    x.flat[generator.choice(x.size, sparsity, replace=False)] = values
    return A, A @ x, x


def options_for(method, **given):
    known = option_types(method_class(method))
    needed = {"sparsity": 3} if "sparsity" in known and method != "pdasc" else {}
    return needed | ({"weight": 0.05} if method == "fista" else {}) | given
