"""Logs on object storage and on the web: what they cost, and what failures do to them."""

import bz2
import gzip
import io
import lzma
import random
import sys
import threading
import time
import zipfile
from functools import cache
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import aiohttp
import fsspec
import pandas as pd
import pyarrow as pa
import pytest
import s3fs

from dask_dclbm import files
from dask_dclbm.errors import InputError, TransientError
from dask_dclbm.options.reading import ReadOptions
from dask_dclbm.readers.plan import plan_reading

LOG = b"user,item\nana,tea\n"
CELLS = {("ana", "tea"): 1}


@cache
def noise(n_lines):
    """A log of 1 KB a line, which compresses to just over half."""
    draw = random.Random(0).randbytes
    lines = (f"u{line},i{line % 7},{draw(500).hex()}\n" for line in range(n_lines))
    return ("user,item,note\n" + "".join(lines)).encode()


def saved(write):
    def pack(text):
        file = io.BytesIO()
        write(pd.read_csv(io.BytesIO(text)), file)
        return file.getvalue()

    return pack


def zipped(text):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("log.csv", text)
    return file.getvalue()


PACKERS = {
    "csv": bytes,
    "gz": lambda text: gzip.compress(text, 1),
    "xz": lambda text: lzma.compress(text, preset=0),
    "bz2": bz2.compress,
    "zst": lambda text: pa.compress(text, "zstd", asbytes=True),
    "zip": zipped,
    "parquet": saved(pd.DataFrame.to_parquet),
    "xlsx": saved(lambda frame, file: frame.to_excel(file, index=False)),
}


@pytest.fixture
def fetched(monkeypatch):
    """The size of each range that is fetched from S3."""
    sizes, fetch = [], s3fs.S3File._fetch_range
    monkeypatch.setattr(
        s3fs.S3File, "_fetch_range", lambda file, a, b: sizes.append(b - a) or fetch(file, a, b)
    )
    return sizes


def fail(traffic, fault, times, method="GET", skip=0):
    """Fail so many requests with this method, after `skip` of them."""
    faults = iter([None] * skip + [fault] * times)
    traffic.fault = lambda asked, target: next(faults, None) if asked == method else None


@pytest.mark.parametrize("kind", ["csv", "gz", "xz", "bz2", "zst", "zip"])
def test_a_log_is_fetched_once_in_few_requests(read, s3_bucket, s3_traffic, fetched, kind):
    content, url = PACKERS[kind](noise(10_500)), f"{s3_bucket}/log.{kind}"
    assert len(content) > 5e6
    files.write_atomically(url, content)
    s3_traffic.reset()
    first = read(url)
    assert first.cells.total() == 10_500
    assert len(s3_traffic.requests) <= 20
    assert sum(fetched) < len(content) + 3 * 2**20

    files.write_atomically(f"{s3_bucket}/copy.csv", noise(10_500))
    assert not read(f"{s3_bucket}/copy.csv", seen=first.seen).cells


def test_a_parquet_file_has_one_digest_wherever_it_is(read, read_text, s3_bucket):
    content = PACKERS["parquet"](noise(400))
    files.write_atomically(f"{s3_bucket}/log.parquet", content)
    (remote,), (local,) = read(f"{s3_bucket}/log.parquet").seen, read_text(content).seen
    assert remote["taken"] == local["taken"]


def test_a_log_of_several_spans_is_read_whole_and_known_again(
    read, read_text, s3_bucket, monkeypatch
):
    monkeypatch.setattr("dask_dclbm.readers.formats.base.text.SPAN_BYTES", 2**17)
    monkeypatch.setattr("dask_dclbm.readers.formats.base.text.FULLY_HASHED_BYTES", 2**18)
    files.write_atomically(f"{s3_bucket}/log.csv", noise(700))
    remote, local = read(f"{s3_bucket}/log.csv"), read_text(noise(700))
    assert len(remote.plan.pieces[0].parts) > 2
    assert remote.cells == local.cells
    assert remote.seen[0]["taken"] == local.seen[0]["taken"]


@pytest.mark.parametrize(
    ("source", "n_requests"),
    [("logs", 1), ("logs/**/*.csv", 1), ("logs/day=*/*.csv", 2), ("logs/day=1/a.csv", 1)],
)
def test_nothing_new_costs_a_request_or_two(read, s3_bucket, s3_traffic, source, n_requests):
    for day in range(5):
        files.write_atomically(f"{s3_bucket}/logs/day={day}/a.csv", LOG)
    first = read(f"{s3_bucket}/logs", row="user", column="item")
    files.remove(f"{s3_bucket}/logs/day=0")
    s3_traffic.reset()
    assert not read(f"{s3_bucket}/{source}", seen=first.seen).plan.pieces
    assert len(s3_traffic.requests) == n_requests


@pytest.mark.parametrize("kind", ["csv", "gz", "xz", "zip", "parquet", "xlsx"])
def test_an_outage_at_any_request_is_never_damage(read, s3_bucket, s3_traffic, kind):
    url = f"{s3_bucket}/logs/log.{kind}"
    files.write_atomically(url, PACKERS[kind](noise(600)))
    s3_traffic.reset()
    read(url)
    for n_served in range(sum(method == "GET" for method, _ in s3_traffic.requests)):
        fail(s3_traffic, 500, 1000, skip=n_served)
        with pytest.raises(TransientError, match="keeps failing") as raised:
            read(url)
        assert not isinstance(raised.value, InputError)


