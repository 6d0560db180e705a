import json
from dataclasses import fields
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import zarr

from dask_dclbm.errors import InputError
from dask_dclbm.public_result import load_result
from dask_dclbm.results import is_result, verify_result
from dask_dclbm.results.format.profile import SIDES
from dask_dclbm.results.writing.publishing import write_result
from dask_dclbm.runtime import ClusterSettings, connect


def test_pandas_opens_both_tables_with_exact_ids(result, ids, dense):
    for name, own_ids, axis in (("rows", ids[0], 1), ("columns", ids[1], 0)):
        table = pd.read_parquet(f"{result.path}/{name}.parquet")
        assert list(table) == ["id", "cluster", "probability", "degree"]
        assert table["id"].tolist() == own_ids
        np.testing.assert_array_equal(table["degree"], dense.sum(axis))
        assert table["cluster"].iloc[-1] == -1
        assert set(table["cluster"][table["degree"] > 0]) == set(getattr(result.numbering, name))
    assert len(result.row_parts()) > 1


def test_csv_holds_the_same_labels_and_no_formula(result):
    table = pd.read_csv(f"{result.path}/rows.csv", dtype={"id": str}, keep_default_na=False)
    assert table["id"].tolist() == result.rows()["id"].replace("=1+1", "'=1+1").tolist()
    assert table["cluster"].tolist() == result.rows()["cluster"].tolist()


def test_summary_describes_the_fit(result, fit, cells):
    summary = result.summary
    assert (summary["n_rows"], summary["n_columns"]) == cells.shape
    assert (summary["nnz"], summary["total_weight"]) == (cells.count_nonzero(), cells.sum())
    assert (summary["n_row_clusters"], summary["n_column_clusters"]) == (3, 4)
    assert (summary["gain"], summary["lower_bound"]) == (fit.gain, fit.lower_bound)
    np.testing.assert_array_equal(summary["mu"], fit.model.mu)
    sizes = result.rows()["cluster"].value_counts()
    assert summary["row_cluster_sizes"] == sizes[list(result.numbering.rows)].tolist()


def test_summary_is_strict_json_without_credentials(fit, runtime, tmp_path):
    extra = {"score": np.float32("nan"), "source": ["s3://key:secret@bucket/log?token=secret"]}
    write_result(fit, tmp_path, runtime, extra=extra, finish=lambda _: {"late": np.inf})
    summary = json.loads((tmp_path / "summary.json").read_text(), parse_constant=pytest.fail)
    assert (summary["score"], summary["late"]) == (None, None)
    assert summary["source"] == ["s3://bucket/log"]


def test_model_comes_back_field_by_field(result, fit, ids):
    for field in fields(fit.model):
        saved, fitted = (getattr(model, field.name) for model in (result.model, fit.model))
        if field.name == "columns":
            np.testing.assert_array_equal(saved.labels, fitted.labels)
            saved, fitted = saved.toarray(), fitted.toarray()
        np.testing.assert_array_equal(saved, fitted, strict=True)
    assert result.column_ids.to_pylist() == ids[1]
    group = zarr.open_group(f"{result.path}/model.zarr", mode="r")
    np.testing.assert_array_equal(group["blocks"], fit.model.blocks)


def test_a_cluster_of_processes_writes_the_same_result(result, fit, client, tmp_path):
    with connect(ClusterSettings(scheduler=client.scheduler.address)) as cluster:
        other = write_result(fit, tmp_path, cluster, trees=tuple(map(result.tree, SIDES)))
    verify_result(tmp_path)
    pd.testing.assert_frame_equal(other.rows(), result.rows())
    pd.testing.assert_frame_equal(other.top_members("rows"), result.top_members("rows"))
    np.testing.assert_array_equal(other.profile.after, result.profile.after)


def test_round_trip_and_overwrite_on_object_storage(result, fit, runtime, s3_bucket):
    url = f"{s3_bucket}/results/one"
    assert not is_result(url)
    write_result(fit, url, runtime, csv=True)
    with pytest.raises(InputError, match="--overwrite"):
        write_result(fit, url, runtime)
    write_result(fit, url, runtime, overwrite=True, trees=tuple(map(result.tree, SIDES)))
    assert verify_result(url).n_files == verify_result(result.path).n_files - 2
    pd.testing.assert_frame_equal(load_result(url).rows(), result.rows())


def test_a_path_may_hold_pattern_characters(fit, runtime, tmp_path):
    folder = tmp_path / "it's [a]* .result"
    for _ in range(2):
        written = write_result(fit, folder, runtime, overwrite=True)
    assert verify_result(folder).n_bytes == sum(
        path.stat().st_size for path in Path(written.path).rglob("*") if path.is_file()
    )


def test_xarray_opens_the_model(result):
    import xarray

    model = xarray.open_zarr(f"{result.path}/model.zarr", consolidated=False)
    assert model["blocks"].dims == ("row_cluster", "column_cluster")
    assert model.sizes["column"] == len(result.column_ids)
    for name in ("blocks", "row_sizes", "column_sizes", "column_posterior", "column_degrees"):
        np.testing.assert_array_equal(model[name], getattr(result.model, name))
    assert model["column_id_offsets"].to_numpy()[0] == 0
