import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st

import dask_dclbm
from dask_dclbm import DCLBM, InputError
from dask_dclbm.cli import main
from dask_dclbm.results import verify_result
from dask_dclbm.results.writing import column_memberships
from dask_dclbm.results.writing.publishing import write_result
from dask_dclbm.runtime import ClusterSettings, connect
from dask_dclbm.simulation import PlantedLog

SIZES = {"n_row_clusters": 4, "n_column_clusters": 4}


def two_interests(seed):
    """Rows of which half have one interest, and half a second one for a third of their events."""
    random = np.random.default_rng(seed)
    first, second = np.arange(800) % 4, np.arange(800) // 4 % 4
    shares = np.eye(4)[first]
    shares[400:] = (2 * shares + np.eye(4)[second])[400:] / 3
    return shares, sp.csr_matrix(random.poisson((shares + 0.005).repeat(50, axis=1)))


@pytest.fixture(scope="module")
def estimator():
    return DCLBM(4, 4).fit(two_interests(0)[1])


@pytest.fixture(scope="module")
def mixed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("mixed")
    return dask_dclbm.fit(two_interests(0)[1], folder, memberships=True, format="csv", **SIZES)


def test_a_second_interest_shows_in_the_shares_of_new_rows(estimator):
    truth, cells = two_interests(1)
    order = estimator.row_labels_[:4]
    shares = estimator.memberships(cells).toarray()[:, order]
    labels = np.eye(4)[estimator.predict(cells)][:, order]
    assert np.abs(shares - truth)[400:].mean() < 0.6 * np.abs(labels - truth)[400:].mean()


def test_held_out_events_choose_more_smoothing_where_each_row_has_one_cluster(mixed, tmp_path):
    pure = dask_dclbm.fit(PlantedLog(800, 200, 4, 4, 40_000).draw().matrix, tmp_path, **SIZES)
    assert pure.summary["smoothing"]["rows"] > 10 * mixed.summary["smoothing"]["rows"]


@given(st.integers(0, 2**32), st.integers(1, 40), st.sampled_from([1e-9, 1.0, 1e9]))
def test_shares_add_up_to_one_and_do_not_depend_on_the_chunks(estimator, seed, height, scale):
    cells = sp.random(40, 200, 0.02, "csr", random_state=seed % 2**31) * scale
    shares = estimator.memberships(cells)
    assert shares.shape == (40, 4)
    assert shares.data.min() > 0
    np.testing.assert_allclose(shares.sum(1), 1)
    chunked = estimator.memberships(da.from_array(cells.toarray(), chunks=(height, -1)))
    assert (chunked.compute(scheduler="sync") != shares).nnz == 0


def test_lazy_input_is_not_computed(estimator):
    def refuse(*_, **__):
        raise AssertionError("computed")

    with dask.config.set(scheduler=refuse):
        assert estimator.memberships(da.ones((10, 200), chunks=(5, -1))).shape == (10, 4)


def test_the_tables_hold_what_the_estimator_and_predict_give(mixed, estimator):
    verify_result(mixed.path)
    cells, table = two_interests(0)[1], mixed.memberships()
    assert list(table) == ["id", "cluster", "share"]
    written = sp.csr_matrix((table["share"], (table["id"].astype(int), table["cluster"])))
    for each in (estimator, DCLBM.from_result(mixed)):
        assert (each.memberships(cells) != written).nnz == 0
    pd.testing.assert_frame_equal(mixed.predict(cells, memberships=True), table)
    assert len(pd.read_csv(f"{mixed.path}/memberships.csv")) == len(table)


@pytest.mark.parametrize("side", ["rows", "columns"])
@pytest.mark.parametrize("size", [None, 2])
def test_each_members_largest_share_comes_first_and_is_mostly_its_label(mixed, side, size):
    shares = mixed.memberships(side, n_clusters=size).groupby("id")
    np.testing.assert_allclose(shares["share"].sum(), 1)
    assert shares["share"].is_monotonic_decreasing.all()
    labels = getattr(mixed, side)(n_clusters=size).set_index("id")["cluster"].sort_index()
    assert (shares["cluster"].first() == labels).mean() > 0.95


