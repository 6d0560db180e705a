import json
from collections import Counter

import pytest
from hypothesis import given
from hypothesis import strategies as st

from dask_dclbm.errors import InputError
from dask_dclbm.readers.formats.jsonlines import JsonLinesReader

EVENT = '{"user": 1, "item": "tea"}'
IDS = st.text('a}{",:\\ ', min_size=1, max_size=6).filter(lambda text: text == text.strip())


@given(st.lists(st.tuples(IDS, IDS, st.sampled_from(["", "", " ", "\n"])), min_size=1))
def test_objects_need_no_line_ends_whatever_their_strings_hold(read, tmp_path_factory, events):
    path = tmp_path_factory.mktemp("joined") / "log"
    path.write_text("".join(json.dumps({"user": a, "item": b}) + end for a, b, end in events))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("dask_dclbm.readers.formats.base.text.SPAN_BYTES", 97)
        patch.setattr("dask_dclbm.readers.content.input_files.BLOCK_BYTES", 41)
        assert read(path).cells == Counter(event[:2] for event in events)


def test_a_file_longer_than_any_line_may_be_is_streamed_in_bulk(read_text, monkeypatch):
    monkeypatch.setattr("dask_dclbm.readers.limits.LINE_BYTES", 2**16)
    monkeypatch.setattr("dask_dclbm.readers.formats.base.text.SPAN_BYTES", 2**17)
    monkeypatch.delattr(JsonLinesReader, "_by_line")
    outcome = read_text(EVENT * 20_000)
    assert outcome.cells == {("1", "tea"): 20_000}
    assert len(outcome.plan.pieces[0].parts) > 2


def test_a_growing_file_gives_each_object_once_it_is_whole(read, tmp_path):
    seen, counts = (), []
    for more in (EVENT[:9], EVENT[9:], EVENT + EVENT[:20], EVENT[20:], "\n" + EVENT * 2):
        with (tmp_path / "log").open("a") as file:
            file.write(more)
        outcome = read(tmp_path, seen=seen, live=True)
        seen = outcome.seen
        counts.append(outcome.cells.total())
    assert counts == [0, 1, 1, 1, 2]


def test_a_broken_object_costs_only_itself(read_text):
    content = EVENT + '{"user": oops}' + EVENT
    with pytest.raises(InputError, match=r"oops.*not valid JSON"):
        read_text(content)
    assert read_text(content, skip_bad_lines=True).cells == {("1", "tea"): 2}
