import re
import shutil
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

import dask_dclbm
from dask_dclbm.chunks import from_scipy
from dask_dclbm.fitting.fit import fit_matrix
from dask_dclbm.options.settings import FitSettings
from dask_dclbm.progress import Note
from dask_dclbm.public_result import load_result
from dask_dclbm.report import terminal_summary, write_report
from dask_dclbm.report.text.wording import percent
from dask_dclbm.results import verify_result
from dask_dclbm.results.format.cluster_names import ClusterName
from dask_dclbm.results.reading.stored import with_cluster_names
from dask_dclbm.runtime import SerialRuntime
from dask_dclbm.simulation import PlantedLog


def test_cards_and_bars_hold_the_numbers_of_the_labels(deep, deep_cells, members_of, open_report):
    page, cells = open_report(deep), deep_cells.matrix.toarray()
    for side, noun, axis in (("rows", "customers", 1), ("columns", "products", 0)):
        cards = page.locator(f"#{side} .card").all()
        assert len(cards) == deep.levels[0][1 - axis]
        for card in cards:
            label, text = card.get_attribute("data-label"), card.inner_text()
            members = members_of(deep, label)
            assert f"{members.sum():,} {noun}" in text
            assert f"{percent(cells.sum(axis)[members].sum() / cells.sum())} of events" in text
            assert "cluster {} in result.{side}(n_clusters={})".format(
                *label[1:].split("/"), side=side
            ) in " ".join(text.split())
            listed = re.findall(
                r"^(?:Café )?(\d+)\s+(\d[\d,]*)$", card.locator("table").last.inner_text(), re.M
            )
            assert len(listed) == min(8, members.sum())
            for member, degree in listed:
                assert members[int(member)]
                assert degree == f"{cells.sum(axis)[int(member)]:,.0f}"
    columns = page.locator("#columns .label").all_inner_texts()
    first_parts = page.locator(".bar > :first-child").all()
    for row, part in zip(page.locator("#bars > .link b").all(), first_parts, strict=True):
        own = cells[members_of(deep, row.inner_text())].sum(0)
        shares = {label: own[members_of(deep, label)].sum() / own.sum() for label in columns}
        largest = max(shares, key=shares.get)
        assert part.get_attribute("title").startswith(f"{largest}: {percent(shares[largest])}")
    confident = (deep.rows()["probability"] >= 0.9).mean()
    assert f"{percent(confident)} of the customers reach" in page.inner_text("#certainty")


def test_with_repeats_each_card_says_how_well_its_cluster_repeats(open_report, tmp_path):
    # Two clear groups, and customers on a map who buy what is near them.
    random = np.random.default_rng(0)
    rows = random.integers(1_000, size=25_000)
    places = random.uniform(0, 14, (1_000, 2))[rows] + random.normal(0, 1.5, (len(rows), 2))
    near = np.floor(places).astype(int) % 14 @ [14, 1]
    columns = np.where(rows < 800, near, 200 + rows % 2 * 20 + random.integers(20, size=len(rows)))
    log = pd.DataFrame({"customer": rows, "product": columns})
    result = dask_dclbm.fit(log, tmp_path, n_row_clusters=14, n_column_clusters=14, n_repeats=4)
    page, size = open_report(result), result.levels[0][0]
    clusters, verdicts = result.clusters("rows", size), set()
    for number, cluster in clusters.iterrows():
        text = page.inner_text(f"#rows [data-label='R{number}/{size}'] .stability")
        assert f"{percent(cluster['stability'])} stay in a fresh fit" in text
        assert text.startswith("Solid") == (cluster["stability"] >= 0.8)
        links = page.locator(f"#rows [data-label='R{number}/{size}'] .stability .link").all()
        assert [link.get_attribute("title") for link in links] == [
            page.inner_text(f"#rows [data-label='R{other}/{size}'] h3").replace("\xa0", " ")
            for other in cluster["trades_with"]
        ]
        verdicts.add(text.split()[0])
    assert "Solid" in verdicts
    assert len(verdicts) > 1
    overall = percent(result.rows()["stability"].mean())
    assert f"14 clusters of customers: {overall} stay" in page.inner_text("#stability")
    overall = percent(result.rows(n_clusters=size)["stability"].mean())
    assert f"about {overall} of the customers" in page.inner_text("#findings")
    assert f"about {overall} of the customers" in terminal_summary(result)


