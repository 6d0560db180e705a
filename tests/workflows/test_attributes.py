"""Attributes shape and describe clusters, and place members that have no events."""

import json

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from click.testing import CliRunner
from sklearn.metrics import adjusted_rand_score

import dask_dclbm
from dask_dclbm import DCLBM, InputError
from dask_dclbm.cli import main
from dask_dclbm.fitting.tuning import TUNING
from dask_dclbm.inputs.member_tables import joining
from dask_dclbm.model import posteriors
from dask_dclbm.results import verify_result

SIZES = {"n_row_clusters": 3, "n_column_clusters": 3, "report": False}
KINDS = np.array(["tools", "toys", "food"])


def shop(seed=0):
    """Users and items in three groups, by their number. Most have too few events to be placed."""
    random = np.random.default_rng(seed)
    users = np.append(random.integers(150, size=5_000), random.integers(150, 900, size=1_200))
    is_busy = random.random(len(users)) < 0.8
    items = np.where(
        is_busy, random.integers(20, size=len(users)), random.integers(20, 300, len(users))
    )
    groups = np.where(random.random(len(users)) < 0.6, users, random.integers(3, size=len(users)))
    return pd.DataFrame({"user": users, "item": 3 * items + groups % 3})


def table_of(count, seed=0):
    """Nine in ten members have their group's kind. The colour and the remark say nothing."""
    random, ids = np.random.default_rng(seed), np.arange(count)
    kinds = np.where(random.random(count) < 0.9, ids, random.integers(3, size=count)) % 3
    others = {"colour": random.choice(["red", "blue"], count), "remark": [f"note {n}" for n in ids]}
    return pd.DataFrame({"id": ids, "kind": KINDS[kinds], **others})


LOG, TABLE = shop(), table_of(960)


def accuracy(labels):
    return adjusted_rand_score(labels["id"].astype(int) % 3, labels["cluster"])


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    return dask_dclbm.fit(LOG, tmp_path_factory.mktemp("plain"), **SIZES)


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    tables = {"row_attributes": TABLE, "column_attributes": TABLE}
    return dask_dclbm.fit(
        LOG, tmp_path_factory.mktemp("result"), memberships=True, **tables, **SIZES
    )


@pytest.mark.parametrize(
    "kind", ["whole", "sampled", "sharded", "repeats", "algorithm 1", "classical"]
)
def test_attributes_place_thin_members_and_the_bound_never_falls(
    kind, plain, tmp_path, monkeypatch
):
    options = {
        "repeats": {"n_repeats": 2},
        "algorithm 1": {"search": "none", "attribute_weight": 1},
        "classical": {"degree_corrected": False, "attribute_weight": 3},
    }.get(kind, {})
    if kind == "sampled":
        monkeypatch.setitem(vars(TUNING), "sample_cells", 2_500)
        monkeypatch.setattr(joining, "BUCKET_LINES", 400)
    if kind == "sharded":
        monkeypatch.setattr(posteriors, "MANY_MEMBERS", 0)
        monkeypatch.setattr(posteriors, "MANY_VALUES", 0)
    tables = {"row_attributes": TABLE, "column_attributes": TABLE}
    result = dask_dclbm.fit(LOG, tmp_path, tol=1e-7, **tables, **SIZES, **options)
    assert np.all(np.diff(result.summary["lower_bounds"]) >= 0)
    assert result.model.gain == pytest.approx(result.summary["gain"])
    for side in ("rows", "columns") if "attribute_weight" not in options else ():
        assert result.summary["attributes"][side]["shaping"] == ["kind"]
        assert accuracy(getattr(result, side)()) > max(accuracy(getattr(plain, side)()) + 0.25, 0.7)


def test_the_summary_counts_what_matched_and_names_what_is_left_out(result):
    verify_result(result.path)
    record, n_users = result.summary["attributes"]["rows"], LOG["user"].nunique()
    assert (record["n_lines"], record["n_matched"], record["n_added"]) == (
        960,
        n_users,
        960 - n_users,
    )
    assert (record["fields"], list(record["left_out"])) == (["kind", "colour"], ["remark"])


@pytest.mark.parametrize("side", ["rows", "columns"])
def test_a_member_with_no_events_has_a_cluster_shares_and_expected_counts(result, side):
    labels = getattr(result, side)().merge(TABLE.astype({"id": str}))
    usual = labels.query("degree > 5").groupby("kind")["cluster"].agg(lambda x: x.mode()[0])
    idle = labels.query("degree == 0")
    assert len(idle) >= 60
    assert idle["cluster"].tolist() == usual[idle["kind"]].tolist()
    shares = result.memberships(side).merge(idle[["id"]]).groupby("id")["share"]
    np.testing.assert_allclose(shares.sum(), 1)
    np.testing.assert_allclose(shares.max()[idle["id"]], idle["probability"], atol=0.02)
    toy = idle.query("kind == 'toys'")["id"].iloc[0]
    expected = result.expected(*(toy, [0, 1, 2])[:: 1 if side == "rows" else -1])
    assert expected.min() > 0
    assert expected.argmax() == 1


