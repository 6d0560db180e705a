import csv
import io
import random

import pytest

from dask_dclbm.errors import InputError


def log_with_strays(separator, line_end, opens_in, closes_in, n_swallowed, n_fields=3):
    rng = random.Random(0)
    lines = [[f"u{rng.randrange(50)}", f"song {rng.randrange(9)}", "1"] for _ in range(3000)]
    lines[1500][opens_in] = '"' + lines[1500][opens_in]
    lines[1499 + n_swallowed][closes_in] += '"'
    lines.insert(0, ["user", "item", "count"])
    return "".join(separator.join(line[:n_fields]) + line_end for line in lines)


@pytest.mark.parametrize(("separator", "line_end"), [(",", "\n"), ("\t", "\r\n"), ("::", "\r")])
@pytest.mark.parametrize(("opens_in", "closes_in"), [(1, 1), (0, 1)])
@pytest.mark.parametrize(("n_swallowed", "n_fields"), [(3, 2), (1200, 3)])
def test_lines_between_stray_quotes_are_never_lost(
    read_text, separator, line_end, opens_in, closes_in, n_swallowed, n_fields
):
    content = log_with_strays(separator, line_end, opens_in, closes_in, n_swallowed, n_fields)
    with pytest.raises(InputError, match=f"line 1502: .* {n_swallowed:,} lines .*--quote none"):
        read_text(content, skip_bad_lines=True)
    assert read_text(content, quote="none").report.n_events == 3000


def test_stray_quotes_are_found_across_blocks_and_spans(read_text, tiny_spans):
    with pytest.raises(InputError, match=r"line 1502: .* 40 lines"):
        read_text(log_with_strays(",", "\n", 1, 1, 40))


def test_naming_the_quote_keeps_the_field_whole(read_text):
    outcome = read_text(log_with_strays(",", "\n", 1, 1, 3), quote='"')
    assert (outcome.report.n_events, outcome.warned) == (2998, "")


def test_stray_quotes_on_neighbouring_lines_are_a_warning(read_text):
    assert "--quote none" in read_text(log_with_strays(",", "\n", 1, 1, 2)).warned


def test_stray_quotes_are_found_among_real_fields_of_several_lines(read_text):
    real = 'ana,"green\ntea,\nin a tin",1\n' * 9
    with pytest.raises(InputError, match="line 29"):
        read_text(f'user,item,count\n{real}bo,"half,1\ncy,jam,2\ndi,7",3\n')


def test_stray_quotes_are_found_in_lists(read_text):
    with pytest.raises(InputError, match=r"line 1: .*--quote none"):
        read_text('d1 the "cat\nd2 a dog\nd3 one bird" sang\n', layout="lists")


@pytest.mark.parametrize(
    "rows",
    [
        [["ana", "tea", "two\nlines"]],
        [["ana", "tea", "12 High St\nSpringfield, IL, USA"]] * 3,
        [["1", "10", "Great\nlove it,yes,ok\nreally,I,do"]],
        [["ana", "tea", "Good\nyes,no,maybe\nthis,that,more"]] + [["bo", "jam", "a\nb\nc"]] * 5,
    ],
)
def test_real_fields_of_several_lines_raise_no_alarm(read_text, rows):
    text = io.StringIO()
    csv.writer(text).writerows([["user", "item", "note"], *rows])
    outcome = read_text(text.getvalue())
    assert (outcome.report.n_events, outcome.warned) == (len(rows), "")
