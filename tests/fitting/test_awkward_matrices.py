import numpy as np
import pytest
import scipy.sparse as sp
from sklearn.metrics import adjusted_rand_score

from dask_dclbm import DCLBM, InputError
from dask_dclbm.chunks import from_scipy
from dask_dclbm.fitting.fit import fit_matrix
from dask_dclbm.options.settings import FitSettings
from dask_dclbm.runtime import connect

RNG = np.random.default_rng(0)
BLOCKS = np.kron(np.eye(3), RNG.poisson(3, (12, 8)) + 1.0)
GAPS = np.zeros((200, 30))
GAPS[150:186, 3:27] = BLOCKS
CASES = {
    "empty rows, columns and chunks": (GAPS, 3, 3),
    "more clusters than groups": (np.kron(np.eye(2), np.ones((10, 10))), 6, 5),
    "one row": (np.array([[1.0, 0, 5, 2]]), 1, 2),
    "one column": (np.array([[1.0], [0], [5], [2]]), 2, 1),
    "one cell": (np.array([[3.0]]), 1, 1),
    "as many clusters as rows": (np.eye(5), 5, 5),
    "constant": (np.ones((9, 7)), 2, 3),
    "tiny weights": (BLOCKS * 1e-6, 3, 3),
    "huge weights": (BLOCKS * 1e9, 3, 3),
    "both": (BLOCKS * 10.0 ** RNG.integers(-6, 10, BLOCKS.shape), 3, 3),
}


def fit(cells, *sizes, **settings):
    with connect() as runtime:
        matrix = from_scipy(sp.csr_matrix(cells), chunk_nnz=60)
        found = fit_matrix(matrix, FitSettings(*sizes, **settings), runtime)
        parts = runtime.map_chunks("labels", lambda c, _: found.labeller(c), found.matrix)
    return found, parts


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("way", ["none", "quick", "classical", "auto"])
@pytest.mark.parametrize("name", CASES)
def test_gives_finite_numbers_and_labels_every_row_with_events(name, way):
    cells, *sizes = CASES[name]
    search = "none" if way == "none" else "quick"
    sizes = ["auto", "auto"] if way == "auto" else sizes
    found, parts = fit(cells, *sizes, search=search, degree_corrected=way != "classical")
    model, posterior = found.model, np.concatenate([part.posterior for part in parts])
    assert way == "auto" or list(model.shape) == sizes
    for values in (model.mu, model.pi, model.rho, model.column_posterior, found.lower_bounds):
        assert np.isfinite(values).all()
    np.testing.assert_allclose(posterior.sum(1), 1, atol=1e-5)
    np.testing.assert_array_equal(np.concatenate([p.labels for p in parts]) < 0, cells.sum(1) == 0)
    np.testing.assert_array_equal(model.column_labels < 0, cells.sum(0) == 0)


@pytest.mark.parametrize("scale", [1, 1e9])
def test_disconnected_components_are_found_and_empty_rows_get_the_prior(scale):
    model = DCLBM(3, 3).fit(GAPS * scale)
    assert adjusted_rand_score(model.row_labels_[150:186], np.arange(36) // 12) == 1
    np.testing.assert_allclose(model.row_posterior_[0], model.pi_, rtol=1e-6)
    np.testing.assert_allclose(model.column_posterior_[0], model.rho_, rtol=1e-6)


def test_a_column_with_more_events_than_float32_counts_is_exact():
    cells = np.ones((70_001, 2))
    cells[:, 0] = 255
    cells[0, 0] = 2**24 + 1
    with connect() as runtime:
        found = fit_matrix(
            from_scipy(sp.csr_matrix(cells)), FitSettings(2, 2, search="none"), runtime
        )
    assert found.model.column_degrees[0] == 70_000 * 255 + 2**24 + 1
    assert found.totals.total_weight == cells.sum()
    assert found.model.total_weight == pytest.approx(cells.sum(), rel=1e-6)


def test_rows_and_columns_under_the_least_degree_are_left_out_and_counted():
    cells = np.pad(BLOCKS, ((0, 2), (0, 1)))
    cells[-2:, 0] = cells[0, -1] = 1
    found, parts = fit(cells, 3, 3, search="none", min_row_degree=2, min_column_degree=2)
    assert (found.totals.n_rows_left_out, found.totals.n_columns_left_out) == (2, 1)
    assert found.totals.total_weight == BLOCKS.sum()
    assert parts[-1].labels[-1] == found.model.column_labels[-1] == -1
    with pytest.raises(InputError, match="leave no events"):
        fit(cells, 1, 1, min_row_degree=1e6)


def test_a_few_huge_weights_get_a_warning_that_a_transform_ends():
    cells = BLOCKS.copy()
    cells[0, 0] = cells[20, 10] = 5_000
    assert any(
        "--transform" in warning for warning in fit(cells, 1, 1, transform="none")[0].warnings
    )
    assert not fit(BLOCKS, 1, 1, transform="none")[0].warnings
    assert not fit(cells, 1, 1)[0].warnings
    for transform, total in (("log1p", np.log1p(cells).sum()), ("binary", (cells > 0).sum())):
        found = fit(cells, 1, 1, transform=transform)[0]
        assert not found.warnings
        assert found.totals.total_weight == pytest.approx(total)
