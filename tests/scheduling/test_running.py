import json
import os
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from dask_dclbm import FitWarning, InputError, files, ingest, load_result, open_store, run_job
from dask_dclbm.cli import main
from dask_dclbm.results import verify_result
from dask_dclbm.scheduling import HeldBackError, running
from dask_dclbm.scheduling.fingerprints import DataVersion
from dask_dclbm.store.locks.locking import exclusive


def summary_of(run):
    return load_result(run.path).summary


def labels_of(run):
    return load_result(run.path).rows().set_index("id")["cluster"]


def test_a_run_publishes_only_when_the_events_or_the_settings_are_new(shop):
    first = run_job(shop.job)
    pointer = (shop.results / "latest.json").read_bytes()
    assert (first.status, shop.latest()) == ("published", first.name)
    assert "changes" not in summary_of(first)

    (shop.folder / "logs/001.csv").rename(shop.folder / "logs/renamed.csv")
    assert run_job(shop.job).status == "unchanged"
    assert (shop.results / "latest.json").read_bytes() == pointer
    assert shop.runs() == [first.name]

    shop.configure('row_clusters = 3\ncolumn_clusters = 3\ntransform = "log1p"')
    second = run_job(shop.job)
    assert (second.status, summary_of(second)["changes"]["previous"]) == ("published", first.name)
    assert labels_of(second).equals(labels_of(first))
    assert [entry["run"] for entry in summary_of(second)["history"]] == shop.runs()
    assert run_job(shop.job, cold=True).status == "published"
    assert run_job(shop.job).status == "unchanged"


def test_the_data_is_identified_again_only_if_another_writer_changed_it(shop, monkeypatch):
    versions, identify, lease = [], DataVersion.of, running.open_leased

    def identify_and_count(*arguments):
        versions.append(identify(*arguments))
        return versions[-1]

    def ingest_and_lease(path):
        shop.welcome([1])
        ingest(shop.folder / "logs", path, row="user", column="item")
        return lease(path)

    shop.configure(output="report = false")
    monkeypatch.setattr(DataVersion, "of", identify_and_count)
    run_job(shop.job)
    assert len(versions) == 1

    shop.welcome([0])
    monkeypatch.setattr(running, "open_leased", ingest_and_lease)
    assert summary_of(run_job(shop.job))["total_weight"] == shop.n_events
    assert run_job(shop.job).status == "unchanged"


def test_the_tables_and_the_summary_tell_who_is_new_gone_and_moved(empty_shop):
    shop = empty_shop
    shop.configure(input='time = "at"\nwindow = "7d"')
    shop.welcome(np.arange(90) % 3, at="2025-01-01")
    first = run_job(shop.job)
    shop.users[[3, 4]] = [1, 2]
    shop.add_items([0])
    shop.add_users([0])
    shop.log(np.arange(3, 91).repeat(50), at="2025-02-01")
    second = run_job(shop.job)

    before, after = labels_of(first), labels_of(second)
    table = pd.read_parquet(f"{second.path}/row_changes.parquet").set_index("id")
    kinds = {"0": "gone", "1": "gone", "2": "gone", "3": "moved", "4": "moved", "90": "new"}
    assert table["change"].to_dict() == kinds
    assert table["cluster"].to_dict() == after[table.index].to_dict()
    assert table["previous_cluster"].to_dict() == before.reindex(kinds, fill_value=-1).to_dict()
    columns = pd.read_parquet(f"{second.path}/column_changes.parquet")
    assert columns[["id", "change"]].to_numpy().tolist() == [["45", "new"]]

    changes = summary_of(second)["changes"]
    counts = [changes["rows"][key] for key in ("new", "gone", "moved", "continuing")]
    assert counts == [1, 3, 2, 87]
    assert {"from": before["3"], "to": after["3"], "count": 1} in changes["rows"]["flows"]
    assert 0.1 < changes["explained"]["previous"] < changes["explained"]["current"]
    assert 0 < changes["explained"]["unseen_share"] < 0.05
    assert summary_of(run_job(shop.job, as_of="2025-01-02"))["total_weight"] == 90 * 50


