import shutil
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy.special import entr

import dask_dclbm
from dask_dclbm import DCLBM, InputError, load_result
from dask_dclbm.cli import main
from dask_dclbm.results import verify_result
from dask_dclbm.simulation import PlantedLog

CELLS = PlantedLog(1_500, 400, 16, 14, n_events=60_000, noise=0.5).draw().matrix


@pytest.fixture(scope="module")
def fine(tmp_path_factory):
    sizes = {"n_row_clusters": 16, "n_column_clusters": 14}
    return dask_dclbm.fit(CELLS, tmp_path_factory.mktemp("fine"), memberships=True, **sizes)


def indicator(table, numbers):
    return np.equal.outer(table["cluster"].to_numpy(), numbers).astype(float)


@pytest.mark.parametrize("side", ["rows", "columns"])
def test_the_label_tables_nest_from_one_cluster_to_the_fit(fine, side):
    read, count = getattr(fine, side), fine.tree(side).n_leaves
    tables = [read(n_clusters=size) for size in range(1, count + 1)]
    pd.testing.assert_frame_equal(tables[-1], read())
    for size, (coarser, finer) in enumerate(pairwise(tables), 1):
        assert set(coarser["cluster"]) - {-1} == set(range(size))
        assert (coarser["cluster"].groupby(finer["cluster"]).nunique() == 1).all()
    lazy = read(lazy=True, n_clusters=3).compute()
    assert lazy["cluster"].tolist() == tables[2]["cluster"].tolist()


@pytest.mark.parametrize("sizes", [(1, 1), (5, 3), (16, 4), (16, 14)])
def test_a_cut_is_a_whole_result_whose_blocks_are_sums_of_the_finer_ones(fine, tmp_path, sizes):
    cut = dask_dclbm.cut(fine, tmp_path / "cut", *sizes, format="csv")
    verify_result(cut.path)
    rows, columns = cut.rows(), cut.columns()
    pd.testing.assert_frame_equal(rows, fine.rows(n_clusters=sizes[0]))
    pd.testing.assert_frame_equal(columns, fine.columns(n_clusters=sizes[1]))
    z, w = indicator(rows, cut.numbering.rows), indicator(columns, cut.numbering.columns)
    np.testing.assert_allclose(cut.profile.blocks, z.T @ CELLS @ w)
    up, across = (
        np.eye(n)[fine.tree(side).groups(n)]
        for side, n in zip(("rows", "columns"), sizes, strict=True)
    )
    np.testing.assert_allclose(cut.model.blocks, up.T @ fine.model.blocks @ across)
    assert cut.summary["row_cluster_sizes"] == z.sum(0).tolist()
    assert cut.summary["gain"] <= fine.summary["gain"]
    assert cut.levels[-1] == sizes
    assert np.array_equal(DCLBM.from_result(cut).column_labels_, columns["cluster"])
    pd.testing.assert_frame_equal(cut.predict(CELLS), rows)
    assert np.array_equal(DCLBM.from_result(cut).predict(CELLS), rows["cluster"])
    pd.testing.assert_frame_equal(cut.memberships(), fine.memberships(n_clusters=sizes[0]))
    assert cut.rows(n_clusters=1).equals(fine.rows(n_clusters=1))
    assert len(pd.read_csv(tmp_path / "cut" / "rows.csv")) == len(rows)
    best = cut.top_members("columns", 0, 20)
    assert best["evidence"].is_monotonic_decreasing
    assert set(best["id"]) <= set(columns.query("cluster == 0")["id"])


def test_a_cut_of_a_cut_predicts_as_the_fit_does(fine, tmp_path):
    first = dask_dclbm.cut(fine, tmp_path / "first", 8, 8, report=False)
    second = dask_dclbm.cut(first, tmp_path / "second", 3, report=False)
    pd.testing.assert_frame_equal(second.predict(CELLS), fine.rows(n_clusters=3))
    shares = second.predict(CELLS, memberships=True)
    pd.testing.assert_frame_equal(shares, fine.memberships(n_clusters=3))


def test_the_estimator_cuts_as_its_result_does_and_lazily_for_lazy_input(fine):
    estimator = DCLBM(16, 14).fit(CELLS)
    assert estimator.levels_ == fine.levels
    for each in (estimator, DCLBM.from_result(fine)):
        rows, columns = each.cut(4, 6)
        assert np.array_equal(rows, fine.rows(n_clusters=4)["cluster"])
        assert np.array_equal(columns, fine.columns(n_clusters=6)["cluster"])
    estimator.fit(da.from_array(CELLS.toarray(), chunks=(800, -1)))
    rows, _ = estimator.cut(4)
    assert isinstance(rows, da.Array)
    assert set(rows.compute()) - {-1} == {0, 1, 2, 3}


