import pickle
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from dask_dclbm import DCLBM
from dask_dclbm.errors import InputError
from dask_dclbm.public_result import load_result
from dask_dclbm.report import write_report
from dask_dclbm.results import verify_result
from dask_dclbm.results.writing.publishing import write_result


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


def test_numbers_that_are_not_positions_are_kept_at_full_size(result):
    assert result.rows(n_clusters=3).equals(result.rows())
    estimator = DCLBM.from_result(result)
    for size in (1, 2, 3):
        assert np.array_equal(estimator.cut(size)[0], result.rows(n_clusters=size)["cluster"])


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
    folder = shutil.copytree(Path(__file__).parents[1] / f"result_v{version}", tmp_path / "result")
    verify_result(folder)
    result = load_result(folder)
    assert result.summary["format_version"] == version
    assert result.columns()["cluster"].tolist() == result.model.column_labels.tolist()
    assert result.clusters("rows")["size"].sum() == len(result.rows()) == 30
    assert result.expected(result.top_members("rows")["id"], np.int64(0)).min() > 0
    noun = "users" if version == 3 else "rows"
    assert f"30 {noun} fall into 2 clusters" in Path(write_report(result)).read_text()


def test_a_result_of_version_3_keeps_its_weighting_and_its_units():
    result = load_result(Path(__file__).parents[1] / "result_v3")
    assert result.transform == "auto"
    assert result.model.total_weight == pytest.approx(result.summary["total_weight"] / 2.5)
    assert result.weighting.scale == pytest.approx(1 / 2.5)
    assert result.clusters("rows")["weight"].sum() == pytest.approx(result.rows()["degree"].sum())


def test_a_result_of_version_3_keeps_its_repeats_attributes_names_and_levels(tmp_path):
    folder = tmp_path / "result"
    shutil.unpack_archive(Path(__file__).parents[1] / "result_v3_named.zip", folder)
    result, level = load_result(folder), load_result(folder / "levels" / "2x2")
    verify_result(folder)
    assert result.summary["where"]["n_left_out"] == 1
    assert result.rows()["stability"].min() > 0.9
    assert result.attributes("columns", 2).groupby("cluster")["value"].first().nunique() == 2
    assert level.rows(id_type="log").query("name == 'Cooks'")["id"].mod(4).nunique() == 2
    assert len(result.recommend(pd.DataFrame({"user": ["new"], "item": [3]}), 2)) == 2
    assert "Cooks" in Path(write_report(result)).read_text()


def test_a_result_is_frozen_and_says_what_it_holds(result):
    assert repr(result).startswith(f"<Result at {result.path}: 501 rows in 3 clusters, 81 columns")
    with pytest.raises(AttributeError):
        result.note = "changed"
