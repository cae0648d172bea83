"""Each blockwise operator against its NumPy form."""

import dask.array as da
import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

import l0dist
from l0dist.cluster.coupled.operators import base
from l0dist.cluster.coupled.operators.splitting import split_operator
from l0dist.operators import PartialDCT, PartialFourier, Wavelet
from l0dist.operators.coils import Coils, Sense
from l0dist.operators.matrix import Matrix
from tests.coupled.support import local_space, random_mask, unevenly, whole
from tests.helpers import random_array, relative_error

SHUFFLED = np.random.default_rng(0).permutation(101)
OPERATORS = {
    "fourier 1-D prime": lambda: PartialFourier(random_mask((97,))),
    "fourier 1-D real": lambda: PartialFourier(random_mask((64,)), real=True),
    "fourier 2-D odd": lambda: PartialFourier(random_mask((13, 7))),
    "fourier 2-D real": lambda: PartialFourier(random_mask((10, 9)), real=True),
    "fourier short first axis": lambda: PartialFourier(random_mask((2, 19))),
    "fourier 3-D": lambda: PartialFourier(random_mask((7, 6, 5))),
    "fourier rows": lambda: PartialFourier(np.broadcast_to(random_mask((9, 1)), (9, 8))),
    "fourier columns": lambda: PartialFourier(np.broadcast_to(random_mask((6, 5)), (9, 6, 5))),
    "fourier full": lambda: PartialFourier(np.ones((6, 5), bool)),
    "haar": lambda: Wavelet((24, 8), "haar", levels=2),
    "haar deep": lambda: Wavelet((21, 6), "haar", levels=5),
    "db4 odd": lambda: Wavelet((37, 9), "db4", levels=3),
    "sym5 1-D": lambda: Wavelet(50, "sym5", levels=6),
    "db2 sets": lambda: Wavelet((2, 14, 5, 3), "db2", levels=2, axes=(1, 2, 3)),
    "dct sorted": lambda: PartialDCT(64, np.arange(0, 64, 3)),
    "dct shuffled prime": lambda: PartialDCT(101, SHUFFLED[:40]),
    "dense": lambda: Matrix(random_array((11, 23), float)),
    "dense complex": lambda: Matrix(random_array((2, 9), np.complex64)),
    "sparse": lambda: Matrix(scipy.sparse.random(12, 31, 0.2, random_state=0)),
    "coils": lambda: Coils(random_array((2, 3, 9, 4), complex)),
    "sense": lambda: Sense(random_array((2, 3, 9, 8, 3), complex), random_mask((9, 8, 3))),
    "composition": lambda: PartialFourier(random_mask((18, 10))) @ Wavelet((18, 10), "db2", 2),
    "adjoints": lambda: (PartialDCT(101, SHUFFLED[:30]) @ Wavelet(101, "db3", 2).H).H,
}


@pytest.mark.parametrize("name", OPERATORS)
@pytest.mark.parametrize(
    ("slabs", "alignment", "dtype"), [(1, 1, float), (3, 4, np.complex64), (7, 1, complex)]
)
def test_equals_the_numpy_form(name, slabs, alignment, dtype):
    operator, space = OPERATORS[name](), local_space(slabs, alignment)
    split = split_operator(operator, space)
    x = random_array(operator.input_shape, operator.input_dtype(dtype))
    y = random_array(operator.output_shape, operator.forward(x).dtype, seed=1)
    tolerance = 1e3 * np.finfo(dtype).eps
    for method, given, axis in [
        ("forward", x, split.input_axis()),
        ("normal", x, split.input_axis()),
        ("adjoint", y, split.output_axis()),
        ("adjoint", y, y.ndim - 1),
    ]:
        found = getattr(split, method)(space.load(given, axis))
        expected, values = getattr(operator, method)(given), whole(found)
        assert found.dtype == values.dtype == expected.dtype
        assert relative_error(values, expected) < tolerance
    norms = split.column_norms()
    assert np.allclose(norms if np.isscalar(norms) else whole(norms), operator.column_norms())
    assert split.measurement_count == operator.measurement_count
    assert split.norm_bound() == pytest.approx(operator.norm_bound())


@pytest.mark.parametrize("name", OPERATORS)
def test_products_with_dask_arrays_are_lazy_and_equal(name):
    operator = OPERATORS[name]()
    x = random_array(operator.input_shape, operator.input_dtype(float))
    touched = []
    lazy = unevenly(x).map_blocks(lambda block: touched.append(1) or block, meta=x)
    found = operator.H @ (operator @ lazy)
    assert isinstance(found, da.Array)
    assert not touched
    assert relative_error(found.compute(scheduler="sync"), operator.normal(x)) < 1e-5


@pytest.mark.parametrize(
    ("mask_shape", "wavelet", "stages"),
    [((1, 8), "haar", 1), ((16, 8), "haar", 3), ((1, 8), "db2", 5)],
)
def test_normal_waits_for_other_slabs_only_where_it_must(mask_shape, wavelet, stages):
    mask = np.broadcast_to(random_mask(mask_shape), (16, 8))
    space = local_space(4, alignment=4)
    split = split_operator(PartialFourier(mask) @ Wavelet((16, 8), wavelet, levels=2), space)
    result = split.normal(space.load(np.ones((16, 8)), 0))
    space.flush()
    assert (result.shape, space.executor.traffic.stages) == ((16, 8), stages)


@pytest.mark.parametrize(("real", "rows"), [(False, 36), (True, 36), (False, 1)])
def test_sub_band_norms_equal_the_numpy_ones(real, rows, monkeypatch):
    monkeypatch.setattr(base, "_TINY", 0)
    mask = np.broadcast_to(random_mask((rows, 20)), (36, 20))
    operator = PartialFourier(mask, real) @ Wavelet((36, 20), "haar", levels=2)
    found = split_operator(operator, local_space(5)).column_norms()
    assert np.allclose(whole(found), operator.column_norms())


def test_column_norms_with_no_structure_are_estimated(monkeypatch):
    monkeypatch.setattr(base, "_TINY", 0)
    left, right = random_array((30, 20), float), random_array((20, 25), float) * np.arange(1, 26)
    found = split_operator(Matrix(left) @ Matrix(right), local_space(2)).column_norms()
    assert np.allclose(whole(found), np.linalg.norm(left @ right, axis=0), rtol=0.25)


@pytest.mark.parametrize("wrap", [Matrix, unevenly])
def test_pseudo_inverse_of_a_rank_deficient_matrix(wrap):
    matrix = random_array((9, 5), complex) @ random_array((5, 14), complex, seed=1)
    space, y = local_space(3), random_array(9, complex)
    found = split_operator(wrap(matrix), space).pseudo_inverse(space.load(y, 0))
    assert relative_error(whole(found), np.linalg.pinv(matrix, 1e-10) @ y) < 1e-9


def test_an_operator_that_cannot_be_split_is_refused():
    with pytest.raises(l0dist.Error, match="cannot be split"):
        l0dist.solve(aslinearoperator(np.eye(4)), da.ones(4))
