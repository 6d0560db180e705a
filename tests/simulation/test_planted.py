import datetime
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

from dask_dclbm import InputError, open_store
from dask_dclbm.runtime import ClusterSettings, SerialRuntime, connect
from dask_dclbm.simulation import PlantedLog, planted, write_labels, write_log
from dask_dclbm.simulation.alias import alias_tables, draw_from

SMALL = PlantedLog(500, 80, 3, 4, n_events=6_000)


@pytest.fixture
def small_parts(monkeypatch):
    monkeypatch.setattr(planted, "BLOCK_ROWS", 200)
    monkeypatch.setattr(planted, "PART_EVENTS", 1_000)


def block_shares(draw):
    rows, columns = (np.eye(x.max() + 1)[x] for x in (draw.row_labels, draw.column_labels))
    blocks = rows.T @ (draw.matrix @ columns)
    return blocks / blocks.sum(1, keepdims=True)


def summed(table, log):
    cells = (np.ones(len(table), int), (table.user, table.item))
    return sp.csr_matrix(cells, shape=(log.n_rows, log.n_columns))


@given(st.lists(st.floats(1e-3, 1e3), min_size=1, max_size=12))
def test_alias_tables_give_each_outcome_its_weight(weights):
    count = len(weights)
    tables = alias_tables(
        np.array([1.0, *weights]), np.arange(-1, count), np.array([0, 1, count + 1])
    )
    grid = (np.arange(20_000) + 0.5) / 20_000
    drawn = draw_from(tables, np.ones(len(grid), np.int32), grid)
    shares = np.bincount(drawn, minlength=count) / len(grid)
    np.testing.assert_allclose(shares, np.divide(weights, sum(weights)), atol=1e-3)


@pytest.mark.parametrize("noise", [0, 0.4])
def test_the_diagonal_pattern_sends_all_but_the_noise_to_a_favourite(noise):
    draw = PlantedLog(2_000, 300, 4, 4, 200_000, noise=noise).draw()
    np.testing.assert_allclose(block_shares(draw), (1 - noise) * np.eye(4) + noise / 4, atol=0.01)
    assert draw.matrix.sum() == pytest.approx(200_000, rel=0.01)


def test_two_row_clusters_share_each_spare_column_cluster():
    shares = block_shares(PlantedLog(2_000, 300, 3, 5, 50_000, noise=0).draw())
    assert (shares > 0).sum(0).tolist() == [1, 1, 1, 2, 2]


def test_degrees_have_heavy_tails():
    matrix = PlantedLog(20_000, 5_000, n_events=1_000_000, pattern="overlapping").draw().matrix
    for axis, index in (1, 2.0), (0, 1.5):
        top = np.sort(np.ravel(matrix.sum(axis)))[-400:]
        assert 1 / np.log(top / top[0]).mean() == pytest.approx(index, rel=0.2)


def test_clusters_have_the_shares_asked_for():
    log = PlantedLog(100_000, 10, 2, 2, row_shares=(998, 2), column_shares=(1, 1e-9))
    assert log.row_labels().mean() == pytest.approx(0.002, rel=0.25)
    assert set(log.column_labels()) == {0, 1}


def test_with_no_pattern_cells_follow_from_the_degrees():
    draw = PlantedLog(40, 30, n_events=400_000, pattern="none").draw()
    cells = draw.matrix.toarray()
    expected = np.outer(cells.sum(1), cells.sum(0)) / cells.sum()
    assert ((cells - expected) ** 2 / expected).sum() / (39 * 29) == pytest.approx(1, abs=0.15)
    assert not draw.row_labels.any()


@pytest.mark.usefixtures("small_parts")
@pytest.mark.parametrize(("name", "read"), [("a.parquet", pd.read_parquet), ("a.csv", pd.read_csv)])
def test_files_hold_the_draw_that_memory_holds(tmp_path, name, read):
    n_events = write_log(SMALL, tmp_path / "new" / name)
    write_labels(SMALL, tmp_path, csv=name.endswith("csv"))
    draw, table = SMALL.draw(), read(tmp_path / "new" / name)
    assert len(table) == n_events
    assert (summed(table, SMALL) != draw.matrix).nnz == 0
    for side, labels in ("row", draw.row_labels), ("column", draw.column_labels):
        written = read(tmp_path / f"{side}_labels{name[1:]}")
        assert written.to_numpy().tolist() == [list(pair) for pair in enumerate(labels)]


def test_a_cluster_writes_the_same_log(tmp_path, client):
    with connect(ClusterSettings(client.scheduler.address)) as runtime:
        write_log(SMALL, tmp_path / "log.parquet", runtime)
    assert (
        summed(pd.read_parquet(tmp_path / "log.parquet"), SMALL) != SMALL.draw().matrix
    ).nnz == 0


def test_a_store_holds_the_draw(tmp_path):
    write_log(SMALL, tmp_path / "log.zarr")
    store, matrix = open_store(tmp_path / "log.zarr"), SMALL.draw().matrix
    assert (store.nnz, store.total_weight) == (matrix.nnz, matrix.sum())
    assert [path.name for path in tmp_path.iterdir()] == ["log.zarr"]


def test_each_day_has_its_own_events_and_the_same_clusters(tmp_path):
    first, second = (replace(SMALL, day=datetime.date(2024, 5, day)) for day in (1, 2))
    write_log(second, tmp_path / "day.csv")
    times = pd.to_datetime(pd.read_csv(tmp_path / "day.csv").time)
    assert set(times.dt.date) == {second.day}
    assert np.array_equal(first.row_labels(), second.row_labels())
    assert (first.draw().matrix != second.draw().matrix).nnz > 1_000


@pytest.mark.usefixtures("small_parts")
def test_an_existing_log_is_kept_unless_its_replacement_is_whole(tmp_path):
    class FullDisk(SerialRuntime):
        def map(self, stage, function, items, shared=None):
            function(items[0], shared)
            raise OSError("No space left on device")

    path = tmp_path / "log.parquet"
    n_events = write_log(SMALL, path)
    with pytest.raises(InputError, match="--overwrite"):
        write_log(SMALL, path)
    with pytest.raises(OSError, match="No space"):
        write_log(SMALL, path, FullDisk(), overwrite=True)
    assert list(tmp_path.iterdir()) == [path]
    assert len(pd.read_parquet(path)) == n_events
    fewer = write_log(replace(SMALL, n_events=100), path, overwrite=True)
    assert len(pd.read_parquet(path)) == fewer < n_events


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"n_rows": 2}, "number of rows"),
        ({"n_column_clusters": 0}, "column clusters"),
        ({"noise": float("nan")}, "noise"),
        ({"pattern": "stripes"}, "pattern"),
        ({"row_shares": (1, 2)}, "3 positive numbers"),
        ({"seed": -1}, "seed"),
    ],
)
def test_impossible_recipes_are_refused(change, cause):
    with pytest.raises(InputError, match=cause):
        replace(SMALL, **change)
