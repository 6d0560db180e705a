import gzip
import os
import shutil
import tempfile
from collections import Counter
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dask_dclbm.errors import InputError
from dask_dclbm.options.reading import ReadOptions
from dask_dclbm.readers.content.input_files import InputFile
from dask_dclbm.readers.plan import plan_reading

HEADER = "user,item\n"


def lines(start, stop):
    return "".join(f"u{number},i{number}\n" for number in range(start, stop))


def cells(start, stop):
    return {(f"u{number}", f"i{number}"): 1 for number in range(start, stop)}


def append(path, text, encoding="utf-8"):
    with path.open("ab") as file:
        file.write(text.encode(encoding))


def compress(path, target):
    target.write_bytes(gzip.compress(path.read_bytes()))
    path.unlink()


class Runs:
    """Reads of one source in turn, each told what the one before had seen."""

    def __init__(self, read, source):
        self.read, self.source, self.seen = read, source, []

    def __call__(self, live=True, **options):
        outcome = self.read(self.source, seen=self.seen, live=live, **options)
        self.seen, self.said = outcome.seen, outcome.said
        return outcome.cells


@pytest.fixture
def run(read, tmp_path):
    return Runs(read, tmp_path)


@pytest.fixture(params=[3, 400], ids=["short", "long"])
def n(request):
    return request.param


@pytest.fixture
def log(tmp_path, run, n):
    path = tmp_path / "app.csv"
    path.write_text(HEADER + lines(0, n))
    assert run() == cells(0, n)
    return path


def test_with_nothing_new_no_file_is_opened(log, run, monkeypatch):
    monkeypatch.delattr(InputFile, "open")
    assert not run()


@pytest.mark.parametrize("move", [Path.rename, shutil.copy, compress])
def test_a_file_under_another_name_is_not_counted_again(log, run, move, monkeypatch):
    move(log, log.with_name("a.1"))
    assert not run()
    monkeypatch.delattr(InputFile, "open")
    assert not run()


def test_a_deleted_log_stays_counted_and_frees_its_name(log, run, n):
    content = log.read_text()
    log.unlink()
    assert not run()
    log.write_text(HEADER + lines(n, n + 2))
    log.with_name("restored.csv").write_text(content)
    assert run() == cells(n, n + 2)


def test_a_grown_file_gives_only_its_new_lines(log, run, n):
    for start in range(n, n + 6, 2):
        append(log, lines(start, start + 2))
        assert run() == cells(start, start + 2)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le"])
@pytest.mark.parametrize(
    ("begun", "rest", "item"), [("a,te", "a\n", "tea"), ('a,"t\n', 'e"\n', "t\ne")]
)
def test_an_unfinished_line_waits(run, tmp_path, encoding, begun, rest, item):
    append(tmp_path / "app.csv", "\ufeff" + HEADER + lines(0, 2) + begun, encoding)
    assert run() == cells(0, 2)
    assert "waits" in run.said
    assert not run()
    append(tmp_path / "app.csv", rest, encoding)
    assert run() == {("a", item): 1}


@pytest.mark.parametrize(
    "settle", [lambda path: compress(path, path.with_suffix(".gz")), lambda p: os.utime(p, (9, 9))]
)
def test_a_last_line_is_taken_once_its_file_is_compressed_or_still(log, run, settle):
    append(log, "a,b")
    assert not run(live=False)
    settle(log)
    assert run() == {("a", "b"): 1}


def test_a_last_line_read_at_first_sight_may_be_ended_but_not_continued(run, tmp_path):
    log = tmp_path / "app.csv"
    log.write_text(HEADER + "a,te")
    assert run(live=False) == {("a", "te"): 1}
    log.write_text(HEADER + "a,tea\n")
    with pytest.raises(InputError, match=r"no line end.*--rebuild"):
        run()
    log.write_text(HEADER + "a,te\nb,c\n")
    assert run() == {("b", "c"): 1}


@pytest.mark.parametrize("move", [Path.rename, shutil.copy, compress])
@pytest.mark.parametrize("pattern", ["*", "*.csv"])
def test_rotation_loses_and_doubles_nothing(log, run, n, move, pattern):
    run.source = log.parent / pattern
    append(log, lines(n, n + 2))
    move(log, log.with_name("app.csv.1"))
    log.write_text(HEADER + lines(n + 2, n + 5))
    assert run() == cells(n, n + 5)
    assert not run()


@pytest.mark.parametrize(
    "edit",
    [
        lambda text: text.replace("u0,", "x0,"),
        lambda text: text.replace("u2,", "x2,") + "a,b\n",
        lambda text: text[: text.rindex("u")],
        lambda text: text.replace("\n", "\r\n"),
    ],
)
def test_a_file_changed_in_place_is_an_error(log, run, edit):
    shutil.copy(log, log.with_name("app.csv.bak"))
    log.write_text(edit(log.read_text()))
    with pytest.raises(InputError, match=r"app\.csv has changed.*--rebuild"):
        run()


def test_a_new_log_under_an_old_name_needs_the_old_one_or_a_flag(log, run, n):
    log.write_text(HEADER + lines(n, n + 2))
    with pytest.raises(InputError, match="--rotated"):
        run()
    assert run(rotated=True) == cells(n, n + 2)


@pytest.mark.parametrize("n", [400])
@pytest.mark.parametrize("old", ["u0,", "u399,"])
def test_the_flag_does_not_pass_an_edit_as_a_new_log(log, run, old):
    log.write_text(log.read_text().replace(old, "x,"))
    with pytest.raises(InputError, match="has changed"):
        run(rotated=True)