def test_a_result_of_the_first_release_can_be_cut(tmp_path):
    old = shutil.copytree(Path(__file__).parents[1] / "results/result_v1", tmp_path / "old")
    outcome = CliRunner().invoke(main, ["cut", str(old), "-k", "1", "--out", f"{tmp_path}/cut"])
    assert outcome.exit_code == 0, outcome.output
    cut = load_result(tmp_path / "cut")
    assert cut.rows().equals(load_result(old).rows(n_clusters=1))
    assert cut.columns().equals(load_result(old).columns())


@pytest.mark.parametrize("size", [0, 17, 2.5, "auto", True])
def test_a_size_that_the_tree_lacks_is_refused_and_nothing_is_written(fine, tmp_path, size):
    with pytest.raises(InputError, match="the fit has 16"):
        dask_dclbm.cut(fine, tmp_path / "cut", size)
    assert not (tmp_path / "cut").exists()


def test_a_cut_needs_a_size_and_a_folder_of_its_own(fine, tmp_path):
    with pytest.raises(InputError, match=r"Suggested are .* 16 × 14"):
        dask_dclbm.cut(fine, tmp_path)
    for out in (fine.path, f"{fine.path}/rows.parquet"):
        with pytest.raises(InputError, match="is the result that is cut"):
            dask_dclbm.cut(fine, out, 2, overwrite=True)


def test_a_cuts_gain_is_a_bound_that_members_in_doubt_do_not_spoil(tmp_path):
    thin = PlantedLog(3_000, 2_000, 6, 6, n_events=14_000, noise=0.3).draw().matrix
    fine = dask_dclbm.fit(thin, tmp_path / "fine", n_row_clusters=6, n_column_clusters=6)
    cut = dask_dclbm.cut(fine, tmp_path / "cut", 6, 5, report=False)
    merged = fine.model.regrouped(np.arange(6), fine.tree("columns").groups(5))
    entropy = entr(merged.column_posterior[merged.column_degrees > 0]).sum()
    assert 0 < cut.summary["gain"] <= replace(merged, column_entropy=entropy).gain
    store = dask_dclbm.ingest(pd.DataFrame({"user": ["ana"], "item": ["tea"]}), tmp_path / "store")
    with pytest.raises(InputError, match="is a store"):
        dask_dclbm.cut(fine, store.path, 2)


def test_a_tied_result_keeps_one_label_for_each_node(tmp_path):
    square = PlantedLog(300, 300, 5, 5, 15_000).draw().matrix
    tied = dask_dclbm.fit(square, tmp_path / "tied", n_row_clusters=5, tie_labels=True)
    cut = dask_dclbm.cut(tied, tmp_path / "cut", 3)
    rows, columns = (table.set_index("id")["cluster"] for table in (cut.rows(), cut.columns()))
    assert rows.nunique() == 3
    assert rows.sort_index().equals(columns.sort_index())


def test_a_fit_that_follows_another_keeps_the_numbers_at_each_suggested_level(fine, tmp_path):
    # Reversing the order of the weights would reverse numbers that were given afresh.
    size = fine.levels[0][0]
    before = fine.rows(n_clusters=size)["cluster"]
    heavier = CELLS.multiply(1 + before.to_numpy()[:, None].clip(0) // 2).tocsr()
    sizes = {"n_row_clusters": 16, "n_column_clusters": 14}
    later = dask_dclbm.fit(heavier, tmp_path, warm_start=fine, report=False, **sizes)
    assert later.levels == fine.levels
    assert later.tree("rows").numbers(size) != tuple(range(size))
    assert (later.rows(n_clusters=size)["cluster"] == before).mean() > 0.9


def test_a_cut_gives_the_probability_of_its_own_clusters(tmp_path):
    cells = PlantedLog(600, 200, 6, 6, 4_000).draw().matrix
    model = DCLBM(6, 6).fit(cells)
    result = model.save(tmp_path, cells, report=False)
    for side, posterior in (("rows", model.row_posterior_), ("columns", model.column_posterior_)):
        coarse = posterior @ np.eye(2)[result.tree(side).groups(2)]
        table = getattr(result, side)(n_clusters=2)
        expected = np.where(table["cluster"] == 0, coarse[:, 0], coarse[:, 1])
        expected[table["cluster"] < 0] = coarse[table["cluster"] < 0].max(1)
        np.testing.assert_allclose(table["probability"], expected, atol=1e-5)
        assert (table["probability"] - getattr(result, side)()["probability"]).max() > 0.1
