import json
from urllib.parse import quote

import fsspec
import pytest

from dask_dclbm.errors import InputError


class Sink:
    """A streaming folder. Each file has one event, whose row is the file's name."""

    def __init__(self, url):
        self.url = url

    def write(self, path, content):
        with fsspec.open(f"{self.url}/{path}", "w") as file:
            file.write(content)

    def add(self, *paths):
        for path in paths:
            self.write(path, f"user,item\n{path.rpartition('part-')[2]},tea\n")

    def commit(self, batch, *paths, action="add"):
        entries = [{"path": f"hdfs://old/out/{quote(path)}", "action": action} for path in paths]
        self.write(f"_spark_metadata/{batch}", "\n".join(["v1", *map(json.dumps, entries)]))


@pytest.fixture
def sink(tmp_path):
    return Sink(str(tmp_path / "logs" / "sink"))


@pytest.mark.parametrize("source", ["", "/sink", "/sink/*/part-*", "/**/part-*", "/sink/at=1 %3A"])
@pytest.mark.parametrize("protocol", ["", "memory://"])
def test_only_committed_files_are_read_however_they_are_found(read, tmp_path, protocol, source):
    sink = Sink(f"{protocol}{tmp_path}/sink")
    sink.add("at=1 %3A/part-a", "at=1 %3A/part-b")
    sink.commit(0, "at=1 %3A/part-a", "at=2/part-b")
    outcome = read(f"{protocol}{tmp_path}{source}")
    assert outcome.rows == {"a"}
    assert "part-b: Spark does not list it" in outcome.warned


def test_a_folder_with_nothing_uncommitted_raises_no_alarm(read, sink):
    sink.add("part-a", "part-b")
    sink.commit(0, "part-a")
    sink.commit(1, "part-b")
    sink.write("_spark_metadata/.2.tmp", "v")
    outcome = read(sink.url)
    assert (outcome.rows, outcome.warned) == ({"a", "b"}, "")


def test_the_log_counts_from_its_last_compaction(read, sink):
    sink.add("part-a", "part-b", "part-c", "part-d")
    sink.commit(8, "part-d")
    sink.commit("9.compact", "part-a", "part-b")
    sink.commit(10, "part-c")
    sink.commit(11, "part-b", action="delete")
    assert read(sink.url).rows == {"a", "c"}


def test_a_file_is_read_once_its_batch_is_committed(read, sink):
    sink.add("part-a", "part-b")
    sink.commit(0, "part-a")
    seen = read(sink.url).seen
    sink.commit(1, "part-b")
    assert read(sink.url, seen=seen).rows == {"b"}


def test_an_uncommitted_file_that_is_named_or_was_counted_stays_with_a_warning(read, sink):
    sink.add("part-a")
    sink.commit(0)
    named = read(f"{sink.url}/part-a")
    assert named.rows == {"a"}
    assert "because it is named" in named.warned
    assert "--rebuild" in read(sink.url, seen=named.seen).warned


def test_a_folder_with_nothing_committed_says_so(read, sink):
    sink.add("part-a")
    sink.commit(0)
    with pytest.raises(InputError, match="_spark_metadata"):
        read(sink.url)


@pytest.mark.parametrize("content", ["", "v2\n", 'v1\n{"path": "a', "v1\n{}", "v1\n[]", None])
def test_a_damaged_or_missing_batch_is_not_taken_for_an_empty_one(read, sink, content):
    sink.add("part-a", "part-b")
    sink.commit(0, "part-a")
    sink.commit(2)
    if content is not None:
        sink.write("_spark_metadata/1", content)
    with pytest.raises(InputError, match=r"_spark_metadata(/1| lacks batch 1)"):
        read(sink.url)
