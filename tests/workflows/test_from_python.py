"""All that the commands do, from Python."""

import json
import os
import shlex
import warnings
from datetime import timedelta

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import sparse
from click.testing import CliRunner
from sklearn.exceptions import ConvergenceWarning

import dask_dclbm
from dask_dclbm import DCLBM, DCLBMWarning, FitWarning, InputError, InputWarning
from dask_dclbm.cli import main
from dask_dclbm.options import keywords
from dask_dclbm.simulation import PlantedLog
from dask_dclbm.workflows.keywords import FitKeywords

CELLS = PlantedLog(300, 300, 3, 3, 15_000, noise=0.3).draw().matrix
SIZES = {"n_row_clusters": 3, "n_column_clusters": 3}


@pytest.fixture
def events(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cells = CELLS.tocoo()
    days = pd.Timestamp("2025-01-01") + pd.to_timedelta(np.arange(cells.nnz) % 30, "D")
    table = pd.DataFrame({"user": cells.row.astype(str), "item": cells.col, "n": cells.data})
    table.assign(at=days).to_csv("log.csv", index=False)
    return table.rename(columns={"n": "count"})


def dclbm(line):
    outcome = CliRunner().invoke(main, shlex.split(line))
    assert outcome.exit_code == 0, outcome.output
    return outcome


def assert_same(result, other):
    varying = ("created", "timings", "sha256", "changes")
    summaries = [
        {key: value for key, value in each.summary.items() if key not in varying}
        for each in (result, other)
    ]
    assert summaries[0] == summaries[1]  # With the checksums of all other files.


@pytest.mark.parametrize(
    ("command", "group", "arguments"),
    [
        ("fit", FitKeywords, {"sources", "out", "dry_run"}),
        ("ingest", keywords.IngestKeywords, {"sources", "store"}),
        ("predict", keywords.PredictKeywords, {"result", "sources", "out"}),
        ("recommend", keywords.RecommendKeywords, {"result", "sources", "out", "top"}),
        ("explain", keywords.ExplainKeywords, {"result", "sources", "row_id"}),
    ],
)
def test_every_flag_has_its_python_option(command, group, arguments):
    flags = {parameter.name for parameter in main.commands[command].params}
    only_python = {"verbose", "progress", "title", "levels", "id_type"}
    assert flags - {"quiet", "log_format"} == (group.__optional_keys__ - only_python) | arguments


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("", {}),
        (
            "-k 2 --max-clusters 4 --seed 3 --transform log1p --no-degree-correction --tol 1e-4 "
            "--min-row-degree 20 --time at --window 20d --half-life 9d --as-of 2025-01-25 "
            "--format csv --no-report --threads 1",
            {"n_row_clusters": 2, "max_clusters": 4, "random_state": 3, "tol": 1e-4}
            | {"weight_transform": "log1p", "degree_corrected": False, "min_row_degree": 20}
            | {"time": "at", "window": timedelta(20), "half_life": "9d", "as_of": "2025-01-25"}
            | {"format": "csv", "report": False, "threads": 1},
        ),
        ("-k 2 --tie-labels", {"n_row_clusters": 2, "tie_labels": True}),
        ("-k 3 -l 3 --method spectral", SIZES | {"method": "spectral"}),
    ],
)
@pytest.mark.filterwarnings("ignore::dask_dclbm.DCLBMWarning")
def test_the_command_and_the_function_give_the_same_result(events, flags, options):
    dclbm(f"fit log.csv --row user --column item --weight n --out shell {flags}")
    fields = {"row": "user", "column": "item", "weight": "n"}
    result = dask_dclbm.fit("log.csv", out="python", **fields, **options)
    assert_same(result, dask_dclbm.load_result("shell"))
    assert sorted(os.listdir("python")) == sorted(os.listdir("shell"))


def test_commands_and_functions_ingest_warm_start_and_predict_alike(events):
    dclbm("ingest log.csv --row user --column item --weight n --store shell.zarr")
    store = dask_dclbm.ingest("log.csv", "python.zarr", row="user", column="item", weight="n")
    assert store.token == dask_dclbm.open_store("shell.zarr").token
    first = dask_dclbm.fit(events[:-500], "first", **SIZES)
    dclbm("fit python.zarr -k 3 -l 3 --warm-start first --out shell")
    assert_same(
        dask_dclbm.fit(store, "python", warm_start=first, **SIZES), dask_dclbm.load_result("shell")
    )
    dclbm("predict first shell.zarr --out shell.parquet")
    pd.testing.assert_frame_equal(first.predict(store), pd.read_parquet("shell.parquet"))
    assert first.predict(events, out="python.csv").n_rows == len(pd.read_csv("python.csv")) == 300
    assert not [name for name in os.listdir() if name.startswith(".")]


@pytest.mark.parametrize(
    "convert",
    [
        pl.from_pandas,
        lambda table: pl.from_pandas(table).lazy(),
        lambda table: pl.from_pandas(table).with_columns(pl.col("user").cast(pl.Categorical)),
        lambda table: dd.from_pandas(table, npartitions=3),
        lambda table: pa.Table.from_pandas(table, preserve_index=False),
        lambda table: [table[:1_000], table[1_000:]],
    ],
)
def test_every_kind_of_table_gives_the_labels_of_pandas(events, convert):
    expected = dask_dclbm.fit(events, "pandas", report=False, **SIZES)
    result = dask_dclbm.fit(convert(events), "other", report=False, **SIZES)
    pd.testing.assert_frame_equal(result.rows(), expected.rows())
    pd.testing.assert_frame_equal(result.predict(convert(events)), expected.rows())


