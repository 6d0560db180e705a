import errno
import itertools
import os
import pickle
import shutil
import signal
import subprocess
import sys

import pytest

from dask_dclbm import files
from dask_dclbm.errors import InputError
from dask_dclbm.public_result import load_result
from dask_dclbm.results import check_writable, is_result, verify_result
from dask_dclbm.results.writing.publishing import write_result


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture
def out(result, tmp_path):
    return shutil.copytree(result.path, tmp_path / "out")


def test_a_finished_result_is_replaced_only_on_request(fit, runtime, out):
    before = contents(out)
    with pytest.raises(InputError, match="--overwrite"):
        write_result(fit, out, runtime)
    assert contents(out) == before


def test_overwrite_drops_our_old_files_and_keeps_all_others(fit, runtime, out):
    def add_table(draft):
        files.write_atomically(files.join(draft.path, "changes.parquet", "part"), b"moves")

    write_result(fit, out, runtime, overwrite=True, finish=add_table)
    assert (out / "changes.parquet" / "part").read_bytes() == b"moves"
    theirs = [out / "notes.txt", out / "rows.csv", out / ".checkpoint" / "state"]
    for path in theirs:
        files.write_atomically(path, b"mine")
    write_result(fit, out, runtime, overwrite=True)
    assert not (out / "changes.parquet").exists()
    assert not (out / "columns.csv").exists()
    assert [path.read_bytes() for path in theirs] == [b"mine"] * 3


@pytest.mark.parametrize("name", ["summary.json", "report.html", "rows.parquet", "rows.csv"])
def test_a_users_file_is_never_replaced(fit, runtime, tmp_path, name):
    (tmp_path / name).write_text("{}")
    with pytest.raises(InputError, match=f"{name}, which is not part of a result"):
        write_result(fit, tmp_path, runtime, overwrite=True, csv=True)
    assert contents(tmp_path) == {tmp_path / name: b"{}"}


@pytest.mark.parametrize("below", ["", "inner"])
def test_a_file_is_refused_as_a_destination(tmp_path, below):
    (tmp_path / "log.csv").touch()
    with pytest.raises(InputError, match="is a file"):
        check_writable(tmp_path / "log.csv" / below, overwrite=True)


@pytest.mark.parametrize("name", ["summary.json", "checksums.json"])
def test_a_result_that_lost_a_file_can_be_written_again(fit, runtime, out, name):
    (out / name).unlink()
    write_result(fit, out, runtime, overwrite=True)
    assert verify_result(out).n_files > 0


def test_a_failed_first_write_leaves_nothing(fit, runtime, tmp_path):
    def interrupt(_):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        write_result(fit, tmp_path / "out", runtime, finish=interrupt)
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["zarr.json", "part-00000001.parquet", "npz", "summary.json"])
def test_a_full_disk_leaves_the_previous_result_whole(fit, runtime, out, monkeypatch, name):
    before, write = contents(out), files.write_atomically

    def write_until_full(url, content):
        if url.endswith(name):
            raise OSError(errno.ENOSPC, "No space left on device")
        write(url, content)

    monkeypatch.setattr(files, "write_atomically", write_until_full)
    with pytest.raises(OSError, match="No space"):
        write_result(fit, out, runtime, overwrite=True)
    assert contents(out) == before


def test_every_step_of_an_overwrite_leaves_a_whole_result(fit, runtime, out, monkeypatch):
    states, count = [], itertools.count()

    def copying_the_folder(operation):
        def run(*arguments):
            states.append(shutil.copytree(out, out.with_name(f"state-{next(count)}")))
            return operation(*arguments)

        return run

    def start_watching(_):
        for module, name in ((files, "write_atomically"), (files, "remove"), (os, "link")):
            monkeypatch.setattr(module, name, copying_the_folder(getattr(module, name)))

    write_result(fit, out, runtime, overwrite=True, extra={"new": True}, finish=start_watching)
    monkeypatch.undo()
    is_new = ["new" in load_result(state).summary for state in states]
    assert is_new == sorted(is_new)
    assert 0 < sum(is_new) < len(states)
    for state in states:
        verify_result(state)
        check_writable(state, overwrite=True)
        assert load_result(state).path == str(state)
        verify_result(state)


def test_a_killed_writer_costs_nothing_and_is_cleaned_up(fit, runtime, out, tmp_path):
    before = contents(out)
    script = (
        "import os, pickle, signal, sys\n"
        "from dask_dclbm.results.writing.publishing import write_result\n"
        "from dask_dclbm.runtime import SerialRuntime\n"
        "write_result(pickle.load(sys.stdin.buffer), sys.argv[1], SerialRuntime(), overwrite=True,"
        " finish=lambda _: os.kill(os.getpid(), signal.SIGKILL))"
    )
    killed = subprocess.run([sys.executable, "-c", script, out], input=pickle.dumps(fit))
    assert killed.returncode == -signal.SIGKILL
    assert before.items() < contents(out).items()
    assert load_result(out).numbering.rows == (7, 0, 2)
    write_result(fit, out, runtime, overwrite=True)
    assert not list(out.glob(".*"))


def test_files_are_copied_where_links_do_not_work(fit, runtime, tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.EPERM, "Operation not permitted")

    monkeypatch.setattr(os, "link", refuse)
    write_result(fit, tmp_path, runtime)
    assert verify_result(tmp_path).n_files > 0


def test_without_a_summary_there_is_no_result(out):
    (out / "summary.json").unlink()
    assert not is_result(out)
    with pytest.raises(InputError, match=r"no summary\.json"):
        load_result(out)
    with pytest.raises(InputError, match="does not exist"):
        load_result(out / "nowhere")
