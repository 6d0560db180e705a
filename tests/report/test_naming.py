"""The first screen of a nightly page, and naming its groups, in a real browser."""

import re

import pandas as pd
import pytest

import dask_dclbm
from dask_dclbm.report.text.wording import percent

WIDTHS = [1280, 360]
GIVEN = [("rows", 5, number, f"Segment {letter}") for number, letter in enumerate("ABCDE")]
FIELDS = ["side", "n_clusters", "cluster", "name"]


@pytest.fixture(scope="module")
def nights(deep_cells, tmp_path_factory):
    """Two fits at the cap of clusters. The second has more events, and names for five groups."""
    folder, cells = tmp_path_factory.mktemp("nights"), deep_cells.matrix.tocoo()
    log = pd.DataFrame({"customer": cells.row, "product": cells.col, "count": cells.data})
    options = {"levels": [(5, 7)], "max_clusters": 24}
    options["column_names"] = {column: f"Café {column}" for column in range(600)}
    first = dask_dclbm.fit(log.sample(frac=0.8, random_state=0), folder / "first", **options)
    names = pd.DataFrame(GIVEN, columns=FIELDS)
    second = dask_dclbm.fit(
        log, folder / "second", warm_start=first, cluster_names=names, **options
    )
    return first, second


@pytest.mark.parametrize("width", WIDTHS)
def test_the_first_screen_speaks_of_one_level_by_names(nights, open_report, width):
    first, second = nights
    page = open_report(second, width)
    assert page.inner_text("h1") == "1,500 customers fall into 5 groups, and 600 products into 7"
    assert sorted(page.locator("#rows-tree .given").all_inner_texts()) == [n for *_, n in GIVEN]
    assert page.locator("#columns-tree .heading").count() == 7
    both = first.rows(n_clusters=5).merge(second.rows(n_clusters=5), on="id")
    moved = both["cluster_x"] != both["cluster_y"]
    assert 0 < moved.sum() < second.summary["changes"]["rows"]["moved"]
    assert f"{percent(moved.mean())} of the customers" in page.inner_text("#findings")
    assert f"{moved.sum():,} of {len(both):,} moved" in page.inner_text("#changes")
    assert "Segment A" in page.text_content(".flows svg")
    assert "“Segment " in page.inner_text("#findings")

    seen = " ".join(page.inner_text(part) for part in ("header", "#blocks", "#changes"))
    assert not re.search(r"\b[RC]\d+\b|nats|--\w|result\.\w|\.parquet", seen)
    assert "which is the cap" in page.inner_text("#fit")
    assert not any(banner.is_visible() for banner in page.locator(".caution").all())
    assert page.evaluate("document.documentElement.scrollWidth") == width


@pytest.mark.parametrize("width", WIDTHS)
def test_typed_names_are_saved_as_a_file_that_names_the_tables(
    nights, open_report, tmp_path, width
):
    result, typed = nights[1], '=Tea / "cakes", <b>é'
    page = open_report(result, width)
    assert page.is_hidden("#saving")
    number = int(result.columns(n_clusters=7)["cluster"].max())
    page.click(f"#columns-tree [data-label='C{number}/7']")
    page.locator("#chosen input").first.press_sequentially(typed)
    assert page.inner_text("#columns-tree .given") == typed
    assert typed in page.inner_text("#verdict")
    assert page.input_value(f"#columns [data-label='C{number}/7'] input") == typed
    page.fill("#rows [data-label='R4/5'] input", "")
    with page.expect_download() as saving:
        page.click("#save-names")
    path = tmp_path / saving.value.suggested_filename
    saving.value.save_as(path)
    assert "\"'=Tea" in path.read_text()

    cut = dask_dclbm.cut(nights[0], tmp_path / "cut", 5, 7, cluster_names=path)
    assert cut.clusters("columns")["name"].dropna().to_dict() == {number: typed}
    assert cut.clusters("rows")["name"].dropna().tolist() == [n for *_, n in GIVEN[:4]]


def test_a_cut_opens_with_its_own_clusters(deep, open_report, tmp_path):
    size = deep.levels[0][1] + 5
    page = open_report(dask_dclbm.cut(deep, tmp_path, n_column_clusters=size))
    assert page.locator("#columns-tree .heading").count() == size
    assert page.inner_text("h1").endswith(f"600 products into {size}")
    assert page.locator("#rows-tree .heading").count() == deep.levels[0][0]


def test_a_card_shows_the_reach_of_its_favourites(deep, deep_cells, members_of, open_report):
    card = open_report(deep).locator("#rows .card").first
    has = deep_cells.matrix.toarray()[members_of(deep, card.get_attribute("data-label"))] > 0
    lines = re.findall(r"Café (\d+)\s+(\S+%)", card.locator(".reach").inner_text())
    assert len(lines) == 5
    assert all(reach == percent(has[:, int(column)].mean()) for column, reach in lines)
