"""Members keep their clusters until the evidence is enough, and the tables say what it was."""

import warnings
from collections import Counter
from datetime import UTC, datetime, timedelta
from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy.special import logit

import dask_dclbm
from dask_dclbm import DCLBM, FitWarning, InputError
from dask_dclbm.chunks import from_scipy
from dask_dclbm.continuity.new_events import PreviousBlocks
from dask_dclbm.fitting.tuning import TUNING
from dask_dclbm.model import posteriors
from dask_dclbm.runtime import ClusterSettings, connect
from dask_dclbm.simulation import PlantedLog, draw_block_model

FIRST_DAY, WINDOW = datetime(2025, 1, 1, 12, tzinfo=UTC), 9
# The day on which some users change their taste, and that on which a new group arrives.
CHANGE, ARRIVAL = WINDOW, WINDOW + 3
N_USERS, N_CHANGED = 3_000, 30
JOB = """
[input]
paths = ["log.csv"]
[store]
path = "store"
[model]
row_clusters = 3
column_clusters = 3
stickiness = 2
[output]
path = "out"
report = false
"""


def day_of_events(day):
    """Four groups of users, each with half of its events in its own 50 items."""
    random = np.random.default_rng(day)
    users = random.integers(N_USERS + 150 * (day >= ARRIVAL), size=36_000)
    taste = np.where(users >= N_USERS, 4, (users + (users < N_CHANGED) * (day >= CHANGE)) % 4)
    items = taste * 50 + random.integers(50, size=len(users))
    strays = (random.random(len(users)) < 0.5) & (taste < 4)
    items[strays] = random.integers(200, size=strays.sum())
    return pd.DataFrame({"user": users, "item": items, "time": FIRST_DAY + timedelta(day)})


def changes_of(result, side):
    return pd.read_parquet(f"{result.path}/{side[:-1]}_changes.parquet").set_index("id")


def labels_of(result, side):
    return getattr(result, side)().set_index("id")["cluster"]


def noisy_log(seed):
    """Thin members, of whom many are in doubt, with a tenth of their events drawn by `seed`."""
    cells = PlantedLog(1_500, 1_200, 3, 3, 14_000, noise=0.5).draw().matrix.tocoo()
    kept = np.random.default_rng(seed).random(cells.nnz) < 0.9
    return pd.DataFrame({"user": cells.row, "item": cells.col, "count": cells.data})[kept]


