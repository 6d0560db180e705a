"""Opening, choosing and searching in the page, in a real browser."""

from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp

from dask_dclbm.report.text.wording import amount, times
from dask_dclbm.report.views.colours import Scale

MARKUP = "<img src=x onerror=alert(1)></script>"
COLOUR_AT_MARKER = """() => {
  const [canvas, marker] = ["#plot canvas", "#marker"].map((each) => document.querySelector(each));
  const copy = new OffscreenCanvas(1, 1).getContext("2d");
  copy.drawImage(canvas, -marker.offsetLeft - 9, -marker.offsetTop - 9);
  return [...copy.getImageData(0, 0, 1, 1).data];
}"""


def headings(page, side):
    return labels_in(page.locator(f"#{side}-tree"))


def labels_in(part):
    return part.locator(".heading").evaluate_all("all => all.map((one) => one.dataset.label)")


def chosen(page):
    """The labels of the chosen block's row and column."""
    return sorted(page.locator("#chosen .label").all_text_contents(), reverse=True)


@pytest.fixture
def check_verdict(deep, deep_cells, members_of):
    """Holds what the page says of the chosen block against the label tables. Returns its lift."""
    cells = deep_cells.matrix.toarray()

    def check(page):
        rows, columns = (members_of(deep, label) for label in chosen(page))
        seen = cells[rows][:, columns].sum()
        expected = cells[rows].sum() * cells[:, columns].sum() / cells.sum()
        assert (
            f"holds {amount(seen)} event{'s' * int(seen != 1)}, where {amount(expected)} are "
            f"expected: a lift of {times(seen / expected)}."
        ) in page.inner_text("#verdict")
        return seen / expected

    return check