def test_equal_files_in_one_read_count_once_and_a_note_says_so(run, tmp_path, n):
    for name in ("a.csv", "b.csv"):
        (tmp_path / name).write_text(HEADER + lines(0, n))
    assert run() == cells(0, n)
    assert "b.csv: Not counted again" in run.said


@pytest.mark.parametrize("sizes", [(300, 400), (400, 300)])
def test_a_long_log_and_an_earlier_copy_of_it_count_once(run, tmp_path, sizes):
    for name, size in zip("ab", sizes, strict=True):
        (tmp_path / name).write_text(HEADER + lines(0, size))
    assert run() == cells(0, 400)


def test_short_logs_that_begin_alike_both_count(run, tmp_path):
    (tmp_path / "a.csv").write_text(HEADER + lines(0, 1))
    run()
    (tmp_path / "b.csv").write_text(HEADER + lines(0, 2))
    assert run() == cells(0, 2)


def test_a_long_shared_heading_does_not_make_files_one(run, tmp_path):
    for number in range(2):
        (tmp_path / f"{number}.csv").write_text("# terms\n" * 500 + HEADER + lines(number, 400))
        assert run() == cells(number, 400)


def test_guesses_stay_as_they_were_when_a_file_grows(run, tmp_path):
    (tmp_path / "a.csv").write_text("ana,tea\nbo,tea\n")
    run()
    append(tmp_path / "a.csv", "a;b,c;d\n" * 50)
    assert run() == {("a;b", "c;d"): 50}


def test_a_rewritten_parquet_file_is_an_error_and_a_renamed_one_is_known(run, tmp_path):
    pd.DataFrame({"a": [1], "b": [2]}).to_parquet(tmp_path / "a.parquet")
    run()
    (tmp_path / "a.parquet").rename(tmp_path / "b.parquet")
    assert not run()
    pd.DataFrame({"a": [1, 3], "b": [2, 4]}).to_parquet(tmp_path / "b.parquet")
    with pytest.raises(InputError, match="--rebuild"):
        run()


def test_a_sampled_digest_is_the_same_for_a_file_and_its_gzip(run, tmp_path, monkeypatch):
    monkeypatch.setattr("dask_dclbm.readers.content.input_files.HEAD_BYTES", 2048)
    for name, size in (
        ("_PAGE_BYTES", 1024),
        ("FULLY_HASHED_BYTES", 4096),
        ("_SAMPLE_EVERY", 8192),
    ):
        monkeypatch.setattr(f"dask_dclbm.readers.content.digests.{name}", size)
    (tmp_path / "a.csv").write_text(HEADER + lines(0, 5000))
    run()
    append(tmp_path / "a.csv", lines(5000, 5002))
    compress(tmp_path / "a.csv", tmp_path / "a.gz")
    assert run() == cells(5000, 5002)


def test_a_file_rotated_while_it_is_read_is_an_error(tmp_path):
    (tmp_path / "a.csv").write_text(HEADER + lines(0, 3))
    plan = plan_reading(tmp_path, ReadOptions())
    (tmp_path / "a.csv").write_text(HEADER + lines(3, 9))
    with pytest.raises(InputError, match="changed while it was being read"):
        plan.pieces[0].read(len)


STEPS = st.sampled_from(["write", "write", "run", "run", "rename", "copytruncate", "gzip", "copy"])


@given(st.lists(st.tuples(STEPS, st.integers(1, 2500)), max_size=25))
def test_any_history_of_writes_and_rotations_counts_each_event_once(read, steps):
    with tempfile.TemporaryDirectory() as name:
        folder, total = Path(name), Counter()
        log, run, n_events, pending = folder / "app.log", Runs(read, folder), 0, HEADER
        log.touch()
        for number, (step, size) in enumerate([*steps, ("rename", 0), ("run", 0)]):
            rotated = sorted(folder.glob("app.log.*[0-9]"))
            if step == "write":
                count = size // 8 + 1
                pending += lines(n_events, n_events + count)
                n_events += count
                append(log, pending[:size])
                pending = pending[size:]
            elif step == "run":
                total.update(run())
            elif step in ("rename", "copytruncate"):
                append(log, pending)
                (Path.rename if step == "rename" else shutil.copy)(log, f"{log}.{number}")
                log.write_text("")
                pending = HEADER
            elif rotated:
                (compress if step == "gzip" else shutil.copy)(rotated[0], folder / f"{number}.old")
        assert total == cells(0, n_events)


@pytest.mark.parametrize("n", [400])
def test_an_edited_copy_counts_with_a_note_beside_its_original_and_not_without(log, run):
    edited = log.read_text().replace("u399,", "x,")
    log.with_name("copy.csv").write_text(edited)
    seen = run.seen
    assert run().total() == 400
    assert "both count" in run.said
    log.unlink()
    run.seen = seen
    with pytest.raises(InputError, match=r"copy\.csv begins as .*app\.csv"):
        run()


def test_a_run_between_the_copy_and_the_truncation_does_no_harm(log, run, n):
    shutil.copy(log, log.with_name("app.csv.1"))
    assert not run()
    log.write_text(lines(n, n + 2))
    assert run() == cells(n, n + 2)


def test_numbered_rotation_may_shift_every_name_and_drop_the_oldest(log, run, n):
    first, second = log.with_name("app.csv.1"), log.with_name("app.csv.2.gz")
    for start in range(n, 9 * n, 2 * n):
        append(log, lines(start, start + n))
        if first.exists():
            compress(first, second)
        log.rename(first)
        log.write_text(HEADER + lines(start + n, start + 2 * n))
        assert run() == cells(start, start + 2 * n)