def test_mixed_expectations_predict_new_events_better(mixed):
    new = two_interests(2)[1].tocoo()
    hard, soft = (mixed.expected(new.row, new.col, mixed=each) for each in (False, True))
    assert new.data @ np.log(soft / hard) / new.data.sum() > 0.02
    assert mixed.expected(new.row[0], [new.col[0], "stranger"], mixed=True) == pytest.approx(
        [soft[0], np.nan], nan_ok=True
    )


def test_workers_write_the_same_tables_and_leave_out_members_with_no_events(
    fit, runtime, client, tmp_path, monkeypatch
):
    monkeypatch.setattr(column_memberships, "_COUNTS_PER_TASK", 100)
    here = write_result(fit, tmp_path / "here", runtime, memberships=True)
    with connect(ClusterSettings(scheduler=client.scheduler.address)) as cluster:
        there = write_result(fit, tmp_path / "there", cluster, memberships=True)
    for side in ("rows", "columns"):
        pd.testing.assert_frame_equal(here.memberships(side), there.memberships(side))
        labels = getattr(here, side)().query("cluster >= 0")
        assert set(here.memberships(side)["id"]) == set(labels["id"])
    assert not list((tmp_path / "there").glob(".*"))


def test_predict_writes_the_shares_beside_the_labels(mixed, tmp_path):
    (tmp_path / "new.csv").write_text("user,item\nana,1\nana,60\nbo,stranger\n")
    arguments = [mixed.path, f"{tmp_path}/new.csv", "--memberships", "--out", f"{tmp_path}/p.csv"]
    outcome = CliRunner().invoke(main, ["predict", *arguments])
    assert "memberships.csv" in outcome.output
    assert sorted(pd.read_csv(tmp_path / "p.csv")["id"]) == ["ana", "bo"]
    shares = pd.read_csv(tmp_path / "memberships.csv").groupby("id")["share"].sum()
    assert shares.to_dict() == pytest.approx({"ana": 1})


def test_a_result_without_them_says_how_to_get_them(result):
    with pytest.raises(InputError, match="memberships=True"):
        result.expected("u9", "i9", mixed=True)


def test_predict_says_so_when_the_shares_take_the_place_of_the_labels(mixed, tmp_path):
    log, out = tmp_path / "new.csv", tmp_path / "memberships.csv"
    log.write_text("user,item\nana,1\nana,60\n")
    arguments = [mixed.path, str(log), "--memberships", "--out", str(out)]
    assert "in place of their clusters" in CliRunner().invoke(main, ["predict", *arguments]).output
    assert list(pd.read_csv(out)) == ["id", "cluster", "share"]


@pytest.mark.parametrize(("name", "shares"), [("new.csv", True), ("columns.parquet", False)])
def test_predict_does_not_replace_a_table_of_the_result(mixed, name, shares):
    with pytest.raises(InputError, match="is part of the result"):
        mixed.predict(two_interests(1)[1], f"{mixed.path}/{name}", memberships=shares)
    verify_result(mixed.path)


def test_a_tied_node_with_no_events_on_a_side_is_wholly_in_its_cluster_there(tmp_path):
    links = np.random.default_rng(0).poisson(np.tile(np.eye(3) + 0.02, (40, 40)))
    links[:6], links[:, 6:12] = 0, 0
    tied = dask_dclbm.fit(
        links, tmp_path, n_row_clusters=3, tie_labels=True, memberships=True, report=False
    )
    for side in ("rows", "columns"):
        labels, shares = getattr(tied, side)(), tied.memberships(side)
        assert set(shares["id"]) == set(labels["id"])
        idle = labels.query("degree == 0").merge(shares, on="id")
        assert idle["share"].tolist() == [1] * 6
        assert idle["cluster_x"].equals(idle["cluster_y"])


def test_each_chunk_is_labelled_once(fit, runtime, tmp_path):
    labelled = []

    def labeller(loaded):
        labelled.append(loaded.position)
        return fit.labeller(loaded)

    write_result(fit, tmp_path, runtime, memberships=True, labeller=labeller)
    assert sorted(labelled) == list(range(len(fit.matrix.sources)))