def test_a_result_that_moves_too_many_waits_until_it_is_accepted(shop):
    shop.configure(output="max_moved_rows = 0.1\nkeep = 1")
    first = run_job(shop.job)
    shop.users[:20] = (shop.users[:20] + 1) % 3
    shop.log(np.arange(20).repeat(200))
    with pytest.raises(HeldBackError, match=r"22\.2% of the continuing rows"):
        run_job(shop.job)
    again = CliRunner().invoke(main, ["run", str(shop.job)])
    assert (again.exit_code, shop.latest()) == (3, first.name)
    kept, held = shop.runs()
    assert kept == first.name

    accepted = CliRunner().invoke(main, ["run", str(shop.job), "--accept"])
    assert (accepted.exit_code, shop.latest(), shop.runs()) == (0, held, [held])
    assert "20 moved" in accepted.stdout
    assert "Nothing new" in CliRunner().invoke(main, ["run", str(shop.job)]).stdout


def test_a_job_can_have_no_cap(shop):
    shop.configure('max_clusters = "auto"')
    first = run_job(shop.job)
    shop.welcome([0])
    assert summary_of(first)["settings"]["max_clusters"] == "auto"
    assert summary_of(run_job(shop.job))["changes"]["rows"]["moved"] == 0


def test_pruning_keeps_the_newest_runs_and_what_is_not_a_run(shop):
    shop.configure(output="keep = 2\nreport = false")
    (shop.results / "runs/my notes").mkdir(parents=True)
    names = []
    for _ in range(3):
        shop.welcome([0])
        names.append(run_job(shop.job).name)
    assert shop.runs() == [*names[1:], "my notes"]


def test_a_run_that_overlaps_another_writes_nothing(shop):
    with exclusive(shop.results), pytest.raises(InputError, match="Another run"):
        run_job(shop.job)
    assert not (shop.folder / "events.zarr").exists()
    assert run_job(shop.job).status == "published"


def test_a_log_changed_in_place_stops_the_job_until_it_is_rebuilt(shop):
    first = run_job(shop.job)
    log = shop.folder / "logs/001.csv"
    events = pd.read_csv(log)
    events[events["user"] != 50].to_csv(log, index=False)
    with pytest.raises(InputError, match="`rebuild=True`"):
        run_job(shop.job)
    assert shop.latest() == first.name
    second = run_job(shop.job, rebuild=True)
    assert labels_of(second).equals(labels_of(first).drop("50"))


def test_a_pointer_to_no_run_is_an_error_and_nothing_is_pruned(shop):
    name = run_job(shop.job).name
    (shop.results / "latest.json").write_text(json.dumps({"run": "../../logs"}))
    with pytest.raises(InputError, match="does not name a finished run"):
        run_job(shop.job)
    assert shop.runs() == [name]


def test_after_a_kill_at_any_step_of_publishing_the_next_run_finishes(shop, tmp_path, monkeypatch):
    shop.configure(output="keep = 1\nreport = false")
    old = run_job(shop.job).name
    shop.welcome([0, 1, 2])
    # A kill leaves just what is on disk, so a copy made before a step is the state after one.
    states = {}

    def copying_first(step):
        def copy_and_go_on(*arguments, **options):
            target = next(each for each in reversed(arguments) if isinstance(each, str))
            name = (step.__name__, "model.zarr" if "model.zarr" in target else target)
            if "/results/" in target and files.exists(target) == ("remove" in step.__name__):
                if name not in states:
                    states[name] = tmp_path / f"state {len(states)}"
                    shutil.copytree(shop.results, states[name])
            elif target.endswith("latest.json"):
                states[name] = shutil.copytree(shop.results, tmp_path / "before the pointer")
            step(*arguments, **options)

        return copy_and_go_on

    with monkeypatch.context() as patched:
        for step in ("write_atomically", "replace_if_unchanged", "copy", "remove", "remove_file"):
            patched.setattr(files, step, copying_first(getattr(files, step)))
        new = run_job(shop.job)
    expected, seen = labels_of(new), set()

    for state in states.values():
        shutil.rmtree(shop.results)
        Path(state).rename(shop.results)
        seen.add(shop.latest())
        verify_result(shop.results / "runs" / shop.latest())
        resumed = run_job(shop.job)
        assert shop.runs() == [shop.latest()] != [old]
        assert labels_of(resumed).equals(expected)
        assert summary_of(resumed)["changes"]["rows"]["new"] == 3
        assert sorted(os.listdir(shop.results)) == [".lock", "latest.json", "runs"]
    assert len(states) > 15
    assert seen == {old, new.name}
    assert open_store(shop.folder / "events.zarr").total_weight == shop.n_events


