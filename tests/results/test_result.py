import pickle
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp
from scipy.stats import poisson

from dask_dclbm.errors import InputError
from dask_dclbm.public_result import load_result
from dask_dclbm.report import write_report
from dask_dclbm.results import verify_result
from dask_dclbm.results.writing.publishing import write_result


@pytest.fixture
def log(cells, ids):
    events = cells.tocoo()
    users, items = np.array(ids[0])[events.row], np.array(ids[1])[events.col]
    return pd.DataFrame({"user": users, "item": items, "count": events.data}).query("count > 0")


def test_lazy_labels_equal_eager_ones(result):
    lazy = result.rows(lazy=True)
    assert lazy.npartitions == len(result.row_parts())
    for frame, eager in ((lazy, result.rows()), (result.columns(lazy=True), result.columns())):
        assert frame.compute().to_dict("list") == eager.to_dict("list")


def test_top_members_belong_to_their_cluster_best_first(result):
    members = result.top_members("rows", 7, n=100)
    assert len(members) == 100
    assert members["evidence"].is_monotonic_decreasing
    assert set(result.rows().set_index("id")["cluster"][members["id"]]) == {7}
    assert result.top_members("columns", n=2)["cluster"].tolist() == [0, 0, 1, 1, 4, 4, 9, 9]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(("row",), "'rows' or"), (("rows", 1), "There are: 0, 2, 7"), (("rows", 0, 101), "keeps 100")],
)
def test_top_members_refuses_what_it_cannot_give(result, arguments, message):
    with pytest.raises(InputError, match=message):
        result.top_members(*arguments)


@pytest.mark.parametrize("degree_corrected", [True, False])
def test_expected_is_the_models_rate(fit_with, runtime, tmp_path, dense, ids, degree_corrected):
    result = load_result(
        write_result(fit_with(degree_corrected=degree_corrected), tmp_path, runtime).path
    )
    z, w = result.rows()["cluster"][:40], result.columns()["cluster"][:40]
    propensity = (dense.sum(1)[:40] * dense.sum(0)[:40] / dense.sum()) ** degree_corrected
    rates = propensity * np.array(result.summary["mu"])[z, w]
    np.testing.assert_allclose(result.expected(ids[0][:40], ids[1][:40]), rates, rtol=1e-5)


def test_unknown_and_empty_ids_are_nan_and_one_id_serves_all_pairs(result, ids):
    expected = result.expected("007", ["NA", "never seen", ids[1][-1], 7, "NA"])
    assert np.isnan(expected).tolist() == [False, True, True, True, False]
    assert np.isnan(result.surprise("never seen", "NA", [0, 1])).all()
    assert result.surprise([], []).shape == (0,)
    with pytest.raises(InputError, match="2 row ids and 3 column ids"):
        result.expected(ids[0][:2], ids[1][:3])


def test_surprise_is_the_poisson_tail_however_far_out(result):
    counts, (rate,) = np.array([0, 1, 4, 2000]), result.expected("u9", "i9")
    tails = [-logsumexp(poisson.logpmf(np.arange(count, count + 200), rate)) for count in counts]
    np.testing.assert_allclose(result.surprise("u9", "i9", counts), tails, atol=1e-12)
    with pytest.raises(InputError, match="negative"):
        result.surprise("u9", "i9", -1)


def test_counts_get_the_fits_transform(fit_with, runtime, tmp_path, log):
    result = load_result(write_result(fit_with(transform="binary"), tmp_path, runtime).path)
    assert result.surprise("u9", "i9", 50) == result.surprise("u9", "i9", 1)
    assigned = result.assign_columns(pd.concat([log, log])).set_index("id")
    assert assigned["degree"].to_dict() == log["item"].value_counts().to_dict()


def test_new_columns_join_their_twins_and_unseen_rows_are_counted(result, log):
    strangers = pd.DataFrame({"user": ["x", "y", "x"], "item": ["i9", "i9", "alone"], "count": 3})
    events = pd.concat([log, strangers]).assign(item=lambda frame: "new " + frame["item"])
    assigned = result.assign_columns(events).set_index("id")
    twins = result.columns().iloc[:-1]
    assert assigned["cluster"]["new " + twins["id"]].tolist() == twins["cluster"].tolist()
    assert assigned["cluster"]["new alone"] == -1
    assert assigned.query("unseen_rows > 0")["unseen_rows"].to_dict() == {
        "new i9": 2,
        "new alone": 1,
    }


def test_a_notebook_shows_ids_as_text(fit, runtime, tmp_path, ids):
    names = dict.fromkeys(ids[1], "<img src=x>")
    result = load_result(write_result(fit, tmp_path, runtime, column_names=names).path)
    html = pickle.loads(pickle.dumps(result))._repr_html_()
    assert "&lt;img src=x&gt;" in html
    assert "<img" not in html
    assert 'href="data:image/png' in html
    assert all(f">{label}</text>" in html for label in ("R0", "R2", "C0"))
    assert "501 rows in 3 clusters" in html


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_result_of_each_format_version_stays_readable(tmp_path, version):
    folder = shutil.copytree(Path(__file__).with_name(f"result_v{version}"), tmp_path / "result")
    verify_result(folder)
    result = load_result(folder)
    assert result.summary["format_version"] == version
    assert result.columns()["cluster"].tolist() == result.model.column_labels.tolist()
    assert result.clusters("rows")["size"].sum() == len(result.rows()) == 30
    assert result.expected(result.top_members("rows")["id"], np.int64(0)).min() > 0
    noun = "users" if version == 3 else "rows"
    assert f"30 {noun} fall into 2 clusters" in Path(write_report(result)).read_text()


def test_a_result_of_version_3_keeps_its_weighting_and_its_units():
    result = load_result(Path(__file__).with_name("result_v3"))
    assert result.transform == "auto"
    assert result.model.total_weight == pytest.approx(result.summary["total_weight"] / 2.5)
    assert result.weighting.scale == pytest.approx(1 / 2.5)
    assert result.clusters("rows")["weight"].sum() == pytest.approx(result.rows()["degree"].sum())
