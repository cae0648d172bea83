"""Small inputs, and waiting for a job to get somewhere."""

import numpy as np

import l0dist
from benchmarks.service_rig import until
from l0dist.mri.simulation import simulate
from l0dist.operators import PartialDCT

#: A limit that is never reached, but makes the planner spread even a few slices over the cluster.
SPREAD = {"max_iterations": 10**4}


def small_scan(seed=0):
    return simulate((32, 32), coils=4, rate=2, seed=seed, centre=12)[0]


def many_slices(count=6):
    kinds = [small_scan(seed).kspace for seed in range(3)]
    slices = np.stack([kinds[number % 3] for number in range(count)])
    return l0dist.Scan(slices, ("slice", *small_scan().axes))


def sparse_system(seed=0):
    generator = np.random.default_rng(seed)
    operator = PartialDCT(256, generator.choice(256, 96, replace=False))
    x = np.zeros(256)
    x[generator.choice(256, 6, replace=False)] = 1 + generator.random(6)
    return operator, operator @ x, x


def progress_of(job, at_least=1):
    """Wait until a job has made so many steps of its solve, and return how many."""

    def made():
        status = job.status()
        assert status.finished is None, status
        progress = status.progress
        solving = progress and progress["stage"] in ("frame", "blocks")
        return solving and progress["done"] >= at_least and progress

    return until(made, "progress")["done"]
