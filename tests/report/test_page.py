import re
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

from dask_dclbm.chunks import from_scipy
from dask_dclbm.fitting.fit import fit_matrix
from dask_dclbm.fitting.settings import FitSettings
from dask_dclbm.report import terminal_summary, write_report
from dask_dclbm.results import verify_result
from dask_dclbm.runtime import SerialRuntime
from dask_dclbm.simulation import PlantedLog


@pytest.fixture
def blocks(result, cells):
    """The events of each pair of cluster numbers, from the label tables alone."""
    events, rows, columns = cells.tocoo(), result.rows()["cluster"], result.columns()["cluster"]
    pairs = rows.to_numpy()[events.row], columns.to_numpy()[events.col]
    return pd.crosstab(*pairs, events.data, aggfunc="sum")


def test_choosing_a_block_shows_its_clusters_and_its_true_numbers(result, blocks, open_report):
    page = open_report(result)
    rows, columns = (
        page.locator(f"#map .{way} span").all_inner_texts() for way in ("down", "across")
    )
    assert len(rows) * len(columns) == blocks.size == 12
    for place in (0, 5, 11):
        row, column = rows[place // 4], columns[place % 4]
        k, j = int(row[1:]), int(column[1:])
        expected = blocks.loc[k].sum() * blocks[j].sum() / blocks.sum(axis=None)
        block = page.locator(".block").nth(place)
        block.click()
        assert page.locator("#chosen h3 b").all_inner_texts() == [row, column]
        assert page.inner_text("#verdict").startswith(
            f"{row} × {column} holds {blocks[j][k]:,} events, where {expected:,.0f} are expected: "
            f"a lift of {blocks[j][k] / expected:.2f}×."
        )
        assert float(block.inner_text()[:-1]) == pytest.approx(blocks[j][k] / expected, abs=0.05)
        assert page.locator("#marker").bounding_box() == pytest.approx(block.bounding_box(), abs=1)
    page.select_option("#choose-rows", label=rows[0])
    assert page.locator("#chosen h3 b").all_inner_texts() == [rows[0], columns[-1]]


def test_cards_and_bars_hold_the_numbers_of_the_labels(result, blocks, open_report):
    page = open_report(result)
    for side, letter in (("rows", "R"), ("columns", "C")):
        labels = getattr(result, side)()
        for number, members in labels.groupby("cluster"):
            card = page.locator(f"#{letter}{number}")
            share = members["degree"].sum() / labels["degree"].sum()
            assert card.locator(".size").inner_text() == f"{len(members)} {side}"
            assert card.locator(".events").inner_text() == f"{share:.0%} of events"
    for number, events in blocks.iterrows():
        first = page.locator(f".bars a[href='#R{number}'] + .bar div").first
        assert first.inner_text() == f"C{events.idxmax()} {events.max() / events.sum():.0%}"
        assert (
            page.locator(f"#R{number} .favours a")
            .first.inner_text()
            .startswith(f"C{events.idxmax()}")
        )
    confident = (result.rows()["probability"] >= 0.9).mean()
    stated = re.search(r"([\d.]+)% of the rows reach", page.inner_text("#certainty"))
    assert float(stated[1]) == pytest.approx(100 * confident, abs=0.5)


def test_ids_and_names_appear_as_text(result, open_report):
    page = open_report(result)
    shown = page.locator("#R5 bdi").all_inner_texts()
    assert shown == result.top_members("rows", 5, n=8)["id"].tolist()
    assert shown[0].startswith("</script><b>")
    assert re.fullmatch(r"film \\x1b\[2J\d+\\u202e", page.locator("#C0 bdi").first.inner_text())
    assert page.title().startswith("</script><b>title")
    assert page.locator("bdi *, header b").count() == 0


def test_a_scheduled_run_shows_flows_history_and_sizes_tried(result, open_report):
    page = open_report(result)
    assert "R1 split into R1 and R5. New: R5. Ended: R2." in page.inner_text("#changes")
    assert "R1 → R5: 180" in page.locator(".flows title").all_text_contents()
    assert page.locator(".history").first.locator(".name").all_text_contents() == [
        "R0",
        "R1",
        "R2",
        "R5",
    ]
    assert page.locator("#sizes circle").count() == 4 + 1  # Not the sampled one; the best twice.
    assert page.locator("#sizes .name").text_content() == "3 × 4"


@pytest.mark.parametrize(("k", "n"), [(1, 1), (40, 60)])
def test_extreme_sizes_work_on_a_phone(write_labelled, open_report, k, n):
    drawn = PlantedLog(1000, 600, k, n, n_events=40_000).draw()
    names = dict.fromkeys(range(600), "W" * 300)
    result = write_labelled(drawn.matrix, drawn.row_labels, drawn.column_labels, column_names=names)
    page = open_report(result, width=340)
    assert page.evaluate("[...document.images].map((image) => image.naturalWidth)") == [768] * 3
    page.select_option("#choose-columns", label=f"C{n - 1}")
    assert page.locator("#chosen h3 b").last.inner_text() == f"C{n - 1}"
    for link in page.locator(".bars a[href='#R39']").all():
        assert page.locator("#R39").is_hidden()
        link.click()
    assert page.locator(f"#R{k - 1}").is_visible()
    assert page.evaluate("document.documentElement.scrollWidth") == 340


def test_the_page_stays_under_3_mb_with_hundreds_of_clusters_and_long_names(write_labelled):
    cells = sp.csr_matrix(np.random.default_rng(0).lognormal(8, 2, (1200, 1200)))
    labels, names = np.arange(1200) % 300, dict.fromkeys(range(1200), "\x01&\u202e" * 100)
    result = write_labelled(cells, labels, labels, row_names=names, column_names=names)
    page = Path(result.report_path).read_bytes()
    assert len(page) < 3_000_000
    assert b"Only the 256 row clusters with most events are shown" in page


def test_warnings_and_what_is_left_out_come_first(fit, write, write_labelled):
    result = write(replace(fit, data_warnings=("Mind <this>.",), converged=False))
    header = Path(result.report_path).read_text().split("</header>")[0]
    assert "Mind &lt;this&gt;." in header
    assert "before it converged" in header
    result = write_labelled(sp.csr_matrix([[1e-6, 0, 0]]), np.array([0]), np.array([0, 0, 0]))
    page = Path(result.report_path).read_text()
    assert "1 row and 1 column form a single block" in page
    assert "2 columns (no events)" in page


@settings(max_examples=10)
@given(st.integers(1, 9), st.integers(1, 9), st.booleans(), st.integers(0, 9999))
def test_any_small_fit_has_a_report_with_finite_numbers(write, m, n, degree_corrected, seed):
    random = np.random.default_rng(seed)
    dense = (random.random((m, n)) < 0.5) * 10 ** random.uniform(-6, 9 * random.random(), (m, n))
    dense[0, 0] = 1
    sizes = (random.integers(np.count_nonzero(dense.sum(axis))) + 1 for axis in (1, 0))
    asked = FitSettings(*sizes, search="none", degree_corrected=degree_corrected)
    result = write(fit_matrix(from_scipy(sp.csr_matrix(dense)), asked, SerialRuntime()))
    text = re.sub(r'base64,[^"]+', "", Path(result.report_path).read_text())
    assert not re.search(r"\b(nan|inf|NaN|Infinity|None)\b", text + terminal_summary(result))


def test_names_can_be_given_later(fit, write):
    result = write(fit)
    write_report(result, column_names=pd.DataFrame({"id": range(120), "name": "Casablanca"}))
    assert "Casablanca" in Path(result.report_path).read_text()
    verify_result(result.path)


def test_a_report_needs_neither_matplotlib_nor_the_kernels(result):
    script = (
        "import sys; from dask_dclbm import load_result, report\n"
        "report.write_report(load_result(sys.argv[1]))\n"
        "sys.exit(' '.join({'matplotlib', 'numba'} & set(sys.modules)) or 0)"
    )
    subprocess.run([sys.executable, "-c", script, result.path], check=True)
