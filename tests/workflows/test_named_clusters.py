"""Names for clusters, a job's published levels, and ids in the log's own type."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import dask_dclbm
from dask_dclbm import FitWarning, InputError
from dask_dclbm.cli import main
from dask_dclbm.results import verify_result

FIELDS = ["side", "n_clusters", "cluster", "name"]
USERS = np.arange(480)
# Eight tastes, in four pairs that share a shelf.
TASTES = USERS % 8


def draw(tastes, seed=0, users=USERS):
    random = np.random.default_rng(seed)
    who = np.repeat(np.arange(len(users)), 60)
    shelf = np.where(random.random(len(who)) < 0.7, tastes[who], tastes[who] ^ 1)
    return pd.DataFrame(
        {"user": users[who], "item": 30 * shelf + random.integers(30, size=len(who))}
    )


def names_for(result, size, **tastes):
    """Name the clusters that hold the first user of each taste."""
    clusters = result.rows(n_clusters=size, id_type="log").set_index("id")["cluster"]
    return pd.DataFrame(
        [("rows", size, clusters[at], n) for n, at in tastes.items()], columns=FIELDS
    )


def name_of(table, user):
    return table.set_index("id")["name"][str(user)]


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    result = dask_dclbm.fit(draw(TASTES), tmp_path_factory.mktemp("first"))
    assert result.model.shape == (8, 8)
    return result


@pytest.fixture
def follow(tmp_path):
    """Fits a log after an earlier result, and returns the result and its warnings."""

    def fit(earlier, log, names, **options):
        out = tmp_path / str(len(list(tmp_path.iterdir())))
        with warnings.catch_warnings(action="ignore"):
            result = dask_dclbm.fit(log, out, warm_start=earlier, cluster_names=names, **options)
        return result, " ".join(text for text in result.summary["warnings"] if "“" in text)

    return fit


def test_names_at_any_level_reach_the_tables_and_predictions(first, tmp_path):
    names = pd.concat([names_for(first, 4, Cooks=0), names_for(first, 8, Bakers=1)])
    named = dask_dclbm.fit(draw(TASTES), tmp_path / "named", cluster_names=names)
    pd.testing.assert_frame_equal(named.rows().drop(columns="name"), first.rows())
    assert set(named.rows(id_type="log").query("name == 'Bakers'")["id"]) == set(USERS[TASTES == 1])
    cooks = named.rows(n_clusters=4, id_type="log").query("name == 'Cooks'")
    assert set(cooks["id"]) == set(USERS[TASTES < 2])
    assert named.clusters("rows", 4).query("name == 'Cooks'")["size"].tolist() == [120]
    assert named.columns()["name"].isna().all()

    new = draw(np.array([1]), users=np.array([9000]))
    assert name_of(named.predict(new), 9000) == "Bakers"
    assert name_of(named.predict(new, n_clusters=4), 9000) == "Cooks"
    for source, given in ((named, None), (first, names)):
        cut = dask_dclbm.cut(source, tmp_path / "cut", 4, cluster_names=given, overwrite=True)
        assert name_of(cut.rows(), 1) == name_of(cut.predict(new), 9000) == "Cooks"
        assert "name" in pd.read_parquet(Path(cut.path, "columns.parquet"))


def test_the_report_takes_names_and_leaves_the_tables(first, tmp_path):
    cut = dask_dclbm.cut(first, tmp_path / "cut", 4, 4)
    names_for(first, 4, Cooks=0).to_csv(tmp_path / "names.csv", sep=";")
    done = CliRunner().invoke(
        main, ["report", cut.path, "--cluster-names", f"{tmp_path}/names.csv"]
    )
    assert done.exit_code == 0, done.output
    assert "Cooks" in Path(cut.report_path).read_text()
    verify_result(cut.path)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("side,cluster,name\nrows,1,A\n", "no field 'n_clusters'"),
        ("side,n_clusters,cluster,name\nusers,4,1,A\n", "side of 'A' is 'users'"),
        ("side,n_clusters,cluster,name\n,4,1,A\n", "side of 'A' is ''"),
        ("side,n_clusters,cluster,name\nrows,4,R1,A\n", "cluster of 'A' is 'R1'"),
        ("side,n_clusters,cluster,name\nrows,0,1,A\n", "n_clusters of 'A' is '0'"),
        ("side,n_clusters,cluster,name\nrows,4,1,A\nrows,4,1,B\n", "named both 'A' and 'B'"),
    ],
)
def test_a_bad_table_of_names_is_refused_before_the_fit(tmp_path, text, message):
    (tmp_path / "names.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        dask_dclbm.fit(
            tmp_path / "absent.csv", tmp_path / "out", cluster_names=tmp_path / "names.csv"
        )


def test_names_without_a_cluster_are_listed(first, tmp_path):
    names = pd.DataFrame([("rows", 4, 7, "Seven"), ("columns", 99, 0, "Fine")], columns=FIELDS)
    with pytest.warns(FitWarning, match="“Seven” .row cluster 7 of 4., “Fine”"):
        dask_dclbm.fit(draw(TASTES), tmp_path, cluster_names=names)


def test_a_name_is_reported_when_its_cluster_ends_splits_or_merges(first, follow):
    names = names_for(first, 8, Leaving=7, Dividing=2, Steady=4)
    named, said = follow(first, draw(TASTES, 1), names)
    assert not said
    log = draw(TASTES, 2).query("user % 8 != 7")
    is_apart = (log["user"] % 8 == 2) & (log["user"] < 200)
    log["item"] = log["item"].mask(is_apart & (log.index % 3 > 0), 500 + log["item"] % 30)
    later, said = follow(named, log, names)
    assert "“Leaving” has ended" in said
    assert "“Dividing” has split" in said
    assert "Steady" not in said
    assert name_of(later.rows(), 4) == "Steady"


def test_drift_adds_up_over_runs_and_noise_does_not(first, follow):
    names, tastes = names_for(first, 8, Leaking=0, Steady=4), TASTES.copy()
    result, _ = follow(first, draw(tastes, 1), names)
    for night in range(1, 5):  # Each night a fifth of its first members leave, and others join.
        leaving, joining = (USERS[one == TASTES][12 * night - 12 : 12 * night] for one in (0, 6))
        tastes[leaving], tastes[joining] = 6, 0
        result, said = follow(result, draw(tastes, night + 1), names)
        assert ("“Leaking” has drifted far" in said) == (night >= 3)
        assert "Steady" not in said
    assert not follow(result, draw(tastes, 9), names.replace("Leaking", "Renewed"))[1]


def test_a_cluster_whose_members_all_change_their_taste_has_drifted(first, follow):
    names = names_for(first, 4, Cooks=0)
    named, _ = follow(first, draw(TASTES, 1), names)
    log = draw(TASTES, 2)
    log["item"] = log["item"].mask(log["item"] < 120, (log["item"] + 60) % 120)
    assert "of its favourites are still favoured" in follow(named, log, names)[1]


def test_names_of_the_fits_own_clusters_outlast_a_change_in_their_count(first, follow):
    names = names_for(first, 8, Bakers=1)
    more = pd.concat([draw(TASTES, 1), draw(8 + USERS[:120] % 2, users=1000 + USERS[:120])])
    grown, _ = follow(first, more, names)
    assert grown.model.shape[0] == 10
    again, _ = follow(grown, more, names)
    assert name_of(grown.rows(), 1) == name_of(again.rows(), 1) == "Bakers"


def test_names_lapse_for_good_when_their_level_loses_its_numbers(first, follow):
    names = names_for(first, 4, Cooks=0)
    named, _ = follow(first, draw(TASTES, 1), names)
    small, said = follow(named, draw(TASTES, 2), names, n_row_clusters=3)
    assert "“Cooks”" in said
    large, said = follow(small, draw(TASTES, 3), names, n_row_clusters=8)
    assert "“Cooks”" in said
    assert large.rows(n_clusters=4)["name"].isna().all()


def test_a_job_publishes_its_levels_with_lasting_numbers_and_names(tmp_path):
    job = tmp_path / "job.toml"
    job.write_text(
        '[input]\npaths = "logs"\n[store]\npath = "store"\n[output]\npath = "out"\n'
        'levels = [[4, 2]]\ncluster_names = "names.csv"\nformat = "csv"\n'
    )
    (tmp_path / "logs").mkdir()
    (tmp_path / "names.csv").write_text(",".join(FIELDS) + "\n")

    def night(number, log, **options):
        log.to_csv(tmp_path / "logs" / f"{number}.csv", index=False)
        run = dask_dclbm.run_job(job, **options)
        verify_result(run.path)
        return dask_dclbm.load_result(run.path), dask_dclbm.load_result(f"{run.path}/levels/4x2")

    _, before = night(0, draw(TASTES))
    assert before.model.shape == (4, 2)
    assert dask_dclbm.run_job(job).status == "unchanged"
    names_for(before, 4, Cooks=0, Gardeners=2).to_csv(tmp_path / "names.csv", index=False)
    assert dask_dclbm.run_job(job).status == "published"
    for number, cold in ((1, False), (2, True)):  # The groups' order by weight is reversed.
        busier = pd.concat([draw(TASTES, number).query(f"user % 8 >= {at}") for at in (2, 4, 6)])
        run, level = night(number, busier, cold=cold)
        pd.testing.assert_frame_equal(level.rows(), run.rows(n_clusters=4))
        assert level.rows()["cluster"].equals(before.rows()["cluster"])
        assert [name_of(level.rows(), user) for user in (1, 3)] == ["Cooks", "Gardeners"]
        assert run.levels[0] == (4, 2)
    assert "Cooks" in Path(level.path, "rows.csv").read_text()
    assert CliRunner().invoke(main, ["report", level.path, "-q"]).exit_code == 0
    verify_result(run.path)

    dask_dclbm.forget(job, rows=["8"], remove_results=True)
    dask_dclbm.run_job(job)
    (labels,), (samples,) = (
        list((tmp_path / "out").rglob(name))
        for name in ("4x2/rows.parquet", "named_members.parquet")
    )
    assert {"0", "8"} & set(pd.read_parquet(labels)["id"]) == {"0"}
    assert {"0", "8"} & set(pd.read_parquet(samples).query("of == 'rows'")["id"]) == {"0"}


def test_customers_who_had_not_yet_ordered_do_not_count_against_the_previous_result(tmp_path):
    customers = pd.DataFrame(
        {"id": USERS, "town": np.where(USERS < 160, TASTES // 4, USERS % 3 % 2)}
    )
    log = draw(TASTES).assign(
        day=lambda log: np.where(log.index % 2 | (log["user"] >= 160), "2024-02-01", "2024-01-01")
    )
    options = {"time": "day", "row_attributes": customers, "attribute_weight": 1}
    first = dask_dclbm.fit(log.query("day < '2024-02'"), tmp_path / "first", **options)
    assert (first.rows()["cluster"] >= 0).all()
    second = dask_dclbm.fit(log, tmp_path / "second", warm_start=first, **options)
    assert second.summary["held_out"]["score"] > 1


def test_levels_that_cannot_be_had(tmp_path):
    log = draw(TASTES)
    for levels, message in (([6, 8], "pairs"), ([[40, 8]], "no more than 32 × 32")):
        with pytest.raises(InputError, match=message):
            dask_dclbm.fit(log, tmp_path, levels=levels)
    with pytest.warns(FitWarning, match="level 12 × 4 has 8 × 4"):
        dask_dclbm.fit(log, tmp_path, levels=[(12, 4)])
    assert dask_dclbm.load_result(tmp_path / "levels" / "12x4").model.shape == (8, 4)


def test_top_members_of_a_level_are_those_of_its_cut(first, tmp_path):
    cut = dask_dclbm.cut(first, tmp_path, 3, 3)
    for side in ("rows", "columns"):
        pd.testing.assert_frame_equal(first.top_members(side, n_clusters=3), cut.top_members(side))
    with pytest.raises(InputError, match=r"There are: 0, 1, 2\."):
        first.top_members("rows", 5, n_clusters=3)


@pytest.mark.parametrize(
    ("form", "ids", "is_integer"),
    [
        ("parquet", USERS, True),
        ("parquet", USERS.astype(str), False),
        ("jsonl", USERS.astype(str), False),
        ("csv", USERS, True),
        ("csv", np.char.zfill(USERS.astype(str), 3), False),
    ],
)
def test_ids_in_the_logs_own_type_join_with_it(tmp_path, form, ids, is_integer):
    log, path = draw(TASTES, users=ids), tmp_path / f"log.{form}"
    if form == "jsonl":
        log.to_json(path, orient="records", lines=True)
    else:
        getattr(log, f"to_{form}")(path, index=False)
    result = dask_dclbm.fit(path, tmp_path / "out", memberships=True)
    for table in (
        result.rows(id_type="log"),
        result.rows(lazy=True, n_clusters=2, id_type="log").compute(),
        result.memberships(id_type="log").drop_duplicates("id"),
        result.predict(path, id_type="log"),
    ):
        assert (table["id"].dtype == np.int64) == is_integer
        assert len(log.merge(table, left_on="user", right_on="id")) == len(log)
    assert result.columns(id_type="log")["id"].dtype == np.int64
    assert result.rows(id_type="int32")["id"].dtype == np.int32
    with pytest.raises(InputError, match="cannot be given the type"):
        result.rows(id_type="datetime")
