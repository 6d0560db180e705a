import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp
from scipy.stats import poisson

from dask_dclbm.errors import InputError
from dask_dclbm.public_result import load_result
from dask_dclbm.results.writing.publishing import write_result


@pytest.fixture
def log(cells, ids):
    events = cells.tocoo()
    users, items = np.array(ids[0])[events.row], np.array(ids[1])[events.col]
    return pd.DataFrame({"user": users, "item": items, "count": events.data}).query("count > 0")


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
