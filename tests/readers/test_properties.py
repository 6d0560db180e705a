import csv
import gzip
import io
import json
import lzma
import random
import tempfile
from collections import Counter
from pathlib import Path

import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dask_dclbm.errors import InputError, printable
from dask_dclbm.readers.events import Tally
from dask_dclbm.readers.formats.base.line_ends import last_line_end, line_end
from dask_dclbm.readers.formats.delimited.grammar import Grammar
from dask_dclbm.readers.formats.delimited.splitting import Splitter

NAMES = ["user", "item", "count"]
IDS = st.one_of(
    st.sampled_from(["NA", "null", "007", "1e3", "1.0", "9" * 20, "=1+1", "#tag"]),
    st.text("ab1 ,;|\t\"\n'é李🙂", min_size=1, max_size=8),
    st.text(st.characters(categories=["L", "N", "P", "S"]), min_size=1, max_size=5),
).filter(lambda text: text == text.strip() and text.strip("#%/"))
WEIGHTS = st.one_of(st.integers(1, 10**9), st.integers(1, 4000).map(lambda n: n / 4))
EVENTS = st.lists(st.tuples(IDS, IDS, WEIGHTS), min_size=1, max_size=20)


def as_delimited(events, draw):
    separator = draw(st.sampled_from(",;\t|"))
    mark, text = draw(st.sampled_from(".,")), io.StringIO()
    quoting = draw(st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]))
    ending = draw(st.sampled_from(["\n", "\r\n"]))
    writer = csv.writer(text, delimiter=separator, quoting=quoting, lineterminator=ending)
    writer.writerows([NAMES, *((a, b, str(w).replace(".", mark)) for a, b, w in events)])
    return text.getvalue().encode(draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16"])))


def as_json_lines(events, draw):
    escaped = draw(st.booleans())
    objects = (dict(zip(NAMES, event, strict=True)) for event in events)
    return "\n".join(json.dumps(found, ensure_ascii=escaped) for found in objects).encode()


def as_parquet(events, draw):
    file = io.BytesIO()
    table = pa.table(list(zip(*events, strict=True)), names=NAMES)
    pq.write_table(table, file, row_group_size=draw(st.integers(1, 9)))
    return file.getvalue()


def as_workbook(events, draw):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for row in [NAMES, *events]:
        book.active.append(row)
    for row in book.active.iter_rows(max_col=2):
        for cell in row:
            cell.data_type = "s"
    book.save(file)
    return file.getvalue()


WRITERS = [as_delimited] * 4 + [as_json_lines, as_parquet, as_workbook]


@settings(max_examples=80)
@given(EVENTS, st.data())
def test_random_events_in_a_random_format_read_back_equal(read, events, data):
    content = data.draw(st.sampled_from(WRITERS))(events, data.draw)
    pack = data.draw(st.sampled_from([bytes, bytes, gzip.compress, lzma.compress]))
    expected = Counter()
    for row, column, weight in events:
        expected[row, column] += weight
    with tempfile.TemporaryDirectory() as folder, pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            "dask_dclbm.readers.formats.base.text.SPAN_BYTES", data.draw(st.integers(20, 400))
        )
        patch.setattr(
            "dask_dclbm.readers.content.input_files.BLOCK_BYTES", data.draw(st.integers(9, 400))
        )
        Path(folder, "log").write_bytes(pack(content))
        assert read(folder).cells == expected


def soup(rng, separator):
    parts = [b"a", b"bc", separator, separator, b'"', b'""', b"\n", b"\r\n", b" ", b"# ", b"\t"]
    field = [b"a", b"", b'"x"', b'"p\nq"', b'"' + separator + b'"', b'"\n"', b'""""', b'1"', b"#"]
    field += [b'"x\\"y"', b'"\\""', b'"\\"', b'"\\\\"', b"\\"] * (rng.random() < 0.3)
    lines = [
        separator.join(rng.choices(field, k=2)) + rng.choice([b"\n", b"\r\n", b"\r"])
        if rng.random() < 0.85
        else b"".join(rng.choices(parts, k=rng.randint(1, 5)))
        for _ in range(rng.randint(1, 5))
    ]
    return b"".join(lines)


