import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import dask_dclbm
from dask_dclbm import InputError, InputWarning
from dask_dclbm.cli import main
from dask_dclbm.simulation import PlantedLog


@pytest.fixture(scope="module")
def planted():
    return PlantedLog(400, 300, 5, 6, n_events=9_000, pattern="overlapping").draw()


@pytest.fixture(scope="module")
def log(planted):
    cells = planted.matrix.tocoo()
    return pd.DataFrame({"user": cells.row, "item": cells.col, "count": cells.data})


@pytest.fixture(scope="module")
def fitted(log, tmp_path_factory):
    options = {"n_row_clusters": 5, "n_column_clusters": 6, "weight_transform": "none"}
    return dask_dclbm.fit(log, tmp_path_factory.mktemp("fitted"), **options)


def all_scores(result, log):
    """Score every pair from the result's tables and the log, as docs/recommendations.md says."""
    rows, columns = (
        table(id_type="log").set_index("id") for table in (result.rows, result.columns)
    )
    share = columns["degree"] / columns.groupby("cluster")["degree"].transform("sum")
    blocks = result.model.blocks / result.model.blocks.sum(1, keepdims=True)
    of_blocks = blocks[:, columns["cluster"]] * share.to_numpy()
    of_counts = pd.crosstab(log["user"].map(rows["cluster"]), log["item"], normalize="index")
    rates = 0.6 * of_blocks + 0.4 * of_counts[columns.index]
    shares = result.predict(log, memberships=True, id_type="log")
    return shares.pivot(index="id", columns="cluster", values="share").fillna(0) @ rates


@pytest.mark.parametrize(("count", "spare"), [(7, 1024), (7, 0), (1000, 1024)])
def test_recommendations_are_the_best_new_columns(fitted, log, monkeypatch, count, spare):
    monkeypatch.setattr("dask_dclbm.model.steps.recommending._SPARE_COLUMNS", spare)
    monkeypatch.setattr("dask_dclbm.inference.recommendations._LINES_AT_ONCE", 999)
    table, scores = fitted.recommend(log, count, id_type="log"), all_scores(fitted, log)
    assert list(table) == ["id", "column", "rank", "score"]
    had = log.groupby("user")["item"].agg(list)
    assert set(table["id"]) == set(had.index)
    for user, own in table.groupby("id"):
        new = scores.loc[user].drop(had[user])
        assert own["rank"].tolist() == list(range(1, min(count, len(new)) + 1))
        np.testing.assert_allclose(own["score"], new.nlargest(count), rtol=1e-4)
        np.testing.assert_allclose(own["score"], new[own["column"]], rtol=1e-4)
        assert own["column"].is_unique


def test_new_rows_cuts_and_workers_get_the_same(fitted, log, tmp_path):
    table = fitted.recommend(log).sort_values(["id", "rank"], ignore_index=True)
    strangers = log.assign(user="new " + log["user"].astype(str)).sample(frac=1, random_state=0)
    cut = dask_dclbm.cut(fitted, tmp_path / "cut", 2, 2)
    other = cut.recommend(strangers, workers=2, threads=1)
    other["id"] = other["id"].str.removeprefix("new ")
    pd.testing.assert_frame_equal(other.sort_values(["id", "rank"], ignore_index=True), table)


def test_a_row_with_no_known_column_gets_what_is_popular(fitted, log):
    with pytest.warns(InputWarning, match="not a personal recommendation"):
        table = fitted.recommend(pd.DataFrame({"user": ["x"], "item": ["unknown"]}), 3)
    popular = log.groupby("item")["count"].sum().nlargest(10).index.astype(str)
    assert table["column"].isin(popular).tolist() == [True] * 3


def test_what_a_row_had_before_the_window_is_not_recommended(fitted, log):
    dated = log.assign(at=np.where(log.index % 2, "2024-01-01", "2024-06-01"))
    table = fitted.recommend(dated, 30, time="at", window="30d", id_type="log")
    assert table.merge(log, left_on=["id", "column"], right_on=["user", "item"]).empty
    early = fitted.recommend(dated, 30, time="at", as_of="2024-02-01", id_type="log")
    repeated = early.merge(dated, left_on=["id", "column"], right_on=["user", "item"])
    assert set(repeated["at"]) == {"2024-06-01"}


def test_a_result_of_the_first_release_recommends_and_explains(tmp_path):
    fixture = Path(__file__).parents[1] / "results" / "result_v1"
    result = dask_dclbm.load_result(shutil.copytree(fixture, tmp_path / "result"))
    columns = result.top_members("columns", 0)["id"]
    basket = pd.DataFrame({"user": "new", "item": columns[:2]})
    offered = set(result.recommend(basket, 3)["column"])
    assert offered & set(columns[2:])
    assert not offered & set(columns[:2])
    assert (result.explain(basket, "new")["evidence"] > 0).all()


