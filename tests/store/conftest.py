import os
import shutil
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import zarr
from numcodecs import blosc

from dask_dclbm.options.reading import ReadOptions
from dask_dclbm.runtime import SerialRuntime
from dask_dclbm.store import TimeView, append
from dask_dclbm.store.removal.erasing import forget_ids


@pytest.fixture(scope="session")
def ingest():
    """Append to a store with chunks of about `chunk_size` entries."""

    def run(sources, path, chunk_size=None, runtime=None, **options):
        runtime = runtime or SerialRuntime()
        if chunk_size:
            runtime.task_memory = 64 * chunk_size
        if not isinstance(sources, list):
            sources = [os.fspath(sources) if isinstance(sources, os.PathLike) else sources]
        own = {key: options.pop(key) for key in ("live", "rebuild", "retention") if key in options}
        return append(sources, path, ReadOptions(**options), runtime, **own)

    return run


@pytest.fixture(scope="session")
def forget_rows():
    """Take some row ids out of a store."""

    def run(path, *rows):
        ids = pa.array(rows, pa.large_string())
        return forget_ids(path, ids, ids[:0], SerialRuntime())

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


@pytest.fixture(scope="session")
def everything_in():
    """Return the paths and the bytes of all files in a folder, with their content decoded too."""

    def decoded(file):
        if file.suffix == ".parquet":
            return pd.read_parquet(file).to_csv().encode()
        if file.suffix == ".npz":
            with np.load(file) as arrays:
                return b"".join(array.tobytes() for array in arrays.values())
        if file.name == "c.0":
            return blosc.decompress(file.read_bytes())
        if file.name == "zarr.json" and (file.parent / "c").exists():
            return zarr.open_array(file.parent, mode="r")[...].tobytes()
        return b""

    def read(folder):
        found = [file for file in folder.rglob("*") if file.is_file()]
        names = [bytes(file.relative_to(folder)) for file in found]
        return b"\n".join([*names, *map(Path.read_bytes, found), *map(decoded, found)])

    return read


@contextmanager
def _before_each(action, *steps):
    """Call `action` before each call of some (owner, name) functions, except from itself."""
    active = []

    def wrapped(function):
        def call(*arguments, **keywords):
            if not active:
                active.append(True)
                try:
                    action()
                finally:
                    active.clear()
            return function(*arguments, **keywords)

        return call

    with pytest.MonkeyPatch.context() as patch:
        for owner, name in steps:
            patch.setattr(owner, name, wrapped(getattr(owner, name)))
        yield


@pytest.fixture(scope="session")
def before_each():
    return _before_each


@pytest.fixture
def moments_of(path, tmp_path):
    """Return copies of the store's folder as a kill at each step of `action` would leave it."""

    def run(action):
        moments = []

        def capture():
            if path.exists():
                moments.append(shutil.copytree(path, tmp_path / f"moment{len(moments)}"))

        changes = [(Path, "write_bytes"), (Path, "replace"), (os, "unlink"), (os, "rmdir")]
        with _before_each(capture, *changes):
            action()
        return moments

    return run


@pytest.fixture(autouse=True)
def no_waiting_for_the_disk(monkeypatch):
    """Nothing here cuts the power, and thousands of syncs take minutes on a busy disk."""
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)
