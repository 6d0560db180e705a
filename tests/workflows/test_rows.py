import tempfile
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

from dask_dclbm.chunks import from_scipy
from dask_dclbm.model.assignment import Labelling
from dask_dclbm.runtime import SerialRuntime
from dask_dclbm.workflows.continuity import rows
from dask_dclbm.workflows.continuity.member_moves import read_moves

NUMBERS = (5, 0, 9)
IDS = st.sampled_from(["7", "07", "ana", "李", *"abcdefghijklmnop"])
LABELS = st.dictionaries(IDS, st.integers(-1, 2), min_size=1)


def join(before, after, part_size, chunk_size, folder):
    """Join two labellings, the old in parts and the new in chunks of about these sizes."""
    old = pa.table({"id": list(before), "cluster": [(*NUMBERS, -1)[k] for k in before.values()]})
    parts = [f"{folder}/{start}.parquet" for start in range(0, len(old), part_size)]
    for number, part in enumerate(parts):
        pq.write_table(old.slice(number * part_size, part_size), part)
    model = SimpleNamespace(shape=(3, 1))
    previous = SimpleNamespace(
        row_parts=lambda: parts,
        numbering=SimpleNamespace(rows=NUMBERS),
        model=model,
        summary={"n_rows": len(old)},
    )
    matrix = from_scipy(sp.csr_matrix((len(after), 1)), pa.array(list(after)), None, chunk_size)

    def labeller(loaded):
        ids = loaded.source.row_ids().to_pylist()
        return Labelling(np.array([after[name] for name in ids]), *np.ones((2, len(ids))))

    fit = SimpleNamespace(labeller=labeller, model=model, matrix=matrix)
    return rows.join_rows(fit, previous, folder, SerialRuntime())


@given(LABELS, LABELS, st.integers(1, 9), st.integers(1, 9), st.sampled_from([3, 1000]))
def test_any_chunkings_give_the_join_of_whole_tables(before, after, part_size, chunk_size, bucket):
    with tempfile.TemporaryDirectory() as folder, pytest.MonkeyPatch.context() as patched:
        patched.setattr(rows, "BUCKET_ROWS", bucket)
        joined = join(before, after, part_size, chunk_size, folder)
        moves = [
            tuple(move.values()) for url in joined.moves for move in read_moves(url).to_pylist()
        ]
    ends = [(name, before.get(name, -1), after.get(name, -1)) for name in before | after]
    expected, flows = [move for move in ends if max(move[1:]) >= 0], np.zeros((4, 4), int)
    for _, was, now in expected:
        flows[was, now] += 1
    assert sorted(moves) == sorted(expected)
    np.testing.assert_array_equal(joined.flows, flows)


def test_rows_that_stay_in_their_chunks_are_not_shuffled(tmp_path):
    labels = {f"user {number}": number % 3 for number in range(40)}
    joined = join(labels, labels, 10, 10, str(tmp_path))
    assert [Path(url).stem for url in joined.moves] == [f"chunk-{at}" for at in range(4)]
    assert np.trace(joined.flows) == 40