def test_predictions_take_attributes_and_agree_with_the_fit(result):
    def by_id(table):
        return table.set_index("id").sort_index()[["cluster", "probability"]]

    pd.testing.assert_frame_equal(
        by_id(result.predict(LOG, row_attributes=TABLE)), by_id(result.rows()), atol=1e-5
    )
    assigned = by_id(result.assign_columns(LOG, column_attributes=TABLE))
    assert (assigned["cluster"] == by_id(result.columns())["cluster"]).mean() > 0.97
    new = pd.DataFrame({"id": ["a", "b"], "kind": ["toys", "unheard of"], "colour": None})
    alone = result.assign_columns(column_attributes=new)
    assert alone["cluster"][0] == assigned["cluster"]["1"]
    assert alone["probability"][0] > 0.7 > alone["probability"][1]
    shares = result.assign_columns(column_attributes=new, memberships=True)
    assert shares.groupby("id").size()["b"] == 3
    with pytest.raises(InputError, match="lacks the field 'kind'"):
        result.predict(LOG, row_attributes=TABLE[["id", "colour"]])


@pytest.mark.parametrize("size", [None, 2])
def test_shares_and_lifts_are_those_of_the_labels(result, size, tmp_path):
    members = result.columns(n_clusters=size).merge(TABLE.astype({"id": str}))
    shares = pd.crosstab(members["cluster"], members["kind"], normalize="index")
    found = result.attributes("columns", size)
    assert found.groupby("cluster")["attribute"].first().eq("kind").all()
    for line in found.query("attribute == 'kind'").itertuples():
        assert line.share == pytest.approx(shares.loc[line.cluster, line.value])
        assert line.lift == pytest.approx(line.share / (members["kind"] == line.value).mean())
    cut = dask_dclbm.cut(result, tmp_path, 3, size, report=False)
    pd.testing.assert_frame_equal(cut.attributes("columns"), found)


def test_a_weight_of_zero_only_describes(plain, tmp_path):
    result = dask_dclbm.fit(LOG, tmp_path, column_attributes=TABLE, attribute_weight=0, **SIZES)
    pd.testing.assert_frame_equal(result.columns(), plain.columns())
    assert result.summary["gain"] == plain.summary["gain"]
    assert result.summary["attributes"]["columns"]["shaping"] == []
    assert result.attributes("columns")["lift"].max() > 1.5
    with pytest.raises(InputError, match="no attributes of its rows"):
        result.attributes("rows")


def test_a_warm_start_takes_up_attributes_keeps_them_and_lets_them_go(plain, tmp_path):
    first = dask_dclbm.fit(LOG, tmp_path / "1", warm_start=plain, column_attributes=TABLE, **SIZES)
    assert accuracy(first.columns()) > accuracy(plain.columns()) + 0.25
    changed = TABLE.replace({"colour": {"red": "green"}})
    second = dask_dclbm.fit(
        LOG, tmp_path / "2", warm_start=first, column_attributes=changed, **SIZES
    )
    assert second.summary["changes"]["columns"]["moved_share"] < 0.02
    third = dask_dclbm.fit(LOG, tmp_path / "3", warm_start=second, **SIZES)
    assert "attributes" not in third.summary
    assert len(third.columns()) == len(plain.columns())


def test_the_estimator_takes_attributes_by_position(tmp_path):
    cells = sp.csr_matrix((np.ones(len(LOG)), (LOG["user"], LOG["item"])), (960, 960))
    model = DCLBM(3, 3, row_attributes=TABLE, column_attributes=TABLE).fit(cells)
    for labels in (model.row_labels_, model.column_labels_):
        assert adjusted_rand_score(np.arange(960) % 3, labels) > 0.7
    np.testing.assert_array_equal(model.predict(cells, row_attributes=TABLE), model.row_labels_)
    saved = model.save(tmp_path, cells, report=False)
    np.testing.assert_array_equal(saved.rows()["cluster"], model.row_labels_)
    assert len(saved.attributes("rows"))


def test_workers_give_the_answer_of_threads(result, client, tmp_path):
    options = {
        "row_attributes": TABLE,
        "column_attributes": TABLE,
        "scheduler": client.scheduler.address,
    }
    other = dask_dclbm.fit(LOG, tmp_path, **options, **SIZES)
    pd.testing.assert_frame_equal(other.rows(), result.rows())


