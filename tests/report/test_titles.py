"""What clusters and their members are called."""

import re

import numpy as np
import pytest
import scipy.sparse as sp

import dask_dclbm
from dask_dclbm.report.views.nouns import Noun, noun_of_field, nouns_of
from dask_dclbm.report.views.outline import Outline
from dask_dclbm.report.views.titles import Titles, shortened

PEOPLE, DRINKS = ["Ann", "Bo", "Cy", "Di"], ["tea", "milk", "ale", "gin"]


@pytest.mark.parametrize(
    ("field", "one", "many"),
    [
        ("customer_id", "customer", "customers"),
        ("CustomerID", "customer", "customers"),
        ("userid", "user", "users"),
        ("movieId", "movie", "movies"),
        ("movies", "movie", "movies"),
        ("categories", "category", "categories"),
        ("StockCode", "stock code", "stock codes"),
        ("event.user.id", "user", "users"),
        ("item_id:token", "item", "items"),
        ("search query", "search query", "search queries"),
        ("ip_address", "ip address", "ip addresses"),
        ("addresses", "address", "addresses"),
        ("person", "person", "people"),
        ("series_id", "series", "series"),
        ("from", "source", "sources"),
        ("grid", "grid", "grids"),
        ("col", "column", "columns"),
    ],
)
def test_a_field_names_its_members(field, one, many):
    assert noun_of_field(field) == Noun(one, many)


@pytest.mark.parametrize("field", ["", "id", "uid", "i", "f0", "Unnamed: 0", "客户", "<b>x</b>"])
def test_a_field_that_is_no_plain_word_names_nothing(field):
    assert noun_of_field(field) is None


@pytest.mark.parametrize(
    ("summary", "nouns"),
    [
        ({}, "rows columns events"),
        ({"fields": {"weight": "Quantity"}}, "rows columns units of Quantity"),
        ({"fields": {"weight": "count"}}, "rows columns events"),
        ({"fields": {"weight": "<b>$x$"}}, "rows columns units of weight"),
        (
            {"fields": {"weight": "hours"}, "settings": {"transform": "binary"}},
            "rows columns events",
        ),
        ({"fields": {"row": "user", "column": None}}, "users columns events"),
        ({"fields": {"row": "user_id", "column": "userId"}}, "rows columns events"),
        (
            {"fields": {"row": "user", "column": "movie"}, "nouns": {"columns": "films"}},
            "users films events",
        ),
    ],
)
def test_stated_nouns_come_before_those_of_the_fields(summary, nouns):
    summary = {"settings": {"transform": "none"}} | summary
    assert " ".join(map(str, nouns_of(summary).values())) == nouns


@pytest.mark.parametrize(
    ("row_ids", "column_ids", "names", "titles"),
    [
        (None, None, {}, ["Drawn to columns 0, 1", "columns 0, 1"]),
        (None, DRINKS, {}, ["Drawn to tea · milk", "tea · milk"]),
        (PEOPLE, DRINKS, {}, ["Drawn to tea · milk", "tea · milk"]),
        (PEOPLE, None, {}, ["Ann · Bo", "Favoured by Ann · Bo"]),
        (None, DRINKS, {"row_names": dict(enumerate(PEOPLE))}, ["Ann · Bo", "tea · milk"]),
        (None, None, {"column_names": {1: "milk"}}, ["Drawn to milk", "milk"]),
    ],
)
def test_a_title_uses_the_members_that_say_something(
    write_labelled, row_ids, column_ids, names, titles
):
    cells, labels = sp.csr_matrix(np.kron(np.eye(2), [[90, 60], [50, 30]]) + 1), np.arange(4) // 2
    outline = Outline.of(write_labelled(cells, labels, labels, row_ids, column_ids, **names))
    for side, title in zip(("rows", "columns"), titles, strict=True):
        assert title in [
            Titles.of(outline).title(side, run) for run in outline.side(side).cut(2).runs
        ]


def test_a_cluster_of_rows_is_titled_by_columns_that_many_of_its_rows_have(
    deep, deep_cells, members_of
):
    outline, has = Outline.of(deep), deep_cells.matrix.toarray() > 0
    titles = Titles.of(outline)
    for cut in outline.rows.suggested_cuts:
        for label, run in zip(cut.labels, cut.runs, strict=True):
            own = has[members_of(deep, label)]
            named = re.findall(r"Café (\d+) \((\d+%)\)", titles.title("rows", run))
            assert named
            for column, reach in named:
                counts = own[:, int(column)], has[:, int(column)]
                assert reach == f"{counts[0].mean():.0%}"
                assert counts[0].mean() >= 0.15
                assert counts[0].sum() / own.sum() >= 1.2 * counts[1].sum() / has.sum()


@pytest.mark.parametrize("rows_have_names", [False, True])
def test_a_cut_has_the_titles_of_its_fit(deep_cells, write_labelled, tmp_path, rows_have_names):
    row_ids = ["".join(chr(97 + int(d)) for d in str(row)) for row in range(1500)]
    labelled = deep_cells.matrix, deep_cells.row_labels, deep_cells.column_labels
    fit = write_labelled(*labelled, row_ids if rows_have_names else None)
    k, n = fit.levels[0]

    def titles_of(result, side, size):
        titles = Titles.of(Outline.of(result))
        cut = titles.outline.side(side).cut(size)
        return dict(zip(cut.numbers, (titles.title(side, run) for run in cut.runs), strict=True))

    cut = dask_dclbm.cut(fit, tmp_path / "cut", k, n)
    assert titles_of(cut, "rows", k) == titles_of(fit, "rows", k)
    assert titles_of(cut, "columns", n) == titles_of(fit, "columns", n)


def test_a_title_prefers_another_name_to_a_sequel(write_labelled):
    names = dict(enumerate(["Pirates of the Bay 1", "Pirates of the Bay 2", "Heat", "Up"]))
    cells, labels = sp.csr_matrix([[9, 7, 5, 3]]), (np.zeros(1, int), np.zeros(4, int))
    titles = Titles.of(Outline.of(write_labelled(cells, *labels, column_names=names)))
    assert titles.title("columns", range(1)) == "Pirates of the Bay 1 · Heat · Up"


@pytest.mark.parametrize(
    ("name", "short"),
    [
        ("Heat (1995)", "Heat (1995)"),
        ("Noir [Action, Drama]", "Noir"),
        ("[REC]", "[REC]"),
        ("Like Water for Chocolate (Como agua para chocolate) (1992)", "Like Water for Chocolate"),
        ("word, " * 20, "word, " * 7 + "word…"),
        ("W" * 99, "W" * 47 + "…"),
    ],
)
def test_long_names_are_shortened_for_titles(name, short):
    assert shortened(name) == short
