import bz2
import gzip
import io
import lzma
import zipfile

import pyarrow as pa
import pytest

from dask_dclbm.errors import InputError
from dask_dclbm.readers import limits
from dask_dclbm.readers.formats.delimited.splitting import Splitter

CLEAN = "user,item,count\nana,tea,2\nbø,café,1\nana,jam,4\n"
CELLS = {("ana", "tea"): 2, ("bø", "café"): 1, ("ana", "jam"): 4}
HEADER, BODY = CLEAN.split("\n", 1)


def zipped(content):
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w", zipfile.ZIP_DEFLATED) as file:
        file.writestr("log.csv", content)
    return archive.getvalue()


COMPRESSORS = {
    "gzip": gzip.compress,
    "bzip2": bz2.compress,
    "xz": lzma.compress,
    "zstd": lambda content: pa.compress(content, "zstd", asbytes=True),
    "zip": zipped,
}
SAVED = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 big-endian": ("\ufeff" + CLEAN).encode("utf-16-be"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "utf-32": CLEAN.encode("utf-32"),
    "windows-1252": CLEAN.encode("cp1252"),
    "one stray byte": CLEAN.encode().replace("é".encode(), b"\xe9"),
    **{f"separator {m!r}": CLEAN.replace(",", m) for m in ("\t", ";", "|", "::", " ", " \t  ")},
    "space after separator": CLEAN.replace(",", ", "),
    "quotes after spaces": CLEAN.replace(",tea", ', "tea" '),
    "all quoted": "".join('"' + line.replace(",", '","') + '"\n' for line in CLEAN.splitlines()),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "mixed line ends": CLEAN.replace("2\n", "2\r\n").replace("1\n", "1\r"),
    "no last line end": CLEAN.rstrip(),
    "dos end of file": CLEAN + "\x1a",
    "blank lines": "\n" + CLEAN.replace("\n", "\n\n") + "  \n,,\n,\n",
    "comments": '# made by "us, today\n' + CLEAN.replace("2\n", "2\n# a, b, c\n#note\n"),
    "commented header": "# " + CLEAN,
    "title": "Plays, by user and item, in March, 2026\n\n" + CLEAN,
    "padded title": "Plays,,\n,,\n" + CLEAN,
    "details": "Made,by,us\nOn,2026-03-01,\nRows,3,\n\n" + CLEAN,
    "totals below": CLEAN + "Total,,7\n",
    "separator line": "sep=;\n" + CLEAN.replace(",", ";"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trailing separators below the header": HEADER + "\n" + BODY.replace("\n", ",,\n"),
    "joined": CLEAN.replace("2\n", "2\n\ufeffUser,Item,Count\n"),
    "pandas index": ",user,item,count\n0,ana,tea,2\n1,bø,café,1\n2,ana,jam,4\n",
    "r row names": '"user" "item" "count"\n"1" "ana" "tea" 2\n"2" bø café 1\n"3" ana jam 4\n',
    **{name: compress(CLEAN.encode()) for name, compress in COMPRESSORS.items()},
    "gzip members": gzip.compress(CLEAN[:20].encode()) + gzip.compress(CLEAN[20:].encode()),
}


@pytest.mark.parametrize("way", SAVED)
def test_a_log_saved_another_way_gives_the_same_cells(read_text, way):
    assert read_text(SAVED[way]).cells == CELLS


@pytest.mark.parametrize("way", SAVED)
def test_cuts_between_any_lines_change_nothing(read_text, tiny_spans, way):
    assert read_text(SAVED[way]).cells == CELLS


@pytest.mark.parametrize(
    ("way", "flag"),
    [
        ("utf-16", "--encoding"),
        ("windows-1252", "--encoding"),
        ("separator ';'", "--separator"),
        ("title", "--skip-lines"),
        ("comments", "--comment"),
        ("crlf", "--no-header"),
        ("joined", "repeating the header"),
    ],
)
def test_a_guess_is_told_with_its_flag(read_text, way, flag):
    assert flag in read_text(SAVED[way]).said


