import gzip
import io
import os
import sys
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import dask.dataframe as dd
import pandas as pd
import pyarrow as pa
import pytest

from dask_dclbm import files
from dask_dclbm.errors import InputError
from dask_dclbm.readers.sources.kinds import stamp_sources

LOG = b"user,item\nana,tea\n"
CELLS = {("ana", "tea"): 1}


def test_a_file_named_twice_by_a_folder_and_a_glob_is_read_once(read, tmp_path):
    (tmp_path / "deep").mkdir()
    (tmp_path / "deep" / "it's [1].csv").write_bytes(LOG)
    for name in ("_SUCCESS", ".hidden.csv", "README.md", "next.csv.tmp"):
        (tmp_path / name).write_text("user,item\nno,no\n")
    outcome = read([tmp_path, f"{tmp_path}/**/*.csv", tmp_path / "deep" / "it's [1].csv"])
    assert outcome.cells == CELLS
    assert "_SUCCESS" in outcome.said


def test_a_link_in_a_folder_is_followed_to_its_file(read, tmp_path):
    (tmp_path / "logs").mkdir()
    (tmp_path / "real.csv").write_bytes(LOG + b"bo,jam\n" * 50)
    (tmp_path / "logs" / "link.csv").symlink_to(tmp_path / "real.csv")
    assert read(tmp_path / "logs").cells.total() == 51


@pytest.mark.parametrize("name", ["missing.csv", "*.csv", ""])
def test_a_source_with_no_file_is_refused(read, tmp_path, name):
    with pytest.raises(InputError, match=tmp_path.name):
        read(tmp_path / name)


def test_standard_input_is_spooled_and_the_copy_removed(read, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(gzip.compress(LOG))))
    assert read("-", scratch=str(tmp_path)).cells == CELLS
    assert not list(tmp_path.iterdir())


def test_a_pipe_is_read(read, tmp_path):
    os.mkfifo(tmp_path / "pipe")
    threading.Thread(target=(tmp_path / "pipe").write_bytes, args=[LOG], daemon=True).start()
    assert stamp_sources([tmp_path / "pipe"]) is None
    assert read(tmp_path / "pipe").cells == CELLS


def test_stamps_change_when_a_file_does(tmp_path):
    (tmp_path / "a.csv").write_bytes(LOG)
    before = stamp_sources([tmp_path])
    assert before == stamp_sources([tmp_path])
    (tmp_path / "a.csv").write_bytes(LOG * 2)
    assert before != stamp_sources([tmp_path])


def test_logs_on_object_storage_are_read_once(read, s3_bucket, tiny_spans):
    files.write_atomically(f"{s3_bucket}/logs/a.csv", LOG + b'"b\no",jam\n' * 15)
    files.write_atomically(f"{s3_bucket}/logs/b.csv.gz", gzip.compress(b"item,user\nrye,cy\n"))
    first = read(f"{s3_bucket}/logs")
    assert first.cells == {**CELLS, ("b\no", "jam"): 15, ("cy", "rye"): 1}
    assert not read(f"{s3_bucket}/logs/*", seen=first.seen).plan.pieces


def test_a_url_is_read_and_its_secrets_are_kept_out_of_notes_and_records(read, tmp_path):
    (tmp_path / "a.csv").write_bytes(LOG)
    server = HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path))
    threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
    try:
        outcome = read(f"http://127.0.0.1:{server.server_port}/a.csv?token=hush")
    finally:
        server.shutdown()
        server.server_close()
    assert outcome.cells == CELLS
    assert "hush" not in outcome.said + str(outcome.seen)


FRAME = pd.DataFrame({"user": [7, "7", None, 7], "item": list("aaab"), "count": [1, 2, 4, 8]})


@pytest.mark.parametrize(
    "table",
    [
        FRAME,
        FRAME.iloc[[3, 0, 1]],
        FRAME.set_index("user"),
        dd.from_pandas(FRAME.dropna().astype({"user": int}), npartitions=2),
        pa.table({"user": [7, 7], "item": ["a", "b"], "count": [3, 8]}),
    ],
)
def test_a_table_in_python_is_read_like_a_file(read, table):
    first = read(table)
    assert first.cells == {("7", "a"): 3, ("7", "b"): 8}
    assert not read(table, seen=first.seen).cells


def test_equal_partitions_of_a_dask_table_all_count(read):
    frame = pd.DataFrame({"user": [1] * 4, "item": [2] * 4})
    assert read(dd.from_pandas(frame, npartitions=4)).cells == {("1", "2"): 4}


def test_what_is_not_a_table_is_refused(read):
    with pytest.raises(InputError, match="Cannot read a dict"):
        read({"user": [1]})
