import os

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import sparse
from sklearn.metrics import adjusted_rand_score

from dask_dclbm import DCLBM, ingest
from dask_dclbm.simulation import PlantedLog

MATRIX = PlantedLog(600, 200, 3, 3, 20_000).draw().matrix


def lazy(block_type):
    return da.from_array(MATRIX.toarray(), chunks=(250, 120)).map_blocks(block_type)


def log_of(matrix):
    cells = matrix.tocoo()
    return pd.DataFrame({"user": cells.row, "item": cells.col, "count": cells.data})


@pytest.fixture(scope="module")
def expected():
    return DCLBM(3, 3, search="none").fit(MATRIX)


@pytest.mark.parametrize(
    "make",
    [
        lambda: sp.csc_array(MATRIX),
        lambda: sp.coo_matrix(MATRIX),
        lambda: MATRIX.toarray().astype(np.float32),
        lambda: pd.DataFrame(MATRIX.toarray()),
        lambda: sparse.COO.from_scipy_sparse(MATRIX),
        lambda: sparse.GCXS.from_scipy_sparse(MATRIX),
        lambda: lazy(np.asarray),
        lambda: lazy(sp.csr_matrix),
        lambda: lazy(sp.csr_array),
        lambda: lazy(sparse.COO),
    ],
)
def test_every_array_type_gives_the_same_clusters(make, expected):
    X = make()
    model = DCLBM(3, 3, search="none").fit(X)
    for attribute in (model.row_labels_, model.row_posterior_, model.theta_):
        assert isinstance(attribute, da.Array if isinstance(X, da.Array) else np.ndarray)
    np.testing.assert_array_equal(model.row_labels_, expected.row_labels_)
    np.testing.assert_array_equal(model.column_labels_, expected.column_labels_)
    np.testing.assert_allclose(model.theta_, expected.theta_)


def test_a_store_gives_the_same_clusters_and_is_matched_by_id(expected, tmp_path):
    store = ingest(log_of(MATRIX), tmp_path / "all.zarr")
    model = DCLBM(3, 3).fit(store)
    rows = store.row_ids().compute().astype(int)
    assert adjusted_rand_score(model.row_labels_.compute(), expected.row_labels_[rows]) == 1

    extra = pd.DataFrame({"user": [0], "item": [999], "count": [1]})
    later = ingest(pd.concat([log_of(MATRIX[:40]), extra]), tmp_path / "later.zarr")
    with pytest.warns(UserWarning, match="1 of .* columns were not in the fit"):
        labels = expected.predict(later).compute()
    np.testing.assert_array_equal(
        labels, expected.row_labels_[later.row_ids().compute().astype(int)]
    )


def test_predict_on_a_dask_array_computes_nothing(expected):
    def refuse(*args, **kwargs):
        raise AssertionError("computed")

    X = lazy(np.asarray)
    with dask.config.set(scheduler=refuse):
        labels, posterior = expected.predict(X), expected.predict_proba(X)
    np.testing.assert_array_equal(labels, expected.row_labels_)
    np.testing.assert_array_equal(posterior, expected.row_posterior_)


def test_an_active_client_is_used_and_the_driver_never_holds_a_block(client, expected):
    driver = os.getpid()

    def only_on_workers(block):
        assert os.getpid() != driver
        return block

    X = lazy(np.asarray).map_blocks(only_on_workers, meta=np.empty((0, 0), int))
    with client.as_current():
        model = DCLBM(3, 3).fit(X)
        assert adjusted_rand_score(model.row_labels_.compute(), expected.row_labels_) == 1
        np.testing.assert_array_equal(model.predict_columns(X), model.column_labels_)


def test_repeated_cells_add_up_and_the_input_is_left_alone():
    X = sp.csr_matrix((np.array([200, 200, 1], np.uint8), [1, 1, 0], [0, 2, 3]), shape=(2, 2))
    model = DCLBM(1, 1, degree_corrected=False).fit(X)
    assert model.mu_[0, 0] == pytest.approx(401 / 4)
    assert X.data.tolist() == [200, 200, 1]
