import os

import dask.dataframe as dd
import pandas as pd
import pyarrow as pa
import pytest

from dask_dclbm import InputError, ingest
from dask_dclbm.inputs import workspace
from dask_dclbm.inputs.opening import open_events
from dask_dclbm.options.reading import ReadOptions
from dask_dclbm.runtime import connect

EVENTS = pd.DataFrame({"who": ["a", "a", "b"], "what": [7, 7, 8], "plays": [1, 2, 4]})


@pytest.mark.parametrize("kind", [lambda frame: frame, dd.from_pandas, pa.table])
def test_ingest_takes_tables_and_reading_options(tmp_path, kind):
    notes = []
    store = ingest(kind(EVENTS), tmp_path / "s.zarr", weight="plays", progress=notes.append)
    assert (store.shape, store.nnz, store.total_weight) == ((2, 2), 2, 7)
    assert "plays" in repr(notes)


def test_a_scratch_store_serves_again_only_for_the_same_files_and_options(tmp_path):
    def read(**options):
        notes = []
        with connect(progress=notes.append) as runtime:
            pattern, scratch = str(tmp_path / "*.csv"), str(tmp_path / "scratch")
            store = open_events([pattern], ReadOptions(**options), scratch, runtime)
        return store.total_weight, "has read already" in repr(notes)

    (tmp_path / "a.csv").write_text("user,item,count\na,x,2\n")
    (tmp_path / "b.csv").write_text("user,item,count\nb,x,3\n")
    assert [read(), read()] == [(5, False), (5, True)]
    (tmp_path / "b.csv").unlink()
    assert read() == (2, False)
    (tmp_path / "a.csv").write_text("user,item,count\na,x,9\n")
    os.utime(tmp_path / "a.csv", (1, 1))
    assert read() == (9, False)
    assert read(weight="none") == (1, False)


def test_a_checkpoint_outlives_an_interrupt_and_a_later_mistake_but_not_success(tmp_path):
    out = tmp_path / "out"
    for error in (KeyboardInterrupt, InputError):
        with pytest.raises(error), workspace.resumable(str(out)):
            raise error
        assert (out / ".checkpoint").exists()
    with workspace.resumable(str(out)), pytest.raises(InputError, match="Another run"):
        workspace.resumable(str(out)).__enter__()
    assert not (out / ".checkpoint").exists()