def test_the_mouse_opens_a_group_down_to_the_fit_and_closes_it(
    deep, members_of, open_report, check_verdict
):
    page = open_report(deep)
    top = headings(page, "columns")
    assert (len(headings(page, "rows")), len(top)) == deep.levels[0]
    within = page.locator("#columns-tree")
    while within.locator(".band .toggle").count():
        before = headings(page, "columns")
        within.locator(".band .toggle").first.click()
        after = headings(page, "columns")
        (group,), parts = set(before) - set(after), set(after) - set(before)
        assert len(parts) > 1
        in_parts = sum(members_of(deep, part) for part in parts)
        np.testing.assert_array_equal(in_parts, members_of(deep, group))
        within = page.locator("#columns-tree .group").first
    assert not any("/" in label for label in labels_in(within))
    rows, columns = headings(page, "rows"), headings(page, "columns")
    for place in (0, 1, len(rows) * len(columns) - 1):
        block = page.locator(".block").nth(place)
        block.click(force=True)
        assert chosen(page) == [rows[place // len(columns)], columns[place % len(columns)]]
        lift = check_verdict(page)
        assert block.inner_text() == times(lift)
        assert page.locator("#marker").bounding_box() == pytest.approx(block.bounding_box(), abs=1)
        scale = Scale.for_lift(np.array([8.0]))
        assert page.evaluate(COLOUR_AT_MARKER)[:3] == scale.palette[scale.levels(lift)].tolist()
    page.locator("#columns-tree .group > .toggle").first.click()
    assert headings(page, "columns") == top


def test_the_keyboard_moves_opens_and_closes(deep, members_of, open_report, check_verdict):
    page = open_report(deep)
    top = headings(page, "rows"), headings(page, "columns")
    page.focus("#plot")
    for key in ["ArrowUp", "ArrowLeft"] * 12 + ["ArrowDown"]:
        page.keyboard.press(key)
    assert chosen(page) == [top[0][1], top[1][0]]
    for _ in deep.levels[1:]:
        before = chosen(page)
        page.keyboard.press("Enter")
        for group, part in zip(before, chosen(page), strict=True):
            assert members_of(deep, group)[members_of(deep, part)].all()
        check_verdict(page)
    assert chosen(page) != [top[0][1], top[1][0]]
    for _ in deep.levels[1:]:
        page.keyboard.press("Escape")
    assert (headings(page, "rows"), headings(page, "columns")) == top
    # A toggle is drawn anew when it is pressed, and must keep the focus.
    page.locator("#rows-tree .toggle").first.press("Enter")
    assert len(headings(page, "rows")) > len(top[0])
    page.keyboard.press("Space")
    assert headings(page, "rows") == top[0]


def test_each_suggested_level_can_be_shown_whole(deep, open_report, check_verdict):
    page = open_report(deep)
    for k, n in deep.levels[::-1]:
        page.get_by_role("button", name=f"{k} × {n}", exact=True).click()
        assert page.inner_text("#levels [aria-pressed=true]") == f"{k} × {n}"
        while page.is_visible("#columns-more"):
            page.click("#columns-more")
        suffix = "" if n == 60 else f"/{n}"
        labels = page.locator("#columns .path b").all_inner_texts()
        assert sorted(labels) == sorted(f"C{number}{suffix}" for number in range(n))
        check_verdict(page)


def test_the_search_finds_a_member_by_name_or_id(deep, members_of, open_report):
    page = open_report(deep)
    assert page.inner_text("#scope") == "Searches all 600 products and all 1,500 customers."
    page.keyboard.press("/")
    page.keyboard.type("cafe 59")
    assert page.inner_text("#matches") == "16 matches; these are the first 10."
    assert page.locator("#hits .member").first.inner_text() == "Café 59"
    page.keyboard.press("ArrowDown")
    second = page.inner_text("#hits [aria-selected=true] .member")
    page.keyboard.press("Enter")
    assert page.inner_text("#chosen .found bdi") == second != "Café 59"
    assert members_of(deep, chosen(page)[1])[int(second.split()[1])]
    page.fill("#query", "1234")
    page.click("#hits li")
    assert chosen(page)[0] == f"R{deep.rows()['cluster'][1234]}"
    page.fill("#query", "nobody")
    assert page.inner_text("#matches") == "No match."


@pytest.fixture(scope="module")
def huge(write_labelled):
    """1,024 × 1,024 clusters. No block is empty or whole, and the names do not compress."""
    random, n = np.random.default_rng(0), 1024
    blocks = random.lognormal(0, 2, (n, n)) + 3000 * np.eye(n)
    # Each cluster of columns has one that is dense, and fifteen with a single cell.
    matrix = sp.hstack([sp.csr_matrix(blocks), *[900 * sp.eye(n)] * 15], "csr")
    names = {at: f"{at:05} {random.bytes(100).hex()}" for at in range(16 * n)} | {7: MARKUP}
    labels, ids = (np.arange(n), np.arange(16 * n) % n), [f"user {at}" for at in range(n)]
    return write_labelled(matrix, *labels, ids, column_names=names)


@pytest.mark.parametrize("width", [1280, 360])
def test_a_thousand_clusters_a_side_fit_in_one_small_page(huge, open_report, width):
    assert np.count_nonzero(huge.summary["column_cluster_sizes"]) == 1024
    assert Path(huge.report_path).stat().st_size < 5_000_000
    page = open_report(huge, width)
    assert len(headings(page, "rows")) <= 12 >= len(headings(page, "columns"))
    assert " of 16,384 columns and all 1,024 rows." in page.inner_text("#scope")
    page.fill("#query", "onerror")
    page.click("#hits li")
    assert page.inner_text("#chosen .found bdi") == MARKUP
    assert page.locator("#blocks img").count() == 0
    assert chosen(page)[1] == f"C{huge.columns()['cluster'][7]}"
    page.click("#levels button >> nth=0")
    page.keyboard.press("/")
    page.keyboard.type("user 1000\n")
    for _ in huge.levels:
        page.keyboard.press("Enter")
    row, column = huge.rows()["cluster"][1000], huge.columns()["cluster"][1000]
    assert chosen(page) == [f"R{row}", f"C{column}"]
    stated = float(page.inner_text("#verdict").split("about ")[1].split()[0].replace(",", ""))
    assert stated == pytest.approx(huge.profile.blocks[row, column], rel=0.005)
    page.click("#levels button >> nth=-1")
    page.click("#plot")
    assert not any("/" in label for label in chosen(page))
    assert page.evaluate("document.documentElement.scrollWidth") == width