@pytest.mark.parametrize("sample_cells", [TUNING.sample_cells, 20_000])
def test_users_who_change_their_taste_move_and_a_new_group_is_reported(
    tmp_path, monkeypatch, sample_cells
):
    monkeypatch.setitem(vars(TUNING), "sample_cells", sample_cells)
    log = pd.concat(map(day_of_events, range(CHANGE + 2 * WINDOW // 3)))
    store, results = dask_dclbm.ingest(log, tmp_path / "store", time="time"), [None]
    for day in range(WINDOW - 1, CHANGE + 2 * WINDOW // 3):
        view = {"window": timedelta(WINDOW), "as_of": FIRST_DAY + timedelta(day)}
        options = {"warm_start": results[-1], "stickiness": 3, "report": False}
        results.append(dask_dclbm.fit(store, tmp_path / str(day), **view, **options))
    first, last = (labels_of(results[at], "rows").rename(index=int).sort_index() for at in (1, -1))
    new_homes = first[N_CHANGED + 2 :].groupby(lambda user: user % 4).median()
    assert np.mean(last[:N_CHANGED].to_numpy() == new_homes[(np.arange(N_CHANGED) + 1) % 4]) >= 0.9
    assert np.mean(last[N_CHANGED:N_USERS] == first[N_CHANGED:N_USERS]) > 0.99
    born = [result.summary["changes"]["rows"]["born"] for result in results[2:]]
    assert [number for numbers in born for number in numbers] == [4]
    assert born.index([4]) - (ARRIVAL - CHANGE) in (0, 1)


@pytest.mark.parametrize("is_sharded", [False, True])
def test_only_members_with_enough_evidence_move(tmp_path, monkeypatch, is_sharded):
    if is_sharded:
        monkeypatch.setattr(posteriors, "MANY_MEMBERS", 0)
        monkeypatch.setattr(posteriors, "MANY_VALUES", 0)
    fit = partial(dask_dclbm.fit, n_row_clusters=3, n_column_clusters=3, report=False)
    before = fit(noisy_log(0), tmp_path / "before")
    free = fit(noisy_log(1), tmp_path / "free", warm_start=before)
    sticky = fit(noisy_log(1), tmp_path / "sticky", warm_start=before, stickiness=1)
    assert sticky.summary["gain"] == free.summary["gain"]
    for side in ("rows", "columns"):
        wavering, moved = (changes_of(r, side).query("change == 'moved'") for r in (free, sticky))
        assert 0 < len(moved) < 0.7 * len(wavering)
        pd.testing.assert_frame_equal(moved, wavering.query("evidence >= 1"))
        assert changes_of(sticky, side).query("change != 'moved'")["evidence"].isna().all()
        held = wavering.query("evidence < 1")
        assert labels_of(sticky, side)[held.index].equals(held["previous_cluster"])
        assert (getattr(sticky, side)().set_index("id")["probability"][held.index] <= 0.5).all()
        assert sticky.summary["changes"][side]["moved"] == len(moved)
        sizes = labels_of(sticky, side).value_counts()[list(getattr(sticky.numbering, side))]
        assert sticky.summary[f"{side[:-1]}_cluster_sizes"] == sizes.tolist()
    assert np.array_equal(DCLBM.from_result(sticky).column_labels_, sticky.columns()["cluster"])
    again = fit(noisy_log(1), tmp_path / "again", warm_start=sticky, stickiness=1)
    assert again.summary["changes"]["columns"]["moved_share"] < 0.005


def test_the_evidence_is_the_log_odds_of_the_new_cluster_against_the_old(tmp_path):
    fit = partial(dask_dclbm.fit, n_row_clusters=2, n_column_clusters=2, report=False)
    result = fit(
        noisy_log(1), tmp_path / "after", warm_start=fit(noisy_log(0), tmp_path / "before")
    )
    for side in ("rows", "columns"):
        moved = changes_of(result, side).query("change == 'moved' and evidence < 5")
        probability = getattr(result, side)().set_index("id")["probability"][moved.index]
        assert len(moved) > 10
        np.testing.assert_allclose(moved["evidence"], logit(probability), atol=1e-3)


def test_hundreds_of_clusters_are_held_too(tmp_path):
    def log(seed):
        random = np.random.default_rng(0)
        users = random.integers(6_000, size=90_000)
        niches = np.where(random.random(len(users)) < 0.5, users, users[::-1]) % 130
        items = niches * 10 + random.integers(10, size=len(users))
        return pd.DataFrame({"user": users, "item": items}).sample(frac=0.9, random_state=seed)

    fit = partial(dask_dclbm.fit, max_clusters="auto", report=False)
    before = fit(log(0), tmp_path / "before")
    free, sticky = (fit(log(1), tmp_path / str(s), warm_start=before, stickiness=s) for s in (0, 5))
    assert min(sticky.model.shape) > 100
    assert changes_of(sticky, "rows")["evidence"].min() >= 5
    assert sticky.summary["changes"]["rows"]["moved"] < free.summary["changes"]["rows"]["moved"]


@pytest.mark.parametrize("stickiness", [0, 2])
def test_a_tied_result_remembers_the_nodes_that_only_send(tmp_path, stickiness):
    links = draw_block_model(300, 300, 0.01 + 0.04 * np.eye(3), tied=True).matrix.tocoo()
    log = pd.DataFrame({"user": links.row, "item": links.col}).query("item >= 40")
    fit = partial(
        dask_dclbm.fit, n_row_clusters=3, tie_labels=True, stickiness=stickiness, report=False
    )
    first = fit(log, tmp_path / "first")
    same = fit(log, tmp_path / "same", warm_start=first).summary["changes"]["columns"]
    assert (same["new"], same["gone"], same["continuing"]) == (
        0,
        0,
        (first.columns()["cluster"] >= 0).sum(),
    )
    assert np.array_equal(DCLBM.from_result(first).column_labels_, first.columns()["cluster"])
    later = fit(log.sample(frac=0.7, random_state=0), tmp_path / "later", warm_start=first)
    assert labels_of(later, "rows").sort_index().equals(labels_of(later, "columns").sort_index())


def test_a_warm_run_on_like_events_reads_them_three_times(tmp_path, monkeypatch):
    def counted(runtime, stage, step, combine, matrix, *more, **options):
        reads[stage] += len(matrix.sources)
        return fold(runtime, stage, step, combine, matrix, *more, **options)

    monkeypatch.setitem(vars(TUNING), "sample_cells", 20_000)
    monkeypatch.setattr("dask_dclbm.chunks.HEAD_NNZ", 5_000)
    monkeypatch.setattr("dask_dclbm.fitting.smoothing.HEAD_NNZ", 5_000)
    monkeypatch.setattr(from_scipy, "__defaults__", (None, None, 10_000))
    cells = PlantedLog(4_000, 300, 6, 6, 150_000, pattern="overlapping").draw().matrix
    fit = partial(dask_dclbm.fit, max_clusters=3, report=False)
    before, more = fit(cells, tmp_path / "before"), cells.copy()
    more.data[::100] += 1
    with connect(ClusterSettings()) as runtime:
        reads, fold = Counter(), type(runtime).fold
        monkeypatch.setattr(type(runtime), "fold", counted)
    after = fit(more, tmp_path / "after", warm_start=before)
    assert [stage for stage in reads if reads[stage] > 2] == ["count", "iterate", "labels"]
    assert reads["iterate"] == reads["count"]
    assert after.summary["unchecked_share"] == pytest.approx(cells.nnz / 100 / more.sum(), rel=0.01)
    more.data[::5] += 1
    assert fit(more, tmp_path / "checked", warm_start=after).summary["unchecked_share"] == 0
    assert reads["sample"]


@pytest.mark.parametrize("value", [-1, float("nan"), "much", True])
def test_a_stickiness_that_is_no_amount_is_refused(tmp_path, value):
    with pytest.raises(InputError, match="`stickiness` must be a number from 0"):
        dask_dclbm.fit(noisy_log(0), tmp_path, stickiness=value)


def test_a_fit_with_no_warm_start_warns_once_and_records_no_stickiness(tmp_path):
    fit = partial(dask_dclbm.fit, n_row_clusters=3, n_column_clusters=3, stickiness=2, report=False)
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always", FitWarning)
        cold = fit(noisy_log(0), tmp_path / "cold")
        warm = fit(noisy_log(0), tmp_path / "warm", warm_start=cold)
    texts = [str(each.message) for each in heard if "stickiness" in str(each.message)]
    assert texts == ["`stickiness` has no effect without `warm_start`."]
    assert (cold.summary["stickiness"], warm.summary["stickiness"]) == (0, 2)


def test_a_warm_start_with_no_column_in_common_is_a_cold_fit(tmp_path):
    fit = partial(dask_dclbm.fit, n_row_clusters=3, n_column_clusters=3, report=False)
    first, log = fit(noisy_log(0), tmp_path / "first"), noisy_log(1)
    log[log.columns[1]] = "new " + log[log.columns[1]].astype(str)
    with pytest.warns(FitWarning, match="none of these column ids"):
        summary = fit(log, tmp_path / "second", warm_start=first, stickiness=2).summary
    assert summary["stickiness"] == 0
    assert summary["held_out"] == fit(log, tmp_path / "cold").summary["held_out"]


def test_a_dry_run_refuses_and_warns_as_the_fit_would(tmp_path):
    first = dask_dclbm.fit(noisy_log(0), tmp_path, report=False)
    with pytest.raises(InputError, match="differ in degree correction"):
        dask_dclbm.fit(noisy_log(1), dry_run=True, warm_start=first, degree_corrected=False)
    with pytest.warns(FitWarning, match="has no effect"):
        dask_dclbm.fit(noisy_log(1), dry_run=True, stickiness=2)


def test_the_cold_runs_of_a_job_record_no_stickiness_and_do_not_warn(tmp_path, monkeypatch):
    noisy_log(0).to_csv(tmp_path / "log.csv", index=False)
    (tmp_path / "job.toml").write_text(JOB)
    # A cold run has a held-out score, so it has no use for the previous result's blocks.
    monkeypatch.setattr(PreviousBlocks, "__call__", None)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*stickiness")
        for cold in (False, True):
            dask_dclbm.run_job(tmp_path / "job.toml", cold=cold)
            summary = dask_dclbm.load_result(tmp_path / "out").summary
            assert (summary["stickiness"], "changes" in summary) == (0, cold)