def test_over_30_days_numbers_stay_and_a_new_group_gets_a_new_one(empty_shop):
    shop = empty_shop
    shop.configure("max_clusters = 6", output="keep = 2\nreport = false")
    shop.welcome(np.arange(240) % 3, loyalty=0.35)
    yesterday, born, sizes = labels_of(run_job(shop.job)), {}, {}
    for day in range(2, 31):
        n_groups = 3 if day < 15 else 4
        first_new = len(shop.items)
        shop.add_items([3] * 12 if day == 15 else [day % n_groups])
        # Old users take to new items as new users do. If they did not, they would be a group.
        shop.log(np.arange(len(shop.users)).repeat(50), loyalty=0.35, first_item=first_new)
        regulars = shop.random.integers(len(shop.users), size=50)
        newcomers = shop.add_users([3] * 30 if day == 15 else np.arange(n_groups))
        shop.log(np.append(regulars, newcomers.repeat(50)), loyalty=0.35)
        run = run_job(shop.job)
        today, summary = labels_of(run), summary_of(run)
        assert (today[yesterday.index] == yesterday).mean() >= 0.97, day
        assert not summary["changes"]["rows"]["ended"]
        born |= dict.fromkeys(summary["changes"]["rows"]["born"], day)
        yesterday, sizes[day] = today, (summary["n_row_clusters"], summary["n_column_clusters"])

    assert born in ({3: 15}, {3: 16})
    assert (yesterday[np.flatnonzero(shop.users == 3).astype(str)] == 3).mean() > 0.95
    assert {sizes[day] for day in range(2, 15)} == {(3, 3)}
    assert {sizes[day] for day in range(16, 31)} == {(4, 4)}
    assert summary["total_weight"] == shop.n_events
    assert summary["gain"] >= 0.999 * summary_of(run_job(shop.job, cold=True))["gain"]


def test_a_job_that_names_no_transform_goes_on_with_the_weights_of_its_last_run(empty_shop):
    shop, sizes = empty_shop, "row_clusters = 3\ncolumn_clusters = 3"
    shop.configure(f'{sizes}\ntransform = "none"', input='weight = "cents"')
    shop.welcome(np.arange(90) % 3, cents=100)
    first = run_job(shop.job)
    shop.configure(sizes, input='weight = "cents"')
    assert run_job(shop.job).status == "unchanged"
    shop.log(np.arange(90).repeat(10), cents=100)
    with pytest.warns(FitWarning, match="dclbm run --cold"):
        warm = load_result(run_job(shop.job).path)
    assert warm.transform == "none"
    assert warm.rows()["cluster"].equals(load_result(first.path).rows()["cluster"])
    assert load_result(run_job(shop.job, cold=True).path).weighting.scale == pytest.approx(0.01)
    shop.log(np.arange(90).repeat(10), cents=100)
    last = load_result(run_job(shop.job).path)
    assert (last.transform, last.summary["warnings"]) == ("auto", [])
    scores = [run["held_out"] for run in last.summary["history"]]
    assert [score["of_previous"] for score in scores] == [False, True, False, True]
    assert 'id="scores"' in Path(last.report_path).read_text()


def test_warm_runs_say_how_old_their_stability_is_and_then_renew_it(shop):
    def run():
        result = load_result(run_job(shop.job).path)
        for table in (result.rows(), result.columns()):
            assert table["stability"].min() > 0.6
        return result.summary, Path(result.report_path).read_text()

    shop.configure("row_clusters = 3\ncolumn_clusters = 3\nrepeats = 3")
    first, _ = run()
    shop.add_items([0])
    shop.welcome(np.arange(9) % 3)
    second, page = run()
    assert "repeats" not in second["timings"]
    assert second["stability"]["searched"] == first["stability"]["searched"]
    assert second["stability"]["changed_share"] == pytest.approx(9 / 99)
    assert "9.1% of the data has changed since" in page
    shop.welcome(np.arange(30) % 3)
    third, _ = run()
    assert "repeats" in third["timings"]
    assert third["stability"]["changed_share"] == 0
