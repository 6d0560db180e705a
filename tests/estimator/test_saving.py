"""Saving and loading an estimator, warm starts, and progress."""

import io
import shutil
import sys
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from click.testing import CliRunner
from sklearn.metrics import adjusted_rand_score

import dask_dclbm
from dask_dclbm import DCLBM, InputError
from dask_dclbm.cli import main
from dask_dclbm.simulation import PlantedLog
from dask_dclbm.store.reading.opening import StoredChunk

PLANTED = PlantedLog(400, 80, 3, 4, 20_000, noise=0.3).draw()
CELLS = PLANTED.matrix


def log_of(cells):
    cells = cells.tocoo()
    return pd.DataFrame({"user": cells.row, "item": cells.col, "count": cells.data})


@pytest.fixture(params=["scipy", "frame", "dask", "store"])
def X(request, tmp_path):
    if request.param == "frame":
        names = [f"user {i}" for i in range(400)], [f"item {j}" for j in range(80)]
        return pd.DataFrame(CELLS.toarray(), *names)
    if request.param == "store":
        return dask_dclbm.ingest(log_of(CELLS), tmp_path / "store")
    return da.from_array(CELLS.toarray(), (150, -1)) if request.param == "dask" else CELLS


@pytest.mark.filterwarnings("error")
def test_a_reloaded_estimator_is_the_one_that_was_saved(X, tmp_path):
    model = DCLBM(3, 4, weight_transform="log1p", min_row_degree=1, random_state=5).fit(X)
    result = model.save(tmp_path / "result", X)
    loaded = DCLBM.from_result(tmp_path / "result")
    assert loaded.get_params() == model.get_params()
    for name in (
        "row_labels_",
        "column_labels_",
        "mu_",
        "pi_",
        "theta_",
        "lambda_",
        "lower_bounds_",
    ):
        np.testing.assert_array_equal(getattr(loaded, name), getattr(model, name))
    np.testing.assert_array_equal(loaded.predict_proba(X), model.predict_proba(X))
    assert (loaded.gain_, loaded.held_out_score_) == (model.gain_, model.held_out_score_)
    assert loaded.score(X) == model.score(X)
    assert loaded.save(tmp_path / "again", X).rows().equals(result.rows())
    if isinstance(X, pd.DataFrame):
        assert result.rows()["id"].tolist() == X.index.tolist()
        assert result.columns()["id"].tolist() == X.columns.tolist()


def test_the_commands_accept_what_was_saved(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    DCLBM(3, 4).fit(CELLS).save("saved", CELLS, report=False, column_names={7: "seven"})
    log_of(CELLS).to_csv("log.csv", index=False)
    for line in (
        "report saved",
        "verify saved",
        "predict saved log.csv --out rows.csv",
        "fit log.csv -k 3 -l 4 --warm-start saved --out next",
    ):
        outcome = CliRunner().invoke(main, line.split())
        assert outcome.exit_code == 0, outcome.output
    changes = dask_dclbm.load_result("next").summary["changes"]["rows"]
    assert (changes["continuing"], changes["moved"]) == (400, 0)


def test_saving_keeps_the_smoothing_that_the_fit_chose(tmp_path, monkeypatch):
    model = DCLBM(3, 4).fit(CELLS)
    monkeypatch.setattr("dask_dclbm.results.writing.publishing.choose_row_smoothing", None)
    loaded = DCLBM.from_result(model.save(tmp_path, CELLS, report=False))
    assert (loaded.memberships(CELLS) != model.memberships(CELLS)).nnz == 0


def test_other_data_or_a_finished_result_is_refused(tmp_path):
    model = DCLBM(3, 4).fit(CELLS)
    with pytest.raises(InputError, match="not the matrix"):
        model.save(tmp_path / "result", CELLS[:300])
    model.save(tmp_path / "result", CELLS, report=False)
    with pytest.raises(InputError, match="`overwrite=True`"):
        model.save(tmp_path / "result", CELLS)


def test_an_estimator_labels_by_the_numbers_that_a_result_has_inherited(tmp_path):
    first = dask_dclbm.fit(CELLS, tmp_path / "first", report=False)
    rest = sp.csr_matrix(CELLS.multiply((first.rows()["cluster"] != 1).to_numpy()[:, None]))
    result = dask_dclbm.fit(rest, tmp_path / "second", warm_start=first, n_row_clusters=2)
    loaded = DCLBM.from_result(result)
    assert loaded.row_cluster_numbers_.tolist() == [0, 2]
    np.testing.assert_array_equal(loaded.predict(rest), result.rows()["cluster"])
    # A loaded estimator has only the rows' labels, which may tip a column that is in a near tie.
    sure = result.columns().query("probability > 0.7")
    assert len(sure) > 60
    np.testing.assert_array_equal(loaded.predict_columns(rest)[sure.index], sure["cluster"])
    assert set(loaded.row_labels_[loaded.get_indices(loaded.n_column_clusters_)[0]]) == {2}


def test_a_result_of_format_1_gives_an_estimator(tmp_path):
    folder = shutil.copytree(Path(__file__).parents[1] / "results/result_v1", tmp_path / "old")
    loaded = DCLBM.from_result(folder)
    assert loaded.held_out_score_ is None
    assert loaded.row_labels_.tolist() == dask_dclbm.load_result(folder).rows()["cluster"].tolist()


def test_a_warm_start_keeps_its_numbers_though_the_order_of_sizes_changes():
    model = DCLBM(3, 4, warm_start=True).fit(CELLS)
    rows, columns = model.row_labels_, model.column_labels_
    grown = sp.vstack([CELLS, CELLS[rows == 2], CELLS[rows == 2]])
    model.fit(sp.hstack([grown, grown[:, :5]]))
    assert np.mean(model.row_labels_[:400] == rows) > 0.99
    np.testing.assert_array_equal(model.column_labels_, np.append(columns, columns[:5]))
    assert model.held_out_score_ is None
    assert model.set_params(warm_start=False).fit(grown).row_labels_[-1] == 0


def test_a_warm_start_matches_a_stores_columns_by_id(tmp_path):
    log = log_of(CELLS)
    model = DCLBM(3, 4, warm_start=True).fit(
        dask_dclbm.ingest(log[log["item"] > 9], tmp_path / "a")
    )
    before = pd.Series(model.column_labels_, model.column_ids_)
    model.fit(dask_dclbm.ingest(log[::-1], tmp_path / "b"))
    after = pd.Series(model.column_labels_, model.column_ids_)
    assert after[before.index].equals(before)
    assert adjusted_rand_score(PLANTED.column_labels[after.index.astype(int)], after) == 1


def test_the_lazy_attributes_of_a_store_share_one_pass(tmp_path, monkeypatch):
    store = dask_dclbm.ingest(log_of(CELLS), tmp_path / "store")
    model, loads, load = DCLBM(3, 4).fit(store), [], StoredChunk.load
    monkeypatch.setattr(StoredChunk, "load", lambda self: loads.append(self) or load(self))
    dask.compute(model.row_labels_, model.row_posterior_, model.theta_, scheduler="sync")
    assert len(loads) == len(store.matrix().sources)


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Notebook(io.StringIO):
    __module__ = "ipykernel.iostream"


@pytest.mark.parametrize(
    ("stream", "kind", "bar"), [("stderr", Terminal, "━"), ("stdout", Notebook, "█")]
)
def test_verbose_draws_a_bar(stream, kind, bar, monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys, stream, kind())
    DCLBM(verbose=True, max_clusters=2).fit(CELLS)
    shown = getattr(sys, stream).getvalue()
    assert bar in shown
    assert '`max_clusters="auto"`' in shown