@pytest.mark.parametrize(
    "convert",
    [
        lambda cells: cells.tocoo(),
        lambda cells: cells.toarray(),
        sparse.COO.from_scipy_sparse,
        lambda cells: da.from_array(cells.toarray(), (100, 150)),
        lambda cells: (lazy := da.from_array(cells.toarray(), (100, -1)))[lazy.sum(1) >= 0],
    ],
)
def test_an_array_has_its_positions_as_ids_and_the_labels_of_the_estimator(convert, tmp_path):
    result = dask_dclbm.fit(convert(CELLS), tmp_path / "result", report=False, **SIZES)
    assert result.rows()["id"].tolist() == list(map(str, range(300)))
    assert result.rows()["cluster"].tolist() == DCLBM(3, 3).fit_predict(CELLS).tolist()
    pd.testing.assert_frame_equal(result.predict(convert(CELLS)), result.rows())


def test_an_active_client_serves_fit_and_predict(events, client):
    expected = dask_dclbm.fit(events, "threads", **SIZES).rows()
    with client.as_current():
        result = dask_dclbm.fit(events, "cluster", **SIZES)
        pd.testing.assert_frame_equal(result.predict(events), expected)
        warm = dask_dclbm.fit(CELLS, "array", warm_start=result, **SIZES)
    assert warm.summary["changes"]["rows"]["moved"] == 0


def test_a_dry_run_returns_the_plan_and_writes_nothing(events):
    assert "300 × 300" in dask_dclbm.fit(events, dry_run=True)
    assert os.listdir() == ["log.csv"]


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"seed": 1}, TypeError, "Did you mean 'random_state'"),
        ({"windw": "1d"}, TypeError, "Did you mean 'window'"),
        ({"n_row_clusters": 0}, InputError, "`n_row_clusters` must be"),
        ({"weight_transform": "log"}, InputError, "`weight_transform` must be"),
        ({"row": "who"}, InputError, "no field for `row` 'who'"),
        ({"search": "none"}, InputError, "Give `n_row_clusters` and `n_column_clusters`"),
        ({"format": "xlsx"}, InputError, "`format` is 'xlsx'"),
        ({"method": "lda"}, InputError, "`method` must be one of dclbm, spectral"),
        ({"starts": 0}, InputError, "`starts` must be a whole number from 1"),
        ({"workers": 1.5}, InputError, "`workers` must be a whole number"),
        ({"warm_start": True}, InputError, "`warm_start` must be an earlier result"),
    ],
)
def test_bad_options_are_named_as_keywords(events, options, error, words):
    with pytest.raises(error, match=words):
        dask_dclbm.fit(events, "result", **options)
    assert not os.path.exists("result")


def test_options_that_an_array_has_no_use_for_are_refused(tmp_path):
    for options, words in (({"row": 1}, "`row` does not apply"), ({"window": "1d"}, "no times")):
        with pytest.raises(InputError, match=words):
            dask_dclbm.fit(CELLS, tmp_path / "result", **options)


def test_errors_of_a_job_name_its_keys(events, tmp_path):
    job = '[input]\npaths = "log.csv"\nrow = "user"\ncolumn = "item"\n[store]\npath = "s"\n'
    (tmp_path / "job.toml").write_text(f'{job}[output]\npath = "o"\n[model]\nrow_clusters = 999\n')
    with pytest.raises(InputError, match="Lower `row_clusters`"):
        dask_dclbm.run_job("job.toml")
    assert "Lower `row_clusters`" in CliRunner().invoke(main, ["run", "job.toml"]).stderr


def test_warnings_have_categories_and_point_at_the_caller(events, tmp_path):
    noise = PlantedLog(500, 100, 1, 1, 10_000, pattern="none").draw().matrix
    (tmp_path / "bad.csv").write_text("user,item,count\na,x,1\nb,y,-1\nc,z,2\n")
    for call, category, words in (
        (lambda: DCLBM().fit(noise), FitWarning, "no structure"),
        (lambda: dask_dclbm.fit(noise, "noise"), FitWarning, "no structure"),
        (
            lambda: dask_dclbm.ingest("bad.csv", "s", skip_bad_lines=True),
            InputWarning,
            "1 bad line",
        ),
        (lambda: dask_dclbm.fit(CELLS, "short", max_iter=1), ConvergenceWarning, "`max_iter`"),
    ):
        with pytest.warns(category, match=words) as caught:
            call()
        assert [warning.filename for warning in caught] == [__file__]
    assert issubclass(FitWarning, DCLBMWarning)
    assert issubclass(InputWarning, DCLBMWarning)


def test_the_command_prints_a_warning_once_and_names_flags(events):
    outcome = dclbm("fit log.csv --row user --column item -k 3 -l 3 --max-iter 1 -q --out result")
    assert outcome.stderr.count("Raise --max-iter.") == 1
    with open("result/summary.json") as file:
        assert "Raise --max-iter." in json.load(file)["warnings"][0]


def test_a_call_is_silent_and_leaves_the_environment_and_the_filters_as_they_were(
    events, capfd, monkeypatch
):
    # A cluster that an earlier test started may have set these, which would hide a leak.
    inherited = ("MALLOC_ARENA_MAX", "OMP_NUM_THREADS", "PYTHONHASHSEED", "__DASK_PARENT_PID")
    for name in ("PYTHONWARNINGS", *inherited):
        monkeypatch.delenv(name, raising=False)
    dask_dclbm.fit(events, "imports", **SIZES)
    environment, filters = dict(os.environ), list(warnings.filters)
    DCLBM(3, 3).fit(CELLS)
    assert warnings.filters == filters
    assert capfd.readouterr() == ("", "")
    dask_dclbm.ingest(events, "store", workers=1)
    assert dict(os.environ) == environment
