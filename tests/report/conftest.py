import shutil
from dataclasses import replace
from functools import cache
from pathlib import Path

import pyarrow as pa
import pytest

from dask_dclbm.baselines.methods import fit_from_labels
from dask_dclbm.chunks import from_scipy
from dask_dclbm.fitting.fit import fit_matrix
from dask_dclbm.fitting.sizes import SizeTried
from dask_dclbm.options.settings import FitSettings
from dask_dclbm.public_result import load_result
from dask_dclbm.report import write_report
from dask_dclbm.results import Numbering
from dask_dclbm.results.format.levels import numbered_trees
from dask_dclbm.results.writing.publishing import write_result
from dask_dclbm.runtime import SerialRuntime
from dask_dclbm.simulation import PlantedLog

QUIET = ["background-networking", "component-update", "sync", "quic"]
MARKUP = "</script><b>{}</b>\"'&amp;{{{{7*7}}}}<!--"


@pytest.fixture(scope="package")
def write(tmp_path_factory):
    def run(fit, **options):
        result = write_result(fit, tmp_path_factory.mktemp("result"), SerialRuntime(), **options)
        write_report(result)
        return load_result(result.path)

    return run


def labelled_fit(cells, row_labels, column_labels, row_ids=None, column_ids=None):
    ids = (given and pa.array(given) for given in (row_ids, column_ids))
    settings = FitSettings(row_labels.max() + 1, column_labels.max() + 1)
    matrix = from_scipy(cells, *ids)
    return fit_from_labels(matrix, row_labels, column_labels, settings, SerialRuntime())


@pytest.fixture(scope="package")
def write_labelled(write):
    return lambda *labelled, **options: write(labelled_fit(*labelled), **options)


@pytest.fixture(scope="package")
def cells():
    return PlantedLog(600, 120, 3, 4, n_events=15_000).draw().matrix


@pytest.fixture(scope="package")
def fit(cells):
    """A fit of rows whose ids look like markup."""
    ids = pa.array([MARKUP.format(row) for row in range(cells.shape[0])])
    matrix = from_scipy(cells, ids, chunk_nnz=4000)
    return fit_matrix(matrix, FitSettings(3, 4), SerialRuntime())


@pytest.fixture(scope="package")
def result(fit, write):
    """The third run of a job, in which row cluster 1 split."""
    flows = [(0, 0, 200), (1, 1, 190), (1, 5, 180), (None, 5, 30), (2, None, 9), (2, 0, 1)]
    side = {"new": 30, "gone": 9, "moved": 181, "continuing": 571, "moved_share": 181 / 571}
    side |= {"born": [5], "ended": [2], "split": [{"from": 1, "into": [1, 5]}], "merged": []}
    side["flows"] = [{"from": a, "to": b, "count": count} for a, b, count in flows]
    explained = {"previous": 0.4, "current": 0.5, "unseen_share": 0.0}
    history = [
        {"finished": f"2024-01-0{day}T00:00:00Z", "newest_event": None}
        | dict.fromkeys(("row_sizes", "column_sizes"), sizes)
        for day, sizes in enumerate(
            [{0: 9, 2: 5}, {0: 200, 1: 370, 2: 10}, {0: 201, 1: 190, 5: 210}], 1
        )
    ]
    changes = {"previous": "<i>run</i>", "rows": side, "columns": side, "explained": explained}
    tried = [SizeTried(k, k + 1, 90.0 - abs(k - 3), 80.0, sampled=k == 1) for k in range(1, 6)]
    return write(
        replace(fit, sizes=tuple(tried)),
        trees=numbered_trees(fit.model, Numbering((5, 0, 1), (3, 2, 1, 0), 6, 4)),
        column_names={column: f"film \x1b[2J{column}\u202e" for column in range(120)},
        extra={"changes": changes, "history": history, "title": MARKUP.format("title")},
    )


@pytest.fixture(scope="package")
def deep_cells():
    return PlantedLog(1500, 600, 40, 60, n_events=90_000).draw()


@pytest.fixture(scope="package")
def deep(deep_cells, write):
    """A result of several levels with named columns, whose numbers are not their positions."""
    fit = labelled_fit(deep_cells.matrix, deep_cells.row_labels, deep_cells.column_labels)
    numbering = Numbering(tuple(range(139, 99, -1)), tuple(range(60)), 140, 60)
    return write(
        fit,
        trees=numbered_trees(fit.model, numbering),
        column_names={column: f"Café {column}" for column in range(600)},
        extra={"fields": {"row": "customer_id", "column": "productId"}},
    )


@pytest.fixture(scope="package")
def members_of():
    """Returns a mask of the members that the label tables give for a label, such as R3/8."""

    @cache
    def clusters(result, side, size):
        return getattr(result, side)(n_clusters=size)["cluster"].to_numpy()

    def find(result, label):
        number, _, size = label[1:].partition("/")
        side = {"R": "rows", "C": "columns"}[label[0]]
        return clusters(result, side, int(size) if size else None) == int(number)

    return find


@pytest.fixture(scope="package")
def browser():
    playwright = pytest.importorskip("playwright.sync_api")
    if not (chromium := shutil.which("chromium") or shutil.which("google-chrome")):
        pytest.skip("Chromium is not on the PATH")
    with playwright.sync_playwright() as driver:
        arguments = [f"--disable-{feature}" for feature in QUIET]
        started = driver.chromium.launch(executable_path=chromium, args=arguments)
        yield started
        started.close()


@pytest.fixture
def open_report(browser):
    """Opens a result's report. The test fails if the page logs anything or asks for anything."""
    page, complaints = browser.new_page(), []
    page.on("console", lambda message: complaints.append(message.text))
    page.on("pageerror", complaints.append)
    page.on(
        "request", lambda request: request.is_navigation_request() or complaints.append(request)
    )

    def visit(result, width=1280):
        page.set_viewport_size({"width": width, "height": 900})
        page.goto(Path(result.report_path).as_uri())
        page.wait_for_selector("#query:enabled")
        return page

    yield visit
    page.close()
    assert not complaints
