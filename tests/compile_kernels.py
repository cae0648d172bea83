"""Fill numba's cache by solving a tiny slice, and a series on and off the grid."""

import l0dist
from l0dist.mri.simulation import simulate, simulate_series

if __name__ == "__main__":
    l0dist.reconstruct(simulate((32, 32), 2, rate=2)[0])
    for pattern, rate in (("kt-lines", 2), ("golden-angle", 2), ("golden-angle", 10)):
        l0dist.reconstruct(simulate_series((32, 32), 4, 2, rate, pattern=pattern)[0])
