import numpy as np
import pytest
from scipy.linalg import hadamard
from scipy.sparse import csr_array
from scipy.sparse.linalg import aslinearoperator

import l0dist
from l0dist.operators import PartialFourier, Wavelet
from l0dist.solvers import coherence
from tests.helpers import random_array


def by_definition(matrix):
    unit = matrix / np.linalg.norm(matrix, axis=0)
    return np.abs(np.triu(unit.conj().T @ unit, 1)).max()


@pytest.mark.parametrize("form", [np.asarray, csr_array, aslinearoperator])
@pytest.mark.parametrize("dtype", [float, complex])
def test_every_form_of_a_matrix(form, dtype, monkeypatch):
    monkeypatch.setattr(coherence, "_PRODUCTS", 200)
    matrix = random_array((10, 30), dtype, 0) * np.logspace(-3, 3, 30)
    assert l0dist.mutual_coherence(form(matrix)) == pytest.approx(by_definition(matrix))
    matrix[:, 7] = 0
    assert l0dist.mutual_coherence(form(matrix)) == 1


@pytest.mark.parametrize("real", [False, True])
def test_a_fourier_mask_agrees_with_its_matrix(real):
    mask = np.random.default_rng(0).random((5, 6)) < 0.4
    matrix = np.kron(*(np.fft.fftshift(np.fft.fft(np.eye(n)), 0) for n in mask.shape))[mask.ravel()]
    expected = by_definition(np.r_[matrix.real, matrix.imag] if real else matrix)
    assert l0dist.mutual_coherence(PartialFourier(mask, real)) == pytest.approx(expected)


@pytest.mark.parametrize(
    "unitary", [hadamard(4), np.ones((3, 1)), PartialFourier(np.ones(7)), Wavelet((8,), "haar")]
)
def test_orthogonal_columns_set_no_bound(unitary):
    assert l0dist.uniqueness_bound(unitary) == np.inf


@pytest.mark.parametrize("rescaling", ["greedy", "dynamic", "recourse"])
def test_below_the_bound_dual_descent_is_exact(rescaling):
    matrix = np.c_[np.eye(64), hadamard(64)]
    assert l0dist.uniqueness_bound(matrix) == pytest.approx(4.5)
    generator = np.random.default_rng(0)
    for _ in range(20):
        truth = np.zeros(128)
        truth[generator.choice(128, 4, replace=False)] = generator.choice([-1, 1], 4)
        result = l0dist.solve(matrix, matrix @ truth, "dual-descent", rescaling=rescaling)
        np.testing.assert_allclose(result.x, truth, atol=1e-12)