@pytest.mark.parametrize(("fault", "method"), [(500, "GET"), ("cut", "GET"), (503, "HEAD")])
def test_a_brief_failure_loses_and_repeats_nothing(read, s3_bucket, s3_traffic, fault, method):
    files.write_atomically(f"{s3_bucket}/log.gz", PACKERS["gz"](noise(600)))
    expected = read(f"{s3_bucket}/log.gz")
    fail(s3_traffic, fault, 5, method, skip=2)
    outcome = read(f"{s3_bucket}/log.gz")
    assert s3_traffic.n_failed == 5
    assert (outcome.cells, outcome.seen) == (expected.cells, expected.seen)


def test_an_object_replaced_in_the_middle_of_a_read_is_not_spliced(
    s3_bucket, s3_traffic, monkeypatch
):
    monkeypatch.setattr("dask_dclbm.readers.content.input_files.BLOCK_BYTES", 2**17)
    files.write_atomically(f"{s3_bucket}/log.csv", noise(600))
    (piece,) = plan_reading(f"{s3_bucket}/log.csv", ReadOptions()).pieces
    other = noise(600).replace(b"u5", b"v5")
    with pytest.raises(TransientError, match="changed while it was being read"):
        piece.read(lambda events: files.write_atomically(f"{s3_bucket}/log.csv", other))


@pytest.mark.parametrize("source", ["logs", "logs/*.csv", "logs/*/*.csv", "logs/a/log.csv"])
def test_a_listing_that_fails_is_not_an_empty_one(read, s3_bucket, s3_traffic, source):
    files.write_atomically(f"{s3_bucket}/logs/a/log.csv", LOG)
    seen = read(f"{s3_bucket}/logs").seen
    s3_traffic.fault = lambda method, target: 500
    with pytest.raises(TransientError):
        read(f"{s3_bucket}/{source}", seen=seen, live=True)
    s3_traffic.fault = lambda method, target: 403
    with pytest.raises(InputError, match="refused"):
        read(f"{s3_bucket}/{source}", seen=seen, live=True)


def test_a_log_outside_the_sources_is_gone_only_if_the_storage_says_so(read, s3_bucket):
    files.write_atomically(f"{s3_bucket}/a.csv", LOG)
    files.write_atomically(f"{s3_bucket}/b.csv", LOG + b"bo,jam\n")
    seen = read(f"{s3_bucket}/a.csv").seen
    assert read(f"{s3_bucket}/b.csv", seen=seen).cells == {**CELLS, ("bo", "jam"): 1}
    files.remove(f"{s3_bucket}/a.csv")
    assert read(f"{s3_bucket}/b.csv", seen=seen).cells == {("bo", "jam"): 1}


@pytest.fixture
def web(no_pauses):
    """A server that answers each request as its `script` says next, and then with the log."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            step = server.script.pop(0) if server.script else 200
            if isinstance(step, int) and step != 200:
                self.send_error(step)
                return
            self.send_response(200)
            self.send_header("Content-Length", str(len(LOG)))
            self.end_headers()
            for byte in LOG[: 14 if step in ("cut", "silent") else None]:
                self.wfile.write(bytes([byte]))
                time.sleep(0.02 * (step == "slow"))
            if step == "silent":
                self.rfile.read()  # Until the client hangs up.

    server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    server.url = f"http://127.0.0.1:{server.server_port}/log.csv?token=hush"
    threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
    yield server
    server.shutdown()
    server.server_close()


def test_a_download_may_outlast_the_default_time_limit(read, web, monkeypatch):
    monkeypatch.setattr(aiohttp.client, "DEFAULT_TIMEOUT", aiohttp.ClientTimeout(total=0.1))
    fsspec.get_filesystem_class("http").clear_instance_cache()
    web.script = ["slow"] * 10
    assert read(web.url).cells == CELLS
    assert len(web.script) == 9


def test_a_download_starts_again_after_a_failure(read, web, monkeypatch):
    monkeypatch.setattr("dask_dclbm.readers.content.fetching.SILENCE_SECONDS", 0.5)
    web.script = [503, "cut", "silent"]
    assert read(web.url).cells == CELLS


@pytest.mark.parametrize(
    ("step", "error", "said"),
    [(502, TransientError, "502"), (404, InputError, "No such file"), (403, InputError, "refused")],
)
def test_a_download_that_fails_says_why(read, web, step, error, said):
    web.script = [step] * 10
    with pytest.raises(error, match=said) as raised:
        read(web.url)
    assert "hush" not in str(raised.value)


def test_a_plain_install_names_the_extra_for_a_url(read, web, monkeypatch):
    monkeypatch.setitem(sys.modules, "aiohttp", None)
    monkeypatch.delitem(sys.modules, "fsspec.implementations.http", raising=False)
    monkeypatch.delitem(sys.modules["fsspec.registry"]._registry, "http", raising=False)
    with pytest.raises(InputError, match=r"dask-dclbm\[http\]"):
        read(web.url)