@pytest.mark.parametrize("escapes", [None, True])
@pytest.mark.parametrize("separator", [b",", b"\t", b" ", b"::"])
def test_the_fast_path_reads_what_the_grammar_does(separator, escapes):
    rng, splitter = random.Random(0), Splitter(Grammar(separator, escapes=escapes), 2, [0, 1])
    for _ in range(1000):
        text, final = soup(rng, separator), rng.random() < 0.5
        text = text if final else text[: last_line_end(text)] or b"\n"
        outcomes = []
        for split in (splitter.split, splitter.by_line):
            tally = Tally()
            batch, used = split(text, 0, final, tally)
            fields = [[v.lstrip() for v in field.to_pylist()] for field in batch.fields.values()]
            outcomes.append((fields, text[used:].lstrip(b"\n"), tally.n_bad, tally.skipped))
        assert outcomes[0] == outcomes[1], text


@pytest.mark.parametrize("escapes", [None, True])
@pytest.mark.parametrize("separator", [b",", b" "])
def test_a_cut_is_always_at_the_start_of_a_record(separator, escapes):
    rng, grammar = random.Random(1), Grammar(separator, escapes=escapes)
    for _ in range(2000):
        text = soup(rng, separator) + soup(rng, separator)
        starts = {record.end for record in grammar.records(text, True)}
        cut = grammar.record_start(text, line_end(text, rng.randrange(len(text))), True)
        assert cut is None or cut in starts, text


SEEDS = [path.read_bytes() for path in sorted((Path(__file__).parent / "inputs").iterdir())]
SEEDS += [
    b",a,b,c\nx,1,0,2\ny,0,1.5,\n",
    b"%%MatrixMarket matrix array real symmetric\n2 2\n1\n2\n3\n",
    b"user,item,count,t\na,b,1,14/03/2026 10:00\nc,d,2,2026-03-01T10:00:00+01:00\n",
    b'{"user": {"id": 1}, "item": "\\ud83d", "count": 2, "t": 1772359200}\n' * 2,
    b'{"user": 1.0, "items": [1, 2], "t": 2026030109}{"user": NaN, "items": [{"a": 3}]}',
    b'user,item,t\n--,--,--\n\\N,"a\\"b",202603\n1,2,202604\n',
]
NOISE = [b'"', b",", b"\n", b"\r", b"\0", b"\xff", b"\x1b", b"#", b"{", b"[", b"-", b"9" * 30, b" "]
OPTIONS = [{}] * 6 + [{"time": "t"}, {"layout": "wide"}, {"header": False}, {"header": True}]
OPTIONS += [{"live": True}, {"skip_lines": 1}, {"input_format": "jsonl"}, {"weight": 3}]
OPTIONS += [{"layout": "lists"}, {"escape": "backslash"}]


def test_damaged_files_end_in_cells_or_a_clear_error(read_text):
    rng, n_read = random.Random(2), 0
    for _ in range(800):
        content = bytearray(rng.choice(SEEDS)[:400])
        for _ in range(rng.randint(1, 4)):
            start = rng.randrange(len(content) + 1)
            content[start : start + rng.choice([0, 1, 1, 9, 99])] = rng.choice([b"", *NOISE])
        options = {**rng.choice(OPTIONS), "skip_bad_lines": rng.random() < 0.5}
        try:
            outcome = read_text(bytes(content), **options)
        except InputError as error:
            said = [str(error)]
        else:
            said, n_read = outcome.report.notes, n_read + 1
            assert "" not in outcome.rows | outcome.columns
            assert all(0 < weight < float("inf") for weight in outcome.cells.values())
        assert all(line == printable(line) for line in said)
    assert n_read > 150
