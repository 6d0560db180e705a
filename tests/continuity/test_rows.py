import tempfile
from types import SimpleNamespace

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

from dask_dclbm.chunks import from_scipy
from dask_dclbm.continuity import rows
from dask_dclbm.runtime import SerialRuntime
from dask_dclbm.store.format.blocklist import Blocklist

NUMBERS = (5, 0, 9)
IDS = st.sampled_from(["7", "07", "ana", "李", *"abcdefghijklmnop"])


def join(before, ids, part_size, chunk_size, folder):
    """Join old labels in parts with ids in chunks. Returns each id's old label, and those gone."""
    old = pa.table({"id": list(before), "cluster": [(*NUMBERS, -1)[k] for k in before.values()]})
    old = old.append_column("degree", pa.array(np.arange(len(old)) % 2))
    parts = [f"{folder}/{start}.parquet" for start in range(0, len(old), part_size)]
    for number, part in enumerate(parts):
        pq.write_table(old.slice(number * part_size, part_size), part)
    previous = SimpleNamespace(
        row_parts=lambda: parts,
        numbering=SimpleNamespace(rows=NUMBERS),
        summary={"n_rows": len(old)},
    )
    matrix = from_scipy(sp.csr_matrix((len(ids), 1)), pa.array(ids), None, chunk_size)
    earlier = rows.join_rows(matrix, previous, folder, SerialRuntime(), Blocklist())
    labels = SerialRuntime().map_chunks("", lambda loaded, _: earlier.before(loaded), matrix)
    gone = [line for part in earlier.gone for line in pa.table(part.table()).to_pylist()]
    assert earlier.n_gone.tolist() == [sum(line["before"] == k for line in gone) for k in range(3)]
    return np.concatenate(labels).tolist(), sorted(tuple(line.values()) for line in gone)


@given(
    st.dictionaries(IDS, st.integers(-1, 2), min_size=1),
    st.lists(IDS, min_size=1, unique=True),
    st.integers(1, 9),
    st.integers(1, 9),
    st.sampled_from([3, 1000]),
)
def test_any_chunkings_give_the_join_of_whole_tables(before, ids, part_size, chunk_size, bucket):
    with tempfile.TemporaryDirectory() as folder, pytest.MonkeyPatch.context() as patched:
        patched.setattr(rows, "BUCKET_ROWS", bucket)
        labels, gone = join(before, ids, part_size, chunk_size, folder)
    assert labels == [before.get(name, -1) for name in ids]
    assert gone == sorted((name, k) for name, k in before.items() if name not in ids and k >= 0)


def test_rows_that_stay_in_their_chunks_are_not_shuffled(tmp_path, monkeypatch):
    monkeypatch.setattr(rows, "_join_bucket", None)
    labels = {f"user {number}": number % 3 for number in range(40)}
    assert join(labels, list(labels), 10, 10, str(tmp_path)) == (list(labels.values()), [])
