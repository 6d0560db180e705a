"""A new kind of source needs only its own definition and an entry in the table of kinds."""

from dataclasses import dataclass

import pyarrow as pa
import pytest

from dask_dclbm.readers.content.input_files import InputFile
from dask_dclbm.readers.events import Events
from dask_dclbm.readers.formats.base.reader import FileSpan, Reader
from dask_dclbm.readers.pieces import Part
from dask_dclbm.readers.source_protocol import SourceKind
from dask_dclbm.readers.sources import kinds


class CountReader(Reader):
    def spans(self, content, start, end):
        return [FileSpan(start, end, end - start)] * (end > start)

    def read(self, file, span, tally):
        tally.n_events += span.end - span.start
        ids = pa.array(range(span.start, span.end))
        yield Events(ids, ids)


@dataclass
class Count:
    """`count:3` holds the events (0, 0), (1, 1) and (2, 2)."""

    start: int
    end: int

    def find_withdrawal(self):
        return None

    def plan(self):
        file, reader = InputFile("count", "count", 0), CountReader()
        return [
            Part(file, reader, span, False) for span in reader.spans(None, self.start, self.end)
        ]

    def finish(self, reports):
        return [{"name": "count", "precedent": None, "count": self.end}]


def open_count(arguments, bookmarks, planning):
    start = bookmarks[0]["count"] if bookmarks else 0
    return [Count(start, int(arguments[0].removeprefix("count:")) if arguments else start)]


@pytest.fixture(autouse=True)
def with_count(monkeypatch):
    kind = SourceKind(
        accepts=lambda argument: str(argument).startswith("count:"),
        owns=lambda bookmark: "count" in bookmark,
        open=open_count,
    )
    monkeypatch.setattr(kinds, "SOURCE_KINDS", (kind, *kinds.SOURCE_KINDS))


def test_a_new_kind_is_read_beside_files_and_resumes_from_its_bookmark(read, tmp_path):
    (tmp_path / "log.csv").write_text("user,item\nana,tea\n")
    first = read(["count:2", tmp_path])
    assert first.cells == {("0", "0"): 1, ("1", "1"): 1, ("ana", "tea"): 1}
    assert read(["count:3", tmp_path], seen=first.seen).cells == {("2", "2"): 1}


def test_a_source_outside_storage_has_no_stamp():
    assert kinds.stamp_sources(["count:2"]) is None
