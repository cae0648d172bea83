import pytest

from l0dist.mri.simulation import simulate
from l0dist.sweeps.generators import random_problem


@pytest.fixture(scope="session")
def simulated():
    """A small scan and its truth."""
    return simulate((48, 40), coils=4, rate=3, noise=0.02, centre=14)


@pytest.fixture(scope="session")
def problem():
    """A, b and the true x."""
    return random_problem(60, 120, 8, noise=1e-3, dynamic_range=30)[:3]