@pytest.mark.parametrize(
    ("content", "options", "pairs"),
    [
        ("ana,tea\nbo,jam\n", {"header": False}, ["ana tea", "bo jam"]),
        ("1,2\n3,4\n", {"header": True}, ["3 4"]),
        ("a;b,c\nd;e,f\n", {"separator": ",", "header": False}, ["a;b c", "d;e f"]),
        ("x,y\nz,w\nshop,aisle\na,b\n", {"skip_lines": 2}, ["a b"]),
        ('user,item\n"a,b\nc,d"\n', {"quote": "none"}, ['"a b', 'c d"']),
        ("user,item\n'a,b',c\n", {"quote": "'"}, ["a,b c"]),
        ("user,item\n# a,b\n", {"comment": "none"}, ["# a b"]),
        ("user,item\n;a,b\nc,d\n", {"comment": ";"}, ["c d"]),
        ("user,item\nаня,чай\n".encode("cp1251"), {"encoding": "cp1251"}, ["аня чай"]),
        ("user|item\nポ|表\n".encode("shift_jis"), {"encoding": "shift_jis"}, ["ポ 表"]),
        (b"user,item\nZo\xeb\xc3\xa9,a\n", {}, ["Zoëé a"]),
        ("ana,tea\nbo,tea\n", {}, ["ana tea", "bo tea"]),
        ("u1,i1\nu2,i22\n", {}, ["u1 i1", "u2 i22"]),
        ("shop,aisle\nnorth,a\n", {}, ["north a"]),
        ("# From\tTo\n0\t1\n0\t2\n", {}, ["0 1", "0 2"]),
        ("user,tag\n#a,#b\n%c,d\n", {}, ["#a #b", "%c d"]),
        ('user\titem\na\t"Weird Al" Y\nb\t12" pan\n', {}, ['a "Weird Al" Y', 'b 12" pan']),
        ("user,item\nuser,user\n", {}, ["user user"]),
        ("Ana B,green tea\nBo C,green tea\n", {}, ["Ana B green tea", "Bo C green tea"]),
    ],
)
def test_flags_and_evidence_decide_how_lines_are_read(read_text, content, options, pairs):
    assert sorted(map(" ".join, read_text(content, **options).cells)) == sorted(pairs)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (CLEAN + "cy,rye\n", ["line 5", "cy,rye", "2 fields"]),
        (CLEAN + "cy,rye,1,5\n", ["line 5", "4 fields"]),
        (CLEAN + 'cy,"rye,1\ndi,"oat",1\n', ["line 5", "--quote none"]),
        (CLEAN + 'cy,rye,"1', ["line 5", "not properly closed"]),
        (CLEAN + '"a\nb",c,1\n\ncy,rye,\n', ["line 8", "empty"]),
        ((CLEAN + "cy,rye,inf\n").replace("\n", "\r\n").encode("utf-16"), ["line 5", "infinite"]),
        (CLEAN + "cy,rye,nan\ncy\n", ["line 5", "'nan'"]),
        (CLEAN + "cy,rye,\x1b[31m\n", ["line 5", r"\x1b[31m"]),
        (CLEAN + "item,user,count\ntea,bo,1\n", ["line 5", "another order"]),
        ("user,item\nаня,чай\n".encode("cp1251"), ["line 2", "--encoding"]),
        ("user,item\nMichał,Łódź\n".encode("cp1250"), ["line 2", "--encoding"]),
        ("user,item\nana,tea,1,5\nbo,jam,2,5\n", ["line 2", "4 fields"]),
        ("ana\nbo\n", ["line 1", "--separator"]),
        ("", ["no events"]),
        (bytes(range(256)) * 4, ["not text"]),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", [".xlsx"]),
    ],
)
def test_an_error_gives_the_file_the_line_and_the_value(read_text, content, words):
    with pytest.raises(InputError) as caught:
        read_text(content)
    assert all(word in str(caught.value) for word in ["log.csv", *words]), caught.value


SPARK = {
    r'"12\" pan"': '12" pan',
    r'"the \"best\", green"': 'the "best", green',
    r'"12\""': '12"',
    r'"\"a\\b\"\\"': '"a\\b"\\',
    '"two\nlines \\" here"': 'two\nlines " here',
}


@pytest.mark.parametrize("n_before", [0, 30000])
@pytest.mark.parametrize("written", SPARK)
def test_backslash_escapes_are_read_wherever_they_first_appear(read_text, written, n_before):
    outcome = read_text("user,item\n" + "a,b\\c\n" * (n_before + 1) + f'a,{written}\na,"x,y"\n')
    assert outcome.columns == {"b\\c", SPARK[written], "x,y"}