def test_cards_show_attributes_and_pins_as_text(open_report, tmp_path):
    log = PlantedLog(600, 120, 3, 4, n_events=30_000).draw()
    markup, wrong = "<b>{{7*7}}</script>", int(np.flatnonzero(log.row_labels == 1)[0])
    kinds = np.array([markup, "garden", "kitchen", "office"])[log.column_labels]
    pins = dict.fromkeys([*np.flatnonzero(log.row_labels == 0)[:5].tolist(), wrong], "<i>loyal")
    table = pd.DataFrame({"id": range(120), "<u>aisle": kinds, "shelf": np.arange(120) % 2})
    result = dask_dclbm.fit(log.matrix, tmp_path, column_attributes=table, row_pins=pins)
    page = open_report(result)
    assert len(page.locator("main u, .card b b, .card h3 i").all()) == 0
    titles = page.locator("#columns .card h3").all_inner_texts()
    assert sorted(titles) == sorted([f"<u>aisle {markup}", "garden", "kitchen", "office"])
    garden = result.attributes("columns").query("value == 'garden'").iloc[0]
    text = page.inner_text(f"#columns [data-label=C{garden['cluster']}] .traits")
    assert f"garden <u>aisle {percent(garden['share'])} {garden['lift']:.1f}×" in " ".join(
        text.split()
    )
    said = page.inner_text("#columns-attributes")
    assert "“<u>aisle” helped to shape" in said
    assert "“shelf” played no part" in said
    assert "<i>loyal" in page.locator("#rows-tree .given").all_inner_texts()
    assert re.search(rf"^{wrong}\s+R\d <i>loyal\s+R\d\s", page.inner_text("#rows-pins"), re.M)


def test_ids_and_names_appear_as_text(result, open_report):
    page = open_report(result)
    shown = page.locator("#rows [data-label=R5] .leader bdi").all_inner_texts()
    assert shown == result.top_members("rows", 5, n=8)["id"].tolist()
    assert shown[0].startswith("</script><b>")
    escaped = r"film \\x1b\[2J\d+\\u202e"
    assert re.fullmatch(escaped, page.locator("#columns td bdi").first.inner_text())
    assert re.fullmatch(escaped, page.locator("#columns-tree .name").first.inner_text())
    assert page.title().startswith("</script><b>title")
    page.fill("#query", "</script><b>17<")
    assert page.inner_text("#hits .member") == """</script><b>17</b>"'&amp;{{7*7}}<!--"""
    assert page.locator("bdi b, header b").count() == 0


def test_without_its_script_the_page_shows_the_top_level(deep, browser):
    with browser.new_context(java_script_enabled=False) as context:
        page = context.new_page()
        page.goto(Path(deep.report_path).as_uri())
        assert page.locator("#query").is_hidden()
        assert page.inner_text("#blocks").count("Drawn to Café") == deep.levels[0][0]


def test_a_scheduled_run_shows_flows_history_and_sizes_tried(result, open_report):
    page = open_report(result)
    named = [ClusterName("rows", None, number, f"<b>{number}") for number in (0, 1, 5)]
    write_report(with_cluster_names(result, named)[0])
    page.reload()
    said = "“<b>1” split into “<b>1” and “<b>5”. New: “<b>5”. Ended: “former no. 2”."
    assert said in page.inner_text("#changes")
    assert "<b>1 → <b>5: 180" in page.locator(".flows title").all_text_contents()
    lines = page.locator(".history").first.locator(".name").all_text_contents()
    assert lines == ["<b>0", "<b>1", "former no. 2", "<b>5"]
    write_report(result)
    assert page.locator("#sizes circle").count() == 4 + 1  # Not the sampled one; the best twice.
    assert page.locator("#sizes .name").text_content() == "3 × 4"


@pytest.mark.parametrize(("k", "n"), [(1, 1), (2, 3), (1, 30)])
def test_small_fits_with_long_names_work_on_a_phone(write_labelled, open_report, k, n):
    drawn = PlantedLog(200, 150, k, n, n_events=8_000).draw()
    names = dict.fromkeys(range(150), "W" * 300)
    result = write_labelled(drawn.matrix, drawn.row_labels, drawn.column_labels, column_names=names)
    page = open_report(result, width=340)
    assert page.evaluate("[...document.images].map((image) => image.naturalWidth)") == [768] * 2
    assert page.locator(".heading").count() == sum(result.levels[0])
    page.fill("#query", "W" * 300)
    assert page.inner_text("#matches").startswith("150 matches")
    for key in ("Enter", "ArrowDown", "ArrowRight", "Enter", "Escape", "Escape"):
        page.keyboard.press(key)
    assert not re.search("NaN|undefined|Infinity|null", page.inner_text("body"))
    assert page.evaluate("document.documentElement.scrollWidth") == 340