def test_forgetting_finds_recommendations(log, tmp_path):
    store = dask_dclbm.ingest(log, tmp_path / "store")
    result = dask_dclbm.fit(store, tmp_path / "result")
    out = tmp_path / "offers.csv"
    done = CliRunner().invoke(main, ["recommend", result.path, store.path, "--top", "3", "-o", out])
    assert f"Wrote {3 * store.n_rows:,} recommendations" in done.output
    assert len(pd.read_csv(out)) == 3 * store.n_rows
    dask_dclbm.forget(store.path, rows=["3"], remove_results=True)
    assert not out.exists()


def test_the_evidence_adds_up_to_the_odds_of_the_two_clusters(fitted, log):
    model, columns = fitted.model, fitted.column_ids.to_pylist()
    posterior = pd.DataFrame(model.column_posterior, index=columns)
    labels = fitted.rows(id_type="log").set_index("id")
    for user in log["user"].unique()[:6]:
        cells = fitted.explain(log, user)
        assert list(cells) == ["column", "weight", "evidence"]
        own = log[log["user"] == user]
        assert dict(zip(cells["column"].astype(int), cells["weight"], strict=True)) == dict(
            zip(own["item"], own["count"], strict=True)
        )
        by_cell = posterior.loc[cells["column"]].to_numpy() @ np.log(model.mu).T
        by_cell *= cells[["weight"]].to_numpy()
        second, best = np.argsort(by_cell.sum(0) + np.log(model.pi))[-2:]
        assert (cells.attrs["cluster"], cells.attrs["runner_up"]) == (best, second)
        assert best == labels["cluster"][user]
        np.testing.assert_allclose(
            cells["evidence"], by_cell[:, best] - by_cell[:, second], atol=1e-3
        )
        assert cells["evidence"].is_monotonic_decreasing
        assert cells.attrs["prior_evidence"] == pytest.approx(
            np.log(model.pi[best] / model.pi[second])
        )
        assert cells.attrs["probability"] == pytest.approx(labels["probability"][user], abs=1e-3)


def test_a_new_row_is_explained_at_a_level_by_its_name(fitted, log, tmp_path):
    basket = log[log["user"] == 0].assign(user="new")
    basket = pd.concat([basket, pd.DataFrame({"user": ["new"], "item": [9999], "count": [4]})])
    number = fitted.predict(basket, n_clusters=2)["cluster"][0]
    names = pd.DataFrame({"side": "rows", "n_clusters": 2, "cluster": [number], "name": "Cooks"})
    cut = dask_dclbm.cut(fitted, tmp_path / "cut", 2, cluster_names=names)
    cells = cut.explain(basket, "new")
    pd.testing.assert_frame_equal(cells, fitted.explain(basket, "new", n_clusters=2))
    assert (cells.attrs["name"], cells.attrs["runner_up"]) == ("Cooks", 1 - number)
    assert cells.set_index("column").loc["9999"].tolist() == [4, 0]

    basket.to_csv(tmp_path / "basket.csv", index=False)
    command = ["explain", cut.path, str(tmp_path / "basket.csv"), "--id", "new"]
    said = CliRunner().invoke(main, command).stdout
    assert f"new is in cluster {number}, “Cooks”" in said
    assert f"{cells['evidence'][0]:+.2f}" in said
    logged = json.loads(CliRunner().invoke(main, [*command, "--log-format", "json"]).stdout)
    assert logged["cells"] == cells.to_dict("records")


def test_other_events_than_the_fits_may_give_another_cluster(fitted, log):
    labels = fitted.rows(id_type="log").set_index("id").sort_values("degree")["cluster"]
    other = labels.index[labels != labels[0]][-1]
    with pytest.warns(InputWarning, match=f"lists '0' in cluster {labels[0]}"):
        assert (
            fitted.explain(log[log["user"] == other].assign(user=0), 0).attrs["cluster"]
            == labels[other]
        )


def test_what_cannot_be_answered_is_refused(fitted, log, tmp_path):
    with pytest.raises(InputError, match="no row 'nobody'"):
        fitted.explain(log, "nobody")
    with pytest.raises(InputError, match="no event in any column of the fit"):
        fitted.explain(pd.DataFrame({"user": ["x"], "item": ["unknown"]}), "x")
    with pytest.raises(InputError, match="only one cluster"):
        fitted.explain(log, 0, n_clusters=1)
    with pytest.raises(InputError, match="recommendations is 0"):
        fitted.recommend(log, 0)
    with pytest.raises(InputError, match="part of the result"):
        fitted.recommend(log, out=f"{fitted.path}/columns.parquet")
    with pytest.raises(InputError, match="ids as text"):
        fitted.recommend(log, out=tmp_path / "offers.csv", id_type="log")