def test_escapes_that_the_first_lines_show_hold_for_every_field(read_text, tiny_spans):
    content = "user,item\n" + 'a,"12\\", steel"\n' * 9 + 'a,"c:\\\\x,y"\n'
    assert read_text(content).columns == {'12", steel', "c:\\x,y"}


def test_a_backslash_is_plain_text_where_quotes_are_doubled(read_text):
    content = 'user,item\n"c:\\","d:\\\\x"\na,"say \\""hi"""\n'
    assert read_text(content).cells == {("c:\\", "d:\\\\x"): 1, ("a", 'say \\"hi"'): 1}


def test_a_flag_settles_the_escapes(read_text):
    assert read_text('user,item\na,"b\\\\c"\n', escape="backslash").columns == {"b\\c"}
    with pytest.raises(InputError, match="line 2"):
        read_text('user,item\na,"12\\" pan"\n', escape="none")


def test_a_named_encoding_is_held_to(read_text):
    with pytest.raises(InputError, match=r"line 3.*--encoding"):
        read_text(SAVED["windows-1252"], encoding="utf-8")


@pytest.mark.parametrize("name", COMPRESSORS)
def test_a_compressed_file_cut_short_is_refused(read_text, name):
    lines = "".join(f"u{number},i{number * 7919 % 1000},1\n" for number in range(30000))
    with pytest.raises(InputError, match=r"log\.csv.*cut short"):
        read_text(COMPRESSORS[name]((CLEAN + lines).encode())[:-12])


def test_bad_lines_can_be_skipped_and_are_counted(read_text, tiny_spans):
    outcome = read_text(CLEAN + 'a,b\nc,d,-1\n"e,f,1\n,g,x\n' * 20, skip_bad_lines=True)
    assert outcome.cells == CELLS
    assert (outcome.report.n_events, outcome.report.n_skipped) == (3, 80)
    assert "60 bad lines" in outcome.said
    assert "line 5" in outcome.said


@pytest.fixture
def long_log(monkeypatch):
    monkeypatch.setattr("dask_dclbm.readers.formats.base.text.SPAN_BYTES", 2**17)
    monkeypatch.setattr("dask_dclbm.readers.content.input_files.BLOCK_BYTES", 2**15)
    return b"user,item,count\n" + b"".join(b"%d,%d,1\n" % (n, n % 7) for n in range(40000))


@pytest.mark.parametrize(
    ("line", "cell"),
    [
        (b"NA,007,1", ("NA", "007")),
        (b"Zo\xeb,1,1", ("Zoë", "1")),
        (b'"a\n1,2,3\n",b,1', ("a\n1,2,3\n", "b")),
    ],
)
def test_what_first_appears_far_in_is_read_as_on_line_two(read_text, long_log, line, cell):
    outcome = read_text(long_log + line + b"\n")
    assert sum(len(piece.parts) for piece in outcome.plan.pieces) > 2
    assert (outcome.cells[cell], outcome.cells.total()) == (1, 40001)


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_an_error_far_in_has_its_own_line_number(read_text, long_log, pack):
    with pytest.raises(InputError, match=r"line 40002: the weight 'many'"):
        read_text(pack(long_log + b"a,b,many\n"))


@pytest.mark.parametrize(
    "way", ["bom", "crlf", "all quoted", "windows-1252", "separator '::'", "separator ' '", "title"]
)
def test_regular_text_is_never_read_line_by_line(read_text, monkeypatch, way):
    monkeypatch.delattr(Splitter, "by_line")
    assert read_text(SAVED[way]).cells == CELLS


@pytest.mark.parametrize("n_before", [0, 50000])
def test_a_line_past_the_limit_is_refused(read_text, n_before):
    content = gzip.compress(b"user,item\n" + b"a,b\n" * n_before + b"x" * 5 * limits.LINE_BYTES, 1)
    with pytest.raises(InputError, match=f"line {n_before + 2}: .*limit of 4 MiB"):
        read_text(content, skip_bad_lines=True)


def test_a_quote_that_never_closes_does_not_swallow_the_file(read_text):
    with pytest.raises(InputError, match=r"line 3: .*not properly closed"):
        read_text(b'user,item\na,b\nc,"d\n' + (b"e" * 999 + b",f\n") * 9000)


def test_an_id_past_the_limit_is_a_bad_line(read_text):
    with pytest.raises(InputError, match=r"line 5: the id 'xxx.*limit"):
        read_text(CLEAN + "x" * (limits.ID_BYTES + 1) + ",b,1\n")
