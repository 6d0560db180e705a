import io

import numpy as np
import pytest
import scipy.io
from scipy import sparse

from dask_dclbm.errors import InputError

MATRIX = np.array([[0, 2.5, 0, 0], [0, 0, 0, 0], [1, 0, 3, 0]])
SYMMETRIC = np.array([[1, 2, 0, 7], [2, 0, 4, 8], [0, 4, 5, 9], [7, 8, 9, 6]])
BANNER = "%%MatrixMarket matrix coordinate real general\n"


def saved(save, *args, **options):
    file = io.BytesIO()
    save(file, *args, **options)
    return file.getvalue()


FILES = {
    "coordinate": (saved(scipy.io.mmwrite, sparse.coo_array(MATRIX)), MATRIX),
    "pattern": (saved(scipy.io.mmwrite, sparse.coo_array(MATRIX), field="pattern"), MATRIX > 0),
    "array": (saved(scipy.io.mmwrite, MATRIX), MATRIX),
    "symmetric": (saved(scipy.io.mmwrite, sparse.coo_array(SYMMETRIC)), SYMMETRIC),
    "symmetric array": (saved(scipy.io.mmwrite, SYMMETRIC, symmetry="symmetric"), SYMMETRIC),
    "csr": (saved(sparse.save_npz, sparse.csr_matrix(MATRIX)), MATRIX),
    "coo": (saved(sparse.save_npz, sparse.coo_array(MATRIX)), MATRIX),
    "dense npz": (saved(np.savez, x=MATRIX, names=np.array(["a"])), MATRIX),
    "npy": (saved(np.save, MATRIX), MATRIX),
    "fortran npy": (saved(np.save, np.asfortranarray(MATRIX, ">f4")), MATRIX),
    "boolean npy": (saved(np.save, MATRIX > 0), MATRIX > 0),
    "mat": (saved(scipy.io.savemat, {"fea": sparse.csc_array(MATRIX), "gnd": [1, 2, 1]}), MATRIX),
    "dense mat": (saved(scipy.io.savemat, {"x": MATRIX, "title": "plays"}), MATRIX),
}


@pytest.mark.parametrize("kind", FILES)
def test_a_matrix_keeps_its_cells_and_its_empty_rows_and_columns(read_text, tiny_spans, kind):
    content, matrix = FILES[kind]
    outcome = read_text(content, "matrix")
    assert outcome.cells == {(str(i), str(j)): v for (i, j), v in np.ndenumerate(matrix) if v}
    assert (len(outcome.rows), len(outcome.columns)) == matrix.shape


def huge_npy(file):
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
    np.lib.format.write_array_header_1_0(file, header)


REFUSED = {
    "huge": (BANNER + "2000000000 2000000000 1\n1 1 1\n", "limit"),
    "huger": (BANNER + f"{10**25} 1 {10**25}\n1 1 1\n", "limit"),
    "huge npz": (saved(sparse.save_npz, sparse.coo_array((10**9, 5))), "limit"),
    "huge npy": (saved(huge_npy), "cut short"),
    "too few": (BANNER + "900000000 2 900000000\n1 1 1\n", "holds 1"),
    "outside": (BANNER + "2 2 2\n1 1 1\n3 1 1\n", "line 4: the row '3' is outside"),
    "negative": (BANNER + "2 2 1\n1 1 -1\n", "line 3: .*negative"),
    "complex": (BANNER.replace("real", "complex") + "1 1 1\n1 1 1 1\n", "complex"),
    "nan": (saved(np.save, np.array([[1, 1], [np.nan, 1]])), "row 1, column 0"),
    "pickle": (saved(np.save, np.array([[{}]])), "type object"),
    "cube": (saved(np.save, np.ones((2, 2, 2))), "two dimensions"),
    "two": (saved(scipy.io.savemat, {"a": MATRIX, "b": MATRIX}), "--sheet"),
    "unknown type": (
        FILES["dense mat"][0].replace(b"x\0\0\0\x09\0", b"x\0\0\0\x09\x7f"),
        "damaged",
    ),
    "bad index": (
        saved(np.savez, format="csr", shape=(1, 1), data=[1], indices=[9], indptr=[0, 1]),
        "damaged",
    ),
}


@pytest.mark.parametrize("case", REFUSED)
def test_a_bad_matrix_is_refused(read_text, case):
    content, message = REFUSED[case]
    with pytest.raises(InputError, match=message):
        read_text(content, "matrix")


def test_a_flag_chooses_among_variables(read_text):
    content = saved(scipy.io.savemat, {"a": MATRIX, "b": SYMMETRIC})
    assert read_text(content, sheet="b").cells.total() == SYMMETRIC.sum()