@pytest.mark.parametrize("suffix", ["parquet", "csv", "csv.gz", "jsonl", "xlsx", "delta"])
def test_categories_lists_numbers_and_gaps_are_read_from_any_format(suffix, tmp_path):
    ids, path = np.arange(60), tmp_path / f"items.{suffix}"
    tags = [[KINDS[n % 3].item(), f"t{n % 5}"] for n in ids]
    table = pd.DataFrame({"sku": ids, "tags": tags, "price": np.where(ids < 8, np.nan, ids * 1.5)})
    table["since"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(ids, "D")
    flat = table.assign(
        tags=table["tags"].str.join("|") if suffix == "csv" else list(map(str, tags))
    )
    if suffix == "csv":
        flat["price"] = flat["price"].map(
            lambda price: f"{price:.2f} €".replace(".", ","), "ignore"
        )
    if suffix == "delta":
        pytest.importorskip("deltalake").write_deltalake(path, table)
    else:
        {
            "parquet": lambda: table.to_parquet(path),
            "jsonl": lambda: table.to_json(path, orient="records", lines=True, date_format="iso"),
            "xlsx": lambda: flat.to_excel(path, index=False),
        }.get(suffix, lambda: flat.to_csv(path))()
    one = {"n_row_clusters": 1, "n_column_clusters": 1, "report": False}
    found = dask_dclbm.fit(LOG, tmp_path / "out", column_attributes=path, attribute_weight=0, **one)
    shares = found.attributes("columns").set_index(["attribute", "value"])["share"]
    assert shares["tags"].to_dict() == pytest.approx(
        dict.fromkeys(KINDS, 1 / 3) | {f"t{n}": 0.2 for n in range(5)}
    )
    assert shares["price"].sum() == pytest.approx(1)
    assert shares["price", "under 22"] == pytest.approx(7 / 52)
    assert shares["since", "before 2020-01-09"] == pytest.approx(8 / 60)


@pytest.mark.parametrize(
    ("table", "more", "message"),
    [
        (
            pd.concat([TABLE, TABLE[7:8]]),
            [],
            "--row-attributes has the id '7' on more than one line",
        ),
        (
            TABLE.assign(id=TABLE["id"] + 5_000),
            [],
            "None of the 960 ids in the table of --row-attributes",
        ),
        (TABLE[:0], [], "Cannot use the table of --row-attributes"),
        (TABLE, ["--tie-labels"], "--row-attributes does not go with --tie-labels"),
        (TABLE, ["--attribute-weight", "-1"], "neither a number from 0 nor 'auto'"),
    ],
    ids=["repeated", "unmatched", "empty", "tied", "negative"],
)
def test_a_table_that_cannot_be_used_is_one_clear_error(table, more, message, tmp_path):
    LOG.to_csv(log := tmp_path / "log.csv", index=False)
    table.to_csv(path := tmp_path / "users.csv", index=False)
    arguments = ["fit", log, "--row-attributes", path, "--out", tmp_path / "out", *more]
    outcome = CliRunner().invoke(main, list(map(str, arguments)))
    assert outcome.exit_code == 2
    assert message in " ".join(outcome.output.split())
    assert not (tmp_path / "out").exists()


def test_a_job_runs_when_a_table_changes_and_never_brings_back_a_forgotten_id(tmp_path):
    LOG.to_csv(tmp_path / "log.csv", index=False)
    TABLE.to_csv(tmp_path / "users.csv", index=False)
    (job := tmp_path / "job.toml").write_text(
        '[input]\npaths = "log.csv"\n[store]\npath = "store"\n'
        '[output]\npath = "out"\nreport = false\n'
        '[model]\nrow_clusters = 3\ncolumn_clusters = 3\nrow_attributes = "users.csv"\n'
    )
    assert dask_dclbm.run_job(job).status == "published"
    TABLE.to_csv(tmp_path / "users.csv", index=False)
    assert dask_dclbm.run_job(job).status == "unchanged"
    table_of(961).to_csv(tmp_path / "users.csv", index=False)
    assert "960" in set(dask_dclbm.load_result(dask_dclbm.run_job(job).path).rows()["id"])
    dask_dclbm.forget(job, rows=["960", "5"], remove_results=True)
    dask_dclbm.run_job(job)
    for run in (tmp_path / "out" / "runs").iterdir():
        assert not {"960", "5"} & set(dask_dclbm.load_result(run).rows()["id"])
        assert (
            json.loads((run / "summary.json").read_text())["attributes"]["rows"]["n_lines"] == 959
        )
