"""The consensus of several searches, and the stability that they measure."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from scipy.optimize import linear_sum_assignment
from sklearn.metrics import adjusted_rand_score

import dask_dclbm
from dask_dclbm import DCLBM, FitWarning, InputError
from dask_dclbm.chunks import from_scipy
from dask_dclbm.fitting.fit import fit_matrix
from dask_dclbm.fitting.repeats import searching
from dask_dclbm.fitting.tuning import TUNING
from dask_dclbm.options.settings import FitSettings
from dask_dclbm.progress import Step
from dask_dclbm.results import verify_result
from dask_dclbm.runtime import SerialRuntime
from dask_dclbm.simulation import PlantedLog

CLEAR = PlantedLog(1_500, 300, 4, 5, 90_000).draw()


@pytest.fixture(scope="module")
def ring():
    """Users on a circle pick the items near them, so every fit draws its borders elsewhere."""
    random = np.random.default_rng(0)
    rows = random.integers(900, size=18_000)
    columns = np.floor(rows / 3 + random.normal(0, 20, len(rows))).astype(int) % 300
    return sp.csr_matrix((np.ones(len(rows)), (rows, columns)))


@pytest.fixture(scope="module")
def result(ring, tmp_path_factory):
    with_empty_row = sp.vstack([ring, sp.csr_matrix((1, 300))], "csr")
    return dask_dclbm.fit(
        with_empty_row, tmp_path_factory.mktemp("ring"), n_repeats=8, format="csv"
    )


def stays(labels, other):
    shared = np.zeros((labels.max() + 1, other.max() + 1))
    np.add.at(shared, (labels, other), 1)
    partners = dict(zip(*linear_sum_assignment(shared, maximize=True), strict=True))
    return np.array([partners.get(label) for label in labels]) == other


@pytest.mark.parametrize("kind", ["whole", "sampled", "sharded", "classical", "algorithm 1"])
def test_clear_clusters_are_found_and_are_stable(kind, monkeypatch, shard):
    options = {
        "classical": {"n_row_clusters": 4, "n_column_clusters": 5, "degree_corrected": False},
        "algorithm 1": {"n_row_clusters": 4, "n_column_clusters": 5, "search": "none"},
    }.get(kind, {})
    single = DCLBM(**options).fit(CLEAR.matrix)
    if kind == "sampled":
        monkeypatch.setitem(vars(TUNING), "sample_cells", 12_000)
        monkeypatch.setitem(vars(TUNING), "large_sample", 2)
    if kind == "sharded":
        shard()
    model = DCLBM(**options, n_repeats=3).fit(CLEAR.matrix)
    assert model.converged_
    assert model.gain_ > 0.97 * single.gain_
    if kind != "classical":
        assert adjusted_rand_score(model.row_labels_, single.row_labels_) > 0.97
        assert np.nanmean(model.row_stability_) > 0.97
        assert np.nanmean(model.column_stability_) > 0.97
    if kind != "algorithm 1":
        assert model.held_out_score_ == pytest.approx(single.held_out_score_, rel=0.2)
    assert single.row_stability_ is None


def test_clusters_forced_on_noise_are_not_stable():
    noise = sp.csr_matrix(np.random.default_rng(0).poisson(0.3, (300, 200)))
    with pytest.warns(FitWarning):
        model = DCLBM(4, 4, n_repeats=3).fit(noise)
    assert max(model.row_stability_.max(), model.column_stability_.max()) < 0.5


def test_stability_foretells_who_stays_in_fresh_fits(ring, result):
    fresh = [DCLBM(random_state=seed).fit(ring) for seed in range(1, 9)]
    for side, name in (("rows", "row_labels_"), ("columns", "column_labels_")):
        table = getattr(result, side)().query("cluster >= 0")
        labels, stated = table["cluster"].to_numpy(), table["stability"].to_numpy()
        stayed = np.mean([stays(labels, getattr(one, name)) for one in fresh], axis=0)
        low, _, high = np.array_split(np.argsort(stated), 3)
        assert stayed[high].mean() > stayed[low].mean() + 0.1
        assert stated.mean() == pytest.approx(stayed.mean(), abs=0.1)


@pytest.mark.parametrize("size", [None, 4, 1])
@pytest.mark.parametrize("side", ["rows", "columns"])
def test_a_cluster_has_the_mean_stability_of_its_members_at_every_level(result, side, size):
    members, clusters = getattr(result, side)(n_clusters=size), result.clusters(side, size)
    assert members["stability"].isna().equals(members["cluster"] < 0)
    means = members.query("cluster >= 0").groupby("cluster")[["stability", "probability"]].mean()
    np.testing.assert_allclose(clusters[["stability", "mean_probability"]], means, rtol=1e-5)
    for number, others in clusters["trades_with"].items():
        assert set(others) <= set(clusters.index) - {number}
    assert any(clusters["trades_with"]) == (size != 1)


def test_cuts_copies_and_estimators_keep_the_stability(ring, result, tmp_path):
    verify_result(result.path)
    rows = result.rows()
    np.testing.assert_allclose(
        pd.read_csv(f"{result.path}/rows.csv")["stability"], rows["stability"], 1e-6
    )
    pd.testing.assert_series_equal(result.rows(lazy=True)["stability"].compute(), rows["stability"])
    cut = dask_dclbm.cut(dask_dclbm.cut(result, tmp_path / "a", 5, 6), tmp_path / "b", 3, 4)
    pd.testing.assert_frame_equal(cut.rows(), result.rows(n_clusters=3))
    pd.testing.assert_frame_equal(cut.columns(), result.columns(n_clusters=4))
    pd.testing.assert_frame_equal(cut.clusters("rows"), result.clusters("rows", 3))
    assert cut.summary["stability"]["rows"] == pytest.approx(cut.rows()["stability"].mean())
    leaders = cut.top_members("rows").merge(cut.rows(), on="id")
    assert leaders["stability_x"].equals(leaders["stability_y"])
    estimator = DCLBM.from_result(result)
    np.testing.assert_array_equal(estimator.row_stability_, rows["stability"])
    again = estimator.save(tmp_path / "c", sp.vstack([ring, sp.csr_matrix((1, 300))]), report=False)
    pd.testing.assert_frame_equal(again.rows(), rows)


def test_the_stability_of_a_dask_array_is_lazy(ring):
    eager = DCLBM(n_repeats=2).fit(ring)
    lazy = DCLBM(n_repeats=2).fit(da.from_array(ring.toarray(), chunks=(900, 300)))
    np.testing.assert_allclose(lazy.row_stability_.compute(), eager.row_stability_)


@pytest.mark.parametrize("is_sharded", [False, True])
def test_tied_labels_give_a_node_one_stability(tmp_path, shard, is_sharded):
    random = np.random.default_rng(0)
    senders = random.integers(300, size=9_000)
    receivers = random.integers(90, size=9_000) * 3 + senders % 3  # The last 30 only send.
    if is_sharded:
        shard()
    log = pd.DataFrame({"sender": senders, "receiver": receivers})
    result = dask_dclbm.fit(log, tmp_path, tie_labels=True, n_repeats=3, report=False)
    rows, columns = (
        table.set_index("id").sort_index() for table in (result.rows(), result.columns())
    )
    assert adjusted_rand_score(rows.index.astype(int) % 3, rows["cluster"]) == 1
    assert rows["stability"].equals(columns["stability"])
    assert rows["stability"].min() > 0.9


def test_an_interrupted_fit_keeps_its_finished_repeats(ring, tmp_path, monkeypatch):
    def interrupt(event):
        if event == Step("repeats", 2, 3):
            raise KeyboardInterrupt

    def counted(task, sample):
        searched.append(task.number)
        return search(task, sample)

    matrix, settings, runtime = from_scipy(ring), FitSettings(n_repeats=3), SerialRuntime()
    undisturbed, runtime.progress = fit_matrix(matrix, settings, runtime), interrupt
    with pytest.raises(KeyboardInterrupt):
        fit_matrix(matrix, settings, runtime, checkpoint=str(tmp_path))
    searched, search = [], searching._search
    monkeypatch.setattr(searching, "_search", counted)
    resumed = fit_matrix(matrix, settings, SerialRuntime(), checkpoint=str(tmp_path))
    assert searched == [2]
    assert resumed.lower_bounds == undisturbed.lower_bounds


def test_the_baselines_refuse_repeats(ring, tmp_path):
    with pytest.raises(InputError, match=r"n_repeats.* does not go with"):
        dask_dclbm.fit(ring, tmp_path, method="spectral", n_repeats=2)
