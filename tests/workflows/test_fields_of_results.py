import numpy as np
import pandas as pd
import pytest

import dask_dclbm
from dask_dclbm import InputError, InputWarning
from dask_dclbm.readers.fields.conventions import Conventions

# Both sides have the ids 0 to 11, so that a transposed table is not noticed by its ids.
LOG = pd.DataFrame(
    [(u, i, 1 + u % 3) for u in range(12) for i in range(12) if u % 2 == (i < 6)],
    columns=["who", "what", "n"],
)
QUICK = {"n_row_clusters": 2, "n_column_clusters": 2, "report": False, "search": "none"}


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    return dask_dclbm.fit(LOG, tmp_path_factory.mktemp("fields") / "result", weight="n", **QUICK)


def labels(table):
    return table.set_index("id")[["cluster", "degree"]].sort_index()


def test_a_summary_has_the_names_of_the_fields(result, tmp_path):
    store = dask_dclbm.ingest(LOG, tmp_path / "store", weight="n")
    of_store = dask_dclbm.fit(store, tmp_path / "a", **QUICK)
    of_array = dask_dclbm.fit(np.kron(np.eye(2), np.full((6, 6), 3)), tmp_path / "b", **QUICK)
    for fitted, names in [(result, "who what n"), (of_store, "who what n"), (of_array, "")]:
        fields = [fitted.summary["fields"][role] for role in ("row", "column", "weight")]
        assert fields == (names.split() or [None] * 3)


def test_a_prediction_and_a_warm_start_find_the_fields_in_any_order(result, tmp_path):
    reordered = LOG[["n", "what", "who"]]
    warm = dask_dclbm.fit(reordered, tmp_path / "warm", warm_start=result, **QUICK)
    for table in (result.predict(reordered), warm.rows()):
        pd.testing.assert_frame_equal(labels(table), labels(result.rows()))
    assigned = labels(result.assign_columns(reordered))
    pd.testing.assert_frame_equal(assigned, labels(result.columns()))


def test_a_result_applies_to_a_log_of_other_names_with_a_warning(result):
    other = LOG.set_axis(["user", "item", "count"], axis=1)[["item", "user", "count"]]
    with pytest.warns(InputWarning, match="lacks the row 'who'"):
        pd.testing.assert_frame_equal(labels(result.predict(other)), labels(result.rows()))


def test_a_side_table_is_not_predicted(result):
    with pytest.raises(InputError, match=r"lacks the row 'who'.*'title'"):
        result.predict(pd.DataFrame({"what": [1], "title": ["Tea"]}))


def test_a_store_with_the_sides_swapped_is_pointed_out(result, tmp_path):
    store = dask_dclbm.ingest(LOG, tmp_path / "store", row="what", column="who")
    with pytest.warns(InputWarning, match="rows of the store are 'what'"):
        result.predict(store)


def test_an_older_result_keeps_the_order_of_two_fields_as_its_fit_did(tmp_path):
    from dask_dclbm.options.reading import ReadOptions
    from dask_dclbm.readers.plan import plan_reading

    (tmp_path / "new.csv").write_text("item_id,user_id\n10,1\n")
    plan = plan_reading(tmp_path, ReadOptions(), conventions=Conventions.of_result({}))
    batches = []
    report = plan.finish([piece.read(batches.append) for piece in plan.pieces])
    assert batches[0].rows.to_pylist() == ["10"]
    assert "--row" in report.warnings[0]
