"""Matrices and vectors for `l0dist solve`, as people save them."""

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

from l0dist.errors import InputError
from l0dist.formats.reading import read_array
from tests.formats.making import save_mat73
from tests.helpers import random_array

TABLE = np.array([[1.5, -2, 3000], [0.25, 5, -6]])


def read_text(tmp_path, text, encoding="utf-8"):
    (tmp_path / "a.txt").write_bytes(text.encode(encoding))
    return read_array(tmp_path / "a.txt")


@pytest.mark.parametrize(
    "text",
    [
        "1.5,-2,3000\n0.25,5,-6",
        "1.5, -2, 3e3,\r\n\r\n.25, +5, -6,\r\n,,,\r\n",
        "   1.5  -2\t3.0D+03\r  0.25   5  −6\r",
        "sep=;\n1,5;-2;3.000,0\n0,25;5;-6\n",
        "1,5\t-2\t3000\n0,25\t5\t-6\n",
        "1,5 -2 3000\n0,25 5 -6\n",
        '"1,5","-2","3000"\n"0,25","5","-6"\n',
        '1.5,-2,"3,000"\n0.25,5,-6\n',
        "# made by hand\n% twice\n1.5 -2 3000 # first\n0.25 5 -6\n",
        "Größe, 12 May 2024\n\na,b,c\n1.5,-2,3000\n0.25,5,-6\n",
        "```csv\na,b,c\n-,-,-\n1.5,-2,3000\n0.25,5,-6\n```\n",
        "2024 results\na,b,c\n1.5,-2,3000\n0.25,5,-6\n",
        "name,a,b,c\nfirst,1.5,-2,3000\nsecond,0.25,5,-6\n",
        '"a" "b" "c"\n"1" 1.5 -2 3000\n"2" 0.25 5 -6\n',
        ",,\n,1.5,-2,3000\n,0.25,5,-6\n",
        "[[1.5, -2, 3000],\n [0.25, 5, -6]]",
        "[1.5 -2 3000;\n0.25 5 -6];",
    ],
)
def test_spellings_of_one_table(tmp_path, text):
    assert_array_equal(read_text(tmp_path, text), TABLE)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"])
def test_encodings(tmp_path, encoding):
    text = "a;µ;c\r\n1,5;-2;3000\r\n0,25;5;-6\r\n"
    assert_array_equal(read_text(tmp_path, text, encoding), TABLE)


@pytest.mark.parametrize(
    "options", [{}, {"index": False}, {"sep": ";", "decimal": ","}, {"sep": "\t"}]
)
@pytest.mark.parametrize("dtype", [float, complex])
def test_what_pandas_writes(tmp_path, options, dtype):
    table = random_array((4, 3), dtype)
    assert_allclose(read_text(tmp_path, pd.DataFrame(table).to_csv(**options)), table)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("b\n0,05\n1,5\n", [[0.05], [1.5]]),
        ("1,0\n2,1\n", [[1, 0], [2, 1]]),
        ("0,1,2\n3,4,5\n", [[0, 1, 2], [3, 4, 5]]),
        ("0\n1.5\n", [[0], [1.5]]),
        ("1+2i, 3 - 4i\n(5-6j),7\n", [[1 + 2j, 3 - 4j], [5 - 6j, 7]]),
        (" (1+2j)  (3+-4j)\n", [[1 + 2j, 3 - 4j]]),
        ("1.0 + 2.0i   3.0 - 4.0i\n", [[1 + 2j, 3 - 4j]]),
    ],
)
def test_other_tables(tmp_path, text, expected):
    assert_array_equal(read_text(tmp_path, text), expected)


@pytest.mark.parametrize(
    "heading",
    ['Run 3\n""\nvalue', "2024 results", "3 May 2024", "Table 1.2", "2024-05-03\nb", "3D\n\nb"],
)
def test_a_title_above_one_column(tmp_path, heading):
    assert_array_equal(read_text(tmp_path, f"{heading}\n1.5\n-2\n"), [[1.5], [-2]])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('b\n""\n2\n', "line 2, column 1: the cell is empty"),
        ("1.5 volts\n2\n", "line 1"),
        ("1,2,3\n4,5\n", "line 2 has 2 values"),
        ("1,2\n3,4,5\n6,7,8\n", "line 2 has 3 values"),
        ("1,,3\n4,5,6\n", "line 1, column 2: the cell is empty"),
        (",2.5,3\n4,5,6\n", "line 1, column 1: the cell is empty"),
        ("1,x,3\n4,5,6\n", "line 1, column 2: 'x'"),
        ("x,2,3\n4,5,6\n", "line 1, column 1: 'x'"),
        ("b\nabout 1.5\n2\n", "line 2"),
        ('b\n1\n""\n2\n', "line 3, column 1: the cell is empty"),
        ("a,b,c\n1,2,\n3,4,\n", "column 'c' is empty"),
        ("NA\n1\n2\n", "line 1"),
        ("1\n#N/A\n2\n", "line 2"),
        ("1 2\n3 4\ntotal 6\n", "line"),
        ("1,234\t5\n2,345\t6\n", "decimal comma or a thousands separator"),
        ("hello world\n", "no table of numbers"),
        ("# nothing\n\n", "no numbers"),
    ],
)
def test_faults_are_named(tmp_path, text, cause):
    with pytest.raises(InputError, match=rf"a\.txt: .*{cause}"):
        read_text(tmp_path, text)


@pytest.mark.parametrize("dtype", [float, complex])
def test_sparse_and_dense_matrices(tmp_path, dtype):
    dense = np.triu(random_array((4, 6), dtype))
    sparse = scipy.sparse.csc_array(dense)
    scipy.io.mmwrite(tmp_path / "sparse.mtx", sparse)
    scipy.io.mmwrite(tmp_path / "dense.mtx", dense)
    scipy.io.savemat(tmp_path / "v5.mat", {"A": sparse, "n": 3})
    scipy.sparse.save_npz(tmp_path / "sparse.npz", sparse)
    with h5py.File(save_mat73(tmp_path / "v73.mat", {}), "r+") as file:
        file.update({"A/data": sparse.data, "A/ir": sparse.indices, "A/jc": sparse.indptr})
        file["A"].attrs["MATLAB_sparse"] = 4
    for path in tmp_path.iterdir():
        found = read_array(path)
        assert_allclose(found if "dense" in path.name else found.toarray(), dense)


MARKET = "%%MatrixMarket matrix coordinate real symmetric\n% note\n2 2 2\n1 1 1.5\n2 1 2\n"


def test_matrix_market_from_windows_and_fortran(tmp_path):
    text = MARKET.replace("1.5", "+0.15D+01 ").replace("\n", "\r\n\r\n")
    assert_array_equal(read_text(tmp_path, text, "utf-16").toarray(), [[1.5, 2], [2, 0]])


@pytest.mark.parametrize(
    ("old", "new"),
    [("1.5", "1,5"), ("2 1 2\n", ""), ("2 1 2", "3 1 2"), ("2 2 2", f"{10**12} {10**12} 2")],
)
def test_damaged_matrix_market(tmp_path, old, new):
    with pytest.raises(InputError):
        read_text(tmp_path, MARKET.replace(old, new))


def test_choosing_among_matrices(tmp_path):
    path = tmp_path / "problem.mat"
    scipy.io.savemat(path, {"A": TABLE, "b": [1.0, 2.0]})
    assert_array_equal(read_array(path, usual=["A"]), TABLE)
    assert_array_equal(read_array(path, "b"), [[1, 2]])
    with pytest.raises(InputError, match=r"A \(2 × 3.*b \(1 × 2.*--variable"):
        read_array(path)
