import os

import numpy as np
import pandas as pd
import pytest

from dask_dclbm.readers.options import ReadOptions
from dask_dclbm.runtime import SerialRuntime
from dask_dclbm.store import TimeView, append


@pytest.fixture(scope="session")
def ingest():
    """Append to a store with chunks of about `chunk_size` entries."""

    def run(sources, path, chunk_size=None, runtime=None, live=False, rebuild=False, **options):
        runtime = runtime or SerialRuntime()
        if chunk_size:
            runtime.task_memory = 64 * chunk_size
        sources = [os.fspath(sources) if isinstance(sources, os.PathLike) else sources]
        return append(sources, path, ReadOptions(**options), runtime, live=live, rebuild=rebuild)

    return run


@pytest.fixture(scope="session")
def cells_of():
    """Read a store into {(row id, column id): weight}."""

    def read(store, view=None):
        matrix = store.matrix(view or TimeView())
        columns, cells = matrix.column_ids().to_pylist(), {}
        for source in matrix.sources:
            rows, block = source.row_ids().to_pylist(), source.load().to_scipy().tocoo()
            assert block.nnz <= source.nnz
            for row, column, weight in zip(block.row, block.col, block.data, strict=True):
                assert (rows[row], columns[column]) not in cells
                cells[rows[row], columns[column]] = float(weight)
        return cells

    return read


@pytest.fixture(scope="session")
def sums_of():
    """Sum tables of events into {(row id, column id): weight}, with pandas."""

    def add(*tables):
        events = pd.concat(tables).astype({"user": str, "item": str})
        sums = events.groupby(["user", "item"])["count"].sum()
        return sums[sums > 0].to_dict()

    return add


@pytest.fixture(scope="session")
def random_log():
    """Draw a table of events with text ids."""

    def draw(n_events, seed=0, n_users=200, n_items=40):
        rng = np.random.default_rng(seed)
        return pd.DataFrame(
            {
                "user": [f"u{user}" for user in rng.integers(n_users, size=n_events)],
                "item": [f"i{item}" for item in rng.integers(n_items, size=n_events)],
                "count": rng.integers(1, 5, n_events),
            }
        )

    return draw


@pytest.fixture
def logs(tmp_path):
    folder = tmp_path / "logs"
    folder.mkdir()
    return folder


@pytest.fixture
def path(tmp_path):
    return tmp_path / "events.zarr"


@pytest.fixture(autouse=True)
def no_waiting_for_the_disk(monkeypatch):
    """Nothing here cuts the power, and thousands of syncs take minutes on a busy disk."""
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)