def test_a_result_of_the_released_format_can_be_explored(open_report, tmp_path):
    fixture = Path(__file__).parents[1] / "results" / "result_v1"
    result = load_result(shutil.copytree(fixture, tmp_path / "result"))
    write_report(result)
    page, member = open_report(result), result.rows().iloc[0]
    assert "all 30 rows" in page.inner_text("#scope")
    page.fill("#query", member["id"])
    page.locator("#hits li", has_text="row ").first.click()
    assert page.get_attribute("#chosen .card", "data-label") == f"R{member['cluster']}"


def test_empty_clusters_are_left_out_of_every_level(deep_cells, write_labelled, open_report):
    result = write_labelled(deep_cells.matrix, deep_cells.row_labels + 1, deep_cells.column_labels)
    page, sizes = open_report(result), result.clusters("rows")["size"]
    assert "Not shown, for want of members: R0." in page.inner_text("#fit")
    page.click("#levels button >> nth=-1")
    shown = [one.get_attribute("data-label") for one in page.locator("#rows-tree .heading").all()]
    assert sorted(shown) == sorted(f"R{number}" for number in sizes.index[sizes > 0])


@pytest.mark.parametrize(
    "options", [{"directed": True}, {"tie_labels": True}, {"method": "spectral"}], ids=str
)
def test_networks_and_baselines_can_be_explored(open_report, tmp_path, options):
    # The third group only receives.
    links = [(a, b) for a in range(20) for b in range(30) if b // 10 in (a // 10, 2) and a != b]
    mail = pd.DataFrame(links, columns=["sender", "receiver"])
    k = 3 if "tie_labels" in options else 2
    result = dask_dclbm.fit(
        mail, out=tmp_path / "out", n_row_clusters=k, n_column_clusters=3, search="none", **options
    )
    page = open_report(result)
    for heading in page.locator(".heading").all():
        heading.click()
        assert not re.search("NaN|undefined|Infinity|null", page.inner_text("body"))
    assert ("--repeats 8" in page.inner_text("#fit")) == ("method" not in options)
    assert not re.search(r"\bsure\b|stay in a fresh fit", page.inner_text("body"))
    assert ("Drawn to" in page.inner_text("#rows-tree")) == ("tie_labels" not in options)


def test_only_trouble_comes_first(fit, write, write_labelled):
    notes = Note("Mind <this> (3 nats). Give --that.", warning=True), Note("This is usual.")
    result = write(replace(fit, data=replace(fit.data, warnings=notes), converged=False))
    header, rest = Path(result.report_path).read_text().split("</header>")
    assert "Mind &lt;this&gt;." in header
    assert "--that" not in header
    assert "(3 nats). Give --that." in rest
    assert "This is usual." not in header
    assert "This is usual." in rest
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
    text = re.sub(r'base64,[^"]+', "", Path(result.report_path).read_text()).split("</main>")[0]
    assert not re.search(r"\b(nan|inf|NaN|Infinity|None)\b", text + terminal_summary(result))


def test_names_can_be_given_later(fit, write):
    result = write(fit)
    write_report(result, column_names=pd.DataFrame({"id": range(120), "name": "Casablanca"}))
    assert "Casablanca" in Path(result.report_path).read_text()
    verify_result(result.path)


def test_a_report_reads_neither_the_model_nor_the_labels(deep, tmp_path):
    folder = shutil.copytree(deep.path, tmp_path / "result")
    for name in ("model.zarr", "rows.parquet"):
        shutil.rmtree(folder / name)
    (folder / "columns.parquet").unlink()
    result = load_result(folder)
    assert Path(write_report(result)).read_bytes() == Path(deep.report_path).read_bytes()
    assert "Drawn to Café" in result._repr_html_()
    assert "Drawn to Café" in terminal_summary(result)


def test_a_report_needs_neither_matplotlib_nor_the_kernels(result):
    script = (
        "import sys; from dask_dclbm import load_result, report\n"
        "report.write_report(load_result(sys.argv[1]))\n"
        "sys.exit(' '.join({'matplotlib', 'numba'} & set(sys.modules)) or 0)"
    )
    subprocess.run([sys.executable, "-c", script, result.path], check=True)
