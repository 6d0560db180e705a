import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import scipy.sparse as sp

from dask_dclbm import files
from dask_dclbm.chunks import from_scipy
from dask_dclbm.errors import InputError
from dask_dclbm.inference.predictions import write_predictions
from dask_dclbm.results.writing.publishing import write_result


def test_training_rows_get_their_labels_whatever_the_order_of_columns(
    fit_with, runtime, cells, ids, tmp_path
):
    result = write_result(fit_with(transform="log1p"), tmp_path / "result", runtime)
    backwards = cells[:, ::-1].sorted_indices()
    matrix = from_scipy(backwards, pa.array(ids[0]), pa.array(ids[1][::-1]), chunk_nnz=2000)
    write_predictions(result, matrix, tmp_path / "new.parquet", runtime)
    pd.testing.assert_frame_equal(
        pd.read_parquet(tmp_path / "new.parquet"), result.rows(), rtol=1e-4
    )
    assert sorted(path.name for path in tmp_path.iterdir()) == ["new.parquet", "result"]


@pytest.fixture
def newcomers(dense, ids):
    """A twin of row 9 that also has an unseen column, and a row that has nothing else."""
    rows = np.zeros((2, dense.shape[1]))
    rows[0], rows[:, -1] = dense[9], (40, 2)
    return from_scipy(sp.csr_matrix(rows), pa.array(["twin", "=x"]), pa.array([*ids[1][:-1], "?"]))


def test_unseen_columns_are_counted_and_left_out(result, runtime, newcomers, dense, s3_bucket):
    predicted = write_predictions(result, newcomers, f"{s3_bucket}/new.csv", runtime)
    assert (predicted.n_rows, predicted.n_unassigned, predicted.n_unseen_columns) == (2, 1, 1)
    assert (predicted.unseen_weight, predicted.total_weight) == (42, 42 + dense[9].sum())
    lines = files.read_bytes(f"{s3_bucket}/new.csv").decode().splitlines()
    assert lines[1].startswith(f'"twin",{result.rows()["cluster"][9]},')
    assert lines[2].startswith('"\'=x",-1,')


def test_an_unknown_format_is_refused_with_nothing_written(result, runtime, newcomers, tmp_path):
    with pytest.raises(InputError, match=r"\.csv or \.parquet"):
        write_predictions(result, newcomers, tmp_path / "new.txt", runtime)
    assert not any(tmp_path.iterdir())
