"""Tempered weights from a log to a result, and on through predictions and warm starts."""

import warnings
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from scipy.stats import poisson
from sklearn.metrics import adjusted_rand_score

import dask_dclbm
from dask_dclbm import DCLBM, FitWarning, TimeView
from dask_dclbm.model import posteriors
from dask_dclbm.model.weighting import Weighting
from dask_dclbm.progress import Note
from dask_dclbm.report import terminal_summary

FIELDS = {"row": "user", "column": "item", "weight": "Dollars"}
START = pd.Timestamp("2025-01-01")


def purchases(seed=0, count=40_000, days=(0, 100), shift=0):
    """Users mostly buy the items of their group, which is their number modulo 4."""
    random = np.random.default_rng(seed)
    users = random.integers(800, size=count)
    items = random.integers(400, size=count)
    group = (users + shift * (users // 4)) % 4
    items = np.where(random.random(count) < 0.6, items // 4 * 4 + group, items)
    when = START + pd.to_timedelta(random.uniform(*days, count), "D")
    dollars = random.lognormal(2, 0.7, count).round(2)
    return pd.DataFrame({"user": users, "item": items, "Dollars": dollars, "time": when})


def fit(log, out, **options):
    fields = FIELDS | ({"time": "time"} if "time" in log else {})
    return dask_dclbm.fit(log, out, **{"report": False, **fields, **options})


def agreement(result, shift=0):
    rows = result.rows()
    users = rows["id"].astype(int)
    return adjusted_rand_score((users + shift * (users // 4)) % 4, rows["cluster"])


def by_id(table, field):
    return table.set_index(table["id"].astype(int))[field].sort_index()


LOG = purchases()


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    return fit(LOG, tmp_path_factory.mktemp("weights") / "result", memberships=True, report=True)


def test_dollars_give_the_planted_clusters_with_one_note_and_no_warning(tmp_path):
    heard = []
    with warnings.catch_warnings():
        warnings.simplefilter("error", dask_dclbm.DCLBMWarning)
        result = fit(LOG, tmp_path / "out", progress=heard.append)
    notes = [event.text for event in heard if isinstance(event, Note) and "weights" in event.text]
    assert len(notes) == 1
    assert result.weighting.describe() in notes[0]
    assert (result.transform, result.model.shape) == ("auto", (4, 4))
    assert agreement(result) > 0.98


def test_every_line_twice_gives_the_clusters_of_every_line_once(tmp_path):
    once = LOG[["user", "item"]]
    first, second = (
        dask_dclbm.fit(log, tmp_path / name, report=False)
        for name, log in (("once", once), ("twice", pd.concat([once, once])))
    )
    assert first.model.shape == second.model.shape == (4, 4)
    pd.testing.assert_series_equal(first.rows()["cluster"], second.rows()["cluster"])
    assert second.summary["total_weight"] == 2 * len(once)


def test_degrees_and_totals_are_in_the_logs_own_units(result):
    assert result.summary["total_weight"] == pytest.approx(LOG["Dollars"].sum())
    for side, field in (("rows", "user"), ("columns", "item")):
        table = getattr(result, side)()
        np.testing.assert_allclose(by_id(table, "degree"), LOG.groupby(field)["Dollars"].sum())
        by_cluster = table.groupby("cluster")["degree"].sum()
        np.testing.assert_allclose(result.clusters(side)["weight"], by_cluster)


def test_expected_weights_and_surprise_are_in_dollars(result):
    users, items = np.divmod(np.arange(800 * 400), 400)
    expected = result.expected(users, items)
    assert expected.sum() == pytest.approx(LOG["Dollars"].sum(), rel=0.01)
    surprise = result.surprise(users[:9], items[:9], 20)
    np.testing.assert_allclose(surprise, -poisson.logsf(19, expected[:9]), rtol=1e-6)


def test_the_least_degrees_are_in_dollars(tmp_path):
    result = fit(LOG, tmp_path / "out", min_row_degree=400)
    too_light = LOG.groupby("user")["Dollars"].sum() < 400
    assert 0 < too_light.sum() == result.summary["n_rows_left_out"] < 800
    np.testing.assert_array_equal(by_id(result.rows(), "cluster") < 0, too_light)


def test_predictions_memberships_and_cuts_use_the_same_choice(result, tmp_path):
    pd.testing.assert_frame_equal(result.predict(LOG), result.rows(), atol=1e-5)
    shares = result.predict(LOG, memberships=True)
    pd.testing.assert_frame_equal(shares, result.memberships(), atol=1e-4)
    columns = result.assign_columns(LOG)
    for field in ("cluster", "degree"):
        np.testing.assert_allclose(by_id(columns, field), by_id(result.columns(), field))
    coarse = dask_dclbm.cut(result, tmp_path / "cut", 2, 2, report=False)
    assert coarse.weighting == result.weighting
    pd.testing.assert_frame_equal(coarse.predict(LOG), coarse.rows(), atol=1e-5)


def test_the_report_names_the_unit_and_the_choice(result):
    total = f"{LOG['Dollars'].sum():,.0f} units of Dollars"
    assert total in terminal_summary(result)
    with open(result.report_path, encoding="utf-8") as page:
        text = page.read()
    assert total in text
    assert result.weighting.describe() in text


def test_an_estimator_keeps_its_units_and_its_choice_through_a_save(tmp_path):
    cells = sp.csr_matrix((LOG["Dollars"], (LOG["user"], LOG["item"])))
    model = DCLBM().fit(cells)
    root_density = np.sqrt(cells.sum() / (800 * 400))
    np.testing.assert_allclose(model.theta_, cells.sum(1).A1 / (400 * root_density), rtol=1e-5)
    np.testing.assert_allclose(model.lambda_, cells.sum(0).A1 / (800 * root_density), rtol=1e-5)
    loaded = DCLBM.from_result(model.save(tmp_path / "saved", cells, report=False))
    assert loaded.weighting_ == model.weighting_ != Weighting()
    for name in ("theta_", "lambda_"):
        np.testing.assert_allclose(getattr(loaded, name), getattr(model, name))
    np.testing.assert_allclose(loaded.predict_proba(cells), model.row_posterior_, atol=1e-6)
    with pytest.warns(FitWarning, match="too little evidence"):
        again = loaded.set_params(warm_start=True).fit(cells / 5)
    assert again.weighting_ == model.weighting_


def test_a_cluster_gives_the_answer_of_threads(result, client, tmp_path):
    other = fit(LOG, tmp_path / "out", scheduler=client.scheduler.address)
    assert other.weighting == result.weighting
    pd.testing.assert_frame_equal(other.rows(), result.rows())


@pytest.mark.parametrize("sharded", [False, True])
@pytest.mark.parametrize("tied", [False, True])
def test_sharded_and_directed_fits_are_tempered_too(sharded, tied, monkeypatch, tmp_path):
    if sharded:
        monkeypatch.setattr(posteriors, "MANY_MEMBERS", 0)
        monkeypatch.setattr(posteriors, "MANY_VALUES", 0)
    result = fit(LOG, tmp_path / "out", directed=True, tie_labels=tied, n_row_clusters=4)
    assert isinstance(result.model.columns, posteriors.PackedPosterior) == sharded
    assert result.transform == "auto"
    assert agreement(result) > 0.95
    np.testing.assert_allclose(by_id(result.rows(), "degree"), LOG.groupby("user")["Dollars"].sum())


def test_the_baselines_take_weights_as_they_are(tmp_path):
    result = fit(LOG, tmp_path / "out", method="spectral", n_row_clusters=4, n_column_clusters=4)
    assert result.transform == result.summary["settings"]["transform"] == "none"


@pytest.mark.parametrize("power", [0, 0.25, 1])
def test_a_half_life_halves_the_evidence_at_any_power(power, tmp_path):
    days = pd.to_timedelta([0, 0, 10, 10, 0, 20, 20], "D")
    log = pd.DataFrame(
        {"user": 0, "item": [0, 0, 1, 1, 2, 2, 3], "Dollars": 40, "time": START - days}
    )
    store = dask_dclbm.ingest(log, tmp_path / "store", **FIELDS, time="time")
    matrix = store.matrix(TimeView(half_life=timedelta(10)))
    chunk = Weighting.tempered(3, 60, power).applied_to(matrix).sources[0].load()
    evidence = dict(zip(store.column_ids()[chunk.indices], chunk.weights, strict=True))
    wanted = {"0": 60**power, "1": 60**power / 2, "2": 50**power, "3": 40**power / 4}
    assert evidence == pytest.approx({item: 3 * value for item, value in wanted.items()})


def test_under_a_half_life_the_new_taste_wins(tmp_path):
    log = pd.concat([purchases(0, 90_000, (0, 70)), purchases(1, 30_000, (90, 100), shift=1)])
    assert agreement(fit(log, tmp_path / "out", half_life="7d"), shift=1) > 0.9


def test_weights_that_have_all_faded_still_show_their_structure(tmp_path):
    log, late = LOG[["user", "item", "time"]], {"half_life": "30d", "as_of": "2025-12-01"}
    result = dask_dclbm.fit(log, tmp_path / "out", time="time", report=False, **late)
    assert result.summary["total_weight"] < 0.005 * len(log)
    assert result.model.shape == (4, 4)
    assert agreement(result) > 0.95


def test_a_warm_start_keeps_the_choice_of_its_result(result, tmp_path):
    more = pd.concat([LOG, purchases(1, 4_000, (101, 110))])
    with warnings.catch_warnings():
        warnings.simplefilter("error", dask_dclbm.DCLBMWarning)
        later = fit(more, tmp_path / "later", warm_start=result)
    assert later.weighting == result.weighting
    assert later.summary["total_weight"] == pytest.approx(more["Dollars"].sum())


def test_a_warm_start_from_untempered_dollars_goes_on_and_names_the_way_out(tmp_path):
    sizes = {"n_row_clusters": 4, "n_column_clusters": 4}
    first = fit(LOG, tmp_path / "first", weight_transform="none", **sizes)
    with pytest.warns(FitWarning, match="too much evidence.*--cold"):
        later = fit(LOG, tmp_path / "later", warm_start=first, **sizes)
    assert later.transform == "none"
    assert later.summary["gain"] == pytest.approx(first.summary["gain"], rel=1e-3)


@pytest.mark.parametrize("timed", [True, False])
def test_a_warm_start_scores_the_previous_result_on_the_new_events(timed, tmp_path):
    def night(name, *logs, **options):
        log = pd.concat(logs)
        return fit(log if timed else log.drop(columns="time"), tmp_path / name, **options)

    first = night("first", LOG)
    alike = night("alike", LOG, purchases(1, 4_000, (101, 110)), warm_start=first)
    score = alike.summary["held_out"]
    assert score["of_previous"]
    assert score["score"] == pytest.approx(first.summary["held_out"]["score"], abs=0.08)
    assert "events that have come since" in " ".join(terminal_summary(alike).split())
    with pytest.warns(FitWarning, match="events that have come since"):
        changed = night("changed", LOG, purchases(1, 4_000, (101, 110), 1), warm_start=first)
    assert changed.summary["held_out"]["score"] < 0
    assert "Too few" in night("same", LOG, warm_start=first).summary["held_out"]["reason"]


def test_another_log_without_times_is_not_taken_for_new_events(tmp_path):
    first = fit(LOG.drop(columns="time"), tmp_path / "first")
    other = fit(purchases(1, 44_000).drop(columns="time"), tmp_path / "other", warm_start=first)
    assert "does not tell which events are new" in other.summary["held_out"]["reason"]


def test_a_warm_start_that_did_not_measure_the_noise_gives_that_reason(tmp_path):
    options = {"n_row_clusters": 4, "n_column_clusters": 4, "search": "none", "report": False}
    first = fit(LOG.drop(columns="time"), tmp_path / "first", **options)
    more = pd.concat([LOG, purchases(1, 4_000, (101, 110))]).drop(columns="time")
    later = fit(more, tmp_path / "later", warm_start=first, **options)
    assert "must measure the noise" in later.summary["held_out"]["reason"]
