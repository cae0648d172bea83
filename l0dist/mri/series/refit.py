"""Refitting coil maps to all the data of a series."""

import numpy as np
import scipy.linalg

from l0dist.mri.coils.espirit import _along, coil_norm

K = {"knots": 12, "ridge": 1e-2, "gain": 1.0, "orth": 1}


def refitted(maps, gradient, power, share):
    grid = maps.shape[2:]
    bases = [_splines(size, K["knots"] if len(grid) < 3 else 5) for size in grid]
    normal, right = power, gradient
    for axis, basis in enumerate(bases):
        pairs = (basis[:, :, None] * basis[:, None]).reshape(len(basis), -1)
        normal = np.tensordot(normal, pairs, (0, 0))
        right = _along(basis.T, right, axis + 1)
    sizes = [basis.shape[1] for basis in bases]
    count = int(np.prod(sizes))
    order = [*range(0, 2 * len(grid), 2), *range(1, 2 * len(grid), 2)]
    normal = normal.reshape(np.repeat(sizes, 2)).transpose(order).reshape(count, count)
    normal = normal + K["ridge"] * np.trace(normal) / count * np.eye(count)
    factor = scipy.linalg.cho_factor(normal)
    flat = np.ascontiguousarray(right.reshape(-1, count).T, complex).view(float)
    update = (
        np.ascontiguousarray(scipy.linalg.cho_solve(factor, flat))
        .view(complex)
        .T.reshape(right.shape)
        .astype(np.complex64)
    )
    for axis, basis in enumerate(bases):
        update = _along(basis, update, axis + 1)
    one = maps[0]
    if K["orth"]:
        update -= one * (one.conj() * update).sum(axis=0)
    one = one - np.float32(K["gain"] / share) * update
    return (one * (1 / coil_norm(one)))[None]


def _splines(size, intervals):
    d = np.abs(np.linspace(0, intervals, size)[:, None] - np.arange(-1, intervals + 2))
    return ((np.maximum(2 - d, 0) ** 3 - 4 * np.maximum(1 - d, 0) ** 3) / 6).astype(np.float32)
