import errno
import os

import pytest
from fsspec.implementations.local import LocalFileOpener

from dask_dclbm import files
from dask_dclbm.errors import InputError, TransientError
from dask_dclbm.readers.sources.kinds import stamp_sources

TREE = [
    "a.csv",
    "b.txt",
    "d1/a.csv",
    "d1/deep/c.csv",
    "d2/a.csv",
    "d3/b.txt",
    "e/a.csv",
    "_x/a.csv",
]
FOUND = {
    "*.csv": "a.csv",
    "d?/*.csv": "d1/a.csv d2/a.csv",
    "d[!2]": "d1/a.csv d1/deep/c.csv d3/b.txt",
    "*/a.csv": "d1/a.csv d2/a.csv e/a.csv",
    "**/[bc].*": "b.txt d1/deep/c.csv d3/b.txt",
    "d*/**/c.csv": "d1/deep/c.csv",
    "d1": "d1/a.csv d1/deep/c.csv",
}
OLD, NEW = "user,item\nana,tea\n", "user,item\nbo,jam\n"


@pytest.mark.parametrize("remote", [False, True])
def test_patterns_find_the_same_logs_on_disk_and_on_object_storage(request, tmp_path, remote):
    root = request.getfixturevalue("s3_bucket") if remote else str(tmp_path)
    for name in TREE:
        files.write_atomically(f"{root}/{name}", b"x", durable=False)
    for pattern, expected in FOUND.items():
        found = [name for name, _ in stamp_sources([f"{root}/{pattern}"])]
        assert found == [f"{root}/{name}" for name in expected.split()], pattern


@pytest.fixture
def break_call(monkeypatch, no_pauses):
    """Make a function of `os` fail for one path."""

    def patch(name, path, number):
        working = getattr(os, name)

        def failing(asked, *args, **options):
            if str(asked) == str(path):
                raise OSError(number, os.strerror(number), str(path))
            return working(asked, *args, **options)

        monkeypatch.setattr(os, name, failing)

    return patch


@pytest.fixture
def logs(tmp_path):
    (tmp_path / "old").mkdir()
    (tmp_path / "old" / "b.csv").write_text(OLD)
    (tmp_path / "a.csv").write_text(NEW)
    return tmp_path


@pytest.mark.parametrize("source", ["", "*/*.csv", "**/*.csv"])
@pytest.mark.parametrize(
    ("number", "error"), [(errno.ESTALE, TransientError), (errno.EACCES, InputError)]
)
def test_a_folder_that_cannot_be_listed_is_an_error(read, logs, break_call, source, number, error):
    break_call("scandir", logs / "old", number)
    with pytest.raises(error, match=os.strerror(number)):
        read(logs / source, live=True)


@pytest.mark.parametrize(("name", "source"), [("lost+found", ""), (".x", ""), ("other", "o*d")])
def test_a_folder_that_cannot_hold_the_logs_is_not_opened(read, logs, break_call, name, source):
    (logs / name).mkdir()
    break_call("scandir", logs / name, errno.EACCES)
    assert read(logs / source).cells["ana", "tea"] == 1


def test_a_known_log_that_cannot_be_looked_up_is_not_gone(read, logs, break_call):
    seen = read(logs).seen
    break_call("stat", logs / "old" / "b.csv", errno.EIO)
    for source in ("a.csv", "old/b.csv"):
        with pytest.raises(TransientError):
            read(logs / source, seen=seen)


def test_the_search_for_a_rotated_log_hides_no_failure(read, logs, break_call):
    seen = read(logs / "a.csv").seen
    (logs / "a.csv").rename(logs / "old" / "a.csv.1")
    (logs / "a.csv").write_text(OLD)
    break_call("scandir", logs / "old", errno.EACCES)
    assert "Could not look for its old log" in read(logs / "a.csv", seen=seen, rotated=True).said
    break_call("scandir", logs / "old", errno.EIO)
    with pytest.raises(TransientError):
        read(logs / "a.csv", seen=seen, rotated=True)


def test_a_network_disk_that_fails_briefly_is_read_again(read, logs, monkeypatch, no_pauses):
    failures = [OSError(errno.EIO, "Input/output error"), None] * 3

    def flaky(file, count):
        if failures and (failure := failures.pop()):
            raise failure
        return file.f.read(count)

    monkeypatch.setattr(LocalFileOpener, "read", flaky)
    assert read(logs).cells == {("ana", "tea"): 1, ("bo", "jam"): 1}
    assert not failures
