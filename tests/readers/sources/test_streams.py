import gzip
import io
import os
import sys
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

from dask_dclbm.readers.sources.kinds import stamp_sources

LOG = b"user,item\nana,tea\n"


CELLS = {("ana", "tea"): 1}


def test_standard_input_is_spooled_and_the_copy_removed(read, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(gzip.compress(LOG))))
    assert read("-", scratch=str(tmp_path)).cells == CELLS
    assert not list(tmp_path.iterdir())


def test_a_pipe_is_read(read, tmp_path):
    os.mkfifo(tmp_path / "pipe")
    threading.Thread(target=(tmp_path / "pipe").write_bytes, args=[LOG], daemon=True).start()
    assert stamp_sources([tmp_path / "pipe"]) is None
    assert read(tmp_path / "pipe").cells == CELLS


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
