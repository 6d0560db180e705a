import errno
import socket
from pathlib import Path

import pytest

from dask_dclbm import files
from dask_dclbm.runtime import connection

GOOD = "user,item,count\na,x,1\na,y,2\nb,x,3\nc,y,1\n"


def assert_refused(outcome, words, leaving):
    errors = [line for line in outcome.stderr.splitlines() if line.startswith("Error")]
    assert len(errors) == 1
    assert all(word in errors[0].lower() for word in words), errors[0]
    assert not outcome.stdout
    assert sorted(path.name for path in Path().iterdir()) == leaving


@pytest.mark.parametrize(
    "command", ["fit log.csv -k 1 -l 1 --out deep/out", "ingest log.csv --store s.zarr"]
)
@pytest.mark.parametrize(
    ("content", "words"),
    [
        (GOOD + "c,x,-1\n", ["negative", "line 6"]),
        (GOOD + "c,x,NaN\n", ["nan", "line 6"]),
        (GOOD + "c,x,inf\n", ["inf", "line 6"]),
        ("", ["no events"]),
        ("user,item\n", ["no events"]),
    ],
)
def test_a_bad_log_is_refused_and_leaves_nothing(dclbm, command, content, words):
    Path("log.csv").write_text(content)
    assert_refused(dclbm(command, status=2), words, ["log.csv"])


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("fit log.csv -k 4 -l 1 --out out", ["4 row clusters", "3"]),
        ("fit log.csv -k 1 -l 3 --out out", ["3 column clusters", "2"]),
        ("fit log.csv -k 0 --out out", ["-k", "auto"]),
        ("fit log.csv", ["--out"]),
        ("fit absent.csv --out out", ["absent.csv"]),
        ("fit 'logs/*.csv' --out out", ["logs/*.csv"]),
        ("fit log.csv --out log.csv", ["is a file"]),
        ("fit log.csv --out out --row shopper", ["shopper", "user"]),
        ("fit log.csv --out out --window 3m", ["3m", "90d"]),
        ("fit log.csv --out out --window 3d", ["--time"]),
        ("fit log.csv --out out --as-of 03/04/2025", ["iso 8601"]),
        ("fit log.csv --out out --search none", ["-k"]),
        ("fit log.csv --out out --tol nan", ["tol"]),
        ("fit log.csv --out out --warm-start absent", ["no result", "absent"]),
        ("fit log.csv --out out --method spectral --tie-labels", ["--tie-labels"]),
        ("fit log.csv --out out --column-names absent.csv", ["absent.csv"]),
        ("fit log.csv --out out --memory-limit plenty", ["plenty"]),
        ("fit log.csv --out out --scheduler absent.json", ["absent.json"]),
        ("fit log.csv --out out --scheduler log.csv", ["log.csv", "no address"]),
        ("predict absent log.csv --out out.csv", ["no result"]),
        ("predict {result} log.csv --out deep/out.txt", [".csv or .parquet"]),
        ("predict {result} log.csv --out log.csv", ["also an input"]),
        ("predict {result} absent.csv --out deep/out.csv", ["absent.csv"]),
        ("export absent --out cells.csv", ["absent"]),
        ("report absent", ["no result"]),
        ("info absent", ["does not exist"]),
        ("verify log.csv", ["neither"]),
        ("run absent.toml", ["no job file"]),
        ("simulate --out log.csv", ["--overwrite"]),
        ("simulate --rows 2 -k 3", ["rows"]),
    ],
)
def test_bad_usage_is_refused_and_leaves_nothing(dclbm, result, line, words):
    Path("log.csv").write_text(GOOD)
    assert_refused(dclbm(line.format(result=result), status=2), words, ["log.csv"])
    assert Path("log.csv").read_text() == GOOD


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("fit s.zarr log.csv --out out", ["other sources"]),
        ("fit s.zarr --weight count --out out", ["--weight", "ingest"]),
        ("fit log.csv --out s.zarr", ["is a store"]),
    ],
)
def test_a_store_is_not_taken_for_something_else(dclbm, line, words):
    Path("log.csv").write_text(GOOD)
    dclbm("ingest log.csv --store s.zarr")
    assert_refused(dclbm(line, status=2), words, ["log.csv", "s.zarr"])


def test_an_unreachable_scheduler_is_a_failure_that_may_pass(dclbm, log, monkeypatch):
    monkeypatch.setattr(connection, "CONNECT_SECONDS", 0.2)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        outcome = dclbm(f"fit {log} --out out --scheduler {address}", status=1)
    assert_refused(outcome, ["scheduler", address], [])


def test_a_full_disk_exits_1_and_leaves_the_previous_result_whole(dclbm, monkeypatch):
    Path("log.csv").write_text(GOOD)
    dclbm("fit log.csv -k 1 -l 1 --no-report --out out")
    before, write = Path("out/summary.json").read_bytes(), files.write_atomically

    def fill_up(url, content):
        if "rows.parquet" in url:
            raise OSError(errno.ENOSPC, "No space left on device")
        write(url, content)

    monkeypatch.setattr(files, "write_atomically", fill_up)
    outcome = dclbm("fit log.csv -k 2 -l 2 --out out --overwrite", status=1)
    assert "No space left" in outcome.stderr
    assert Path("out/summary.json").read_bytes() == before
    dclbm("verify out")
